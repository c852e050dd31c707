"""The [limits] table, and the checks that a case fits within it and within its domain."""

import math
from dataclasses import dataclass

import numpy as np

from ..files.reading import MAX_VOXELS, check_size
from ..imaging import sample
from ..parameters import Box, MeshLimits, Refinement
from ..shapes import Balls, Bounds, Field, Shape
from ..support.data import Grid
from ..support.errors import InputError
from ..treatments.limits import ScheduleLimits


@dataclass(frozen=True, kw_only=True)
class Limits(MeshLimits, ScheduleLimits):
    """Sizes beyond which a case is taken for a mistake, and refused before it fills the memory.

    To the limits of a mesh and of a schedule it adds `voxels`, that of an image.
    """

    voxels: int = MAX_VOXELS


def bounds_of(domain: Box | Grid) -> Bounds:
    """The lower and upper corners of the smallest box about the domain."""
    if isinstance(domain, Box):
        return domain.lower, domain.upper
    points = domain.points
    return tuple(points.min(axis=0).tolist()), tuple(points.max(axis=0).tolist())


def count_nodes(domain: Box | Grid) -> float:
    """The nodes of a domain's mesh before refinement, counted without making that mesh."""
    if isinstance(domain, Box):
        return math.prod(cells + 1.0 for cells in domain.cells)
    return len(domain.points)


def check_inside(shape: Shape, domain: Box | Grid, epsilon: float) -> None:
    """Refuse a shape that misses the domain, be it only by lying in a hole of the mesh.

    On a mesh, a shape may be too small to hold any node. It is then sampled on a regular grid about
    its outline, and some sample with tumor must lie in a cell.
    """
    bounds = bounds_of(domain)
    shape.check(*bounds)
    if isinstance(shape, Balls):
        _check_crowding(shape, bounds, epsilon)
    if isinstance(domain, Box) or isinstance(shape, Field):
        return
    if (shape.profile(domain.points, epsilon) > 0).any():
        return
    sampled = _coarse_sample(shape, bounds, epsilon)
    covered = ~np.isnan(sample(domain.points, domain.cells, domain.points[:, 0], sampled))
    tumor = sampled.values > 0
    nearest = np.round(sampled.indices(shape.seeds(domain.dimension)))
    tumor[tuple(nearest.clip(0, len(tumor) - 1).astype(int).T)] = True
    if not (tumor & covered).any():
        raise InputError(f"the {shape.name} shape lies outside the domain: no cell touches it")


def _check_crowding(balls: Balls, bounds: Bounds, epsilon: float) -> None:
    """Refuse thousands of balls so close, for this ε, that each point depends on hundreds."""
    widths = 2 * (np.array(balls.radii) + Balls.REACH * epsilon)
    fractions = np.minimum(np.divide.outer(widths, np.subtract(bounds[1], bounds[0])), 1)
    crowd = fractions.prod(axis=1).sum()
    if len(widths) > 2000 and crowd > 200:
        raise InputError(
            f"centers: {len(widths):,} balls are too crowded for parameters.epsilon = {epsilon:g}, "
            f"since about {crowd:,.0f} of them reach each point; use fewer, a smaller ε, or a mask"
        )


def check_mesh(
    domain: Box | Grid,
    refinement: Refinement | None,
    shape: Shape,
    epsilon: float,
    limits: MeshLimits,
) -> None:
    """Refuse a mesh that was chosen, as one that was given would be."""
    try:
        check_size(count_nodes(domain), limits.nodes, "nodes")
    except InputError as error:
        raise InputError(f"domain.cells: {error}") from None
    if refinement:
        check_refinement(refinement, domain, shape, epsilon, limits)


def check_refinement(
    refinement: Refinement, domain: Box | Grid, shape: Shape, epsilon: float, limits: MeshLimits
) -> None:
    """Refuse too many levels, or a first mesh that would have too many nodes.

    The nodes are estimated as the volume of the fine band over that of a fine cell. The interface's
    area in that comes from Crofton's formula: from how often it crosses the lines of a regular
    grid.
    """
    if refinement.levels > limits.levels:
        raise InputError(
            f"refinement.levels = {refinement.levels} is more than the limit of {limits.levels}; "
            "raise limits.levels if this machine has the memory"
        )
    bounds = bounds_of(domain)
    lower, upper = bounds
    dimension = domain.dimension
    volume = np.prod(np.subtract(upper, lower))
    coarse = math.prod(domain.cells) if isinstance(domain, Box) else len(domain.points)
    fine = (volume / coarse) ** (1 / dimension) / 2.0 ** min(refinement.levels, 60)

    # The fine band is the interface, and on either side its neighbours and the padding.
    sampled = _coarse_sample(shape, bounds, epsilon)
    spacing = sampled.affine.diagonal()[:-1]
    crossings = [np.diff(sampled.values > 0, axis=axis).sum() for axis in range(dimension)]
    area = (crossings / spacing).sum() * spacing.prod() / (4 / np.pi if dimension == 2 else 1.5)
    interface = (np.abs(sampled.values) <= 1 - refinement.threshold).sum() * spacing.prod()
    layers = 2 + (0 if refinement.every_step else 2 * refinement.padding)
    band = min(interface + area * layers * fine, volume)
    nodes = band / fine**dimension
    if refinement.uniform:
        nodes += coarse * 2.0 ** (dimension * refinement.uniform)
    estimate = float(f"{nodes:.2g}") if refinement.levels else 0
    try:
        check_size(estimate, limits.nodes, "nodes")
    except InputError as error:
        raise InputError(f"refinement.levels = {refinement.levels}: about {error}") from None


def _coarse_sample(shape: Shape, bounds: Bounds, epsilon: float) -> Field:
    """The shape on a small regular grid over the part of the domain that holds its interface."""
    lower, upper = np.array(bounds)
    seeds = shape.seeds(len(lower))
    if len(seeds) and not isinstance(shape, Field):
        margin = 0.1 * np.ptp(seeds, axis=0) + 4 * epsilon
        near = np.clip([seeds.min(axis=0) - margin, seeds.max(axis=0) + margin], lower, upper)
        if (near[1] - near[0] > 1e-9 * (upper - lower)).all():
            lower, upper = near
    count = 200 if len(lower) == 2 else 40
    points = np.stack(np.meshgrid(*np.linspace(lower, upper, count).T, indexing="ij"), axis=-1)
    u = shape.profile(points.reshape(-1, len(lower)), epsilon)
    return Field(u.reshape(points.shape[:-1]), lower, upper)

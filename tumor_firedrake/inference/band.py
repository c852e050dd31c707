"""The one mesh that all runs of a fit share.

An adaptive mesh would change with the parameters, and make the misfit jump. So a fit takes a fixed
mesh that is fine in a band: wherever the interface is expected to pass.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..accuracy.choice import Setting
from ..case import Case
from ..case.limits import check_refinement
from ..meshing.box import box_grid
from ..meshing.cells import ROUNDING, cell_sizes
from ..meshing.domain import Domain, with_extra_levels
from ..meshing.geometry import search_tree
from ..parameters import Box, Refinement
from ..shapes import Shape
from ..support.data import Array, Grid


class Band(NamedTuple):
    """A whole mesh, and which of its cells are fine."""

    grid: Grid
    fine: Array


def fixed_refinement(case: Case) -> Refinement | None:
    """The case's refinement, for a mesh that is neither aligned nor refined later.

    An accuracy counts on both, so its mesh gets a further level in their place. The result is
    None if the case has no refinement, or cells that cannot be refined.
    """
    refinement = case.refinement
    if refinement is None or not Setting(case.parameters, case.domain, case.initial).simplicial:
        return None
    if refinement.aim:
        refinement = with_extra_levels(refinement, 1)
    return replace(refinement, aligned=False, aim=None)


def fixed_band(
    case: Case, observed: Sequence[Shape], radius: float = 0.0, margins: Sequence[float] = ()
) -> Band:
    """The case's mesh. With refinement it is fine at all the interfaces and between them.

    It is also fine within `radius` of the initial one, within the `margins` of the observed ones,
    and all through a tumor that is treated.
    """
    refinement = fixed_refinement(case)
    coarse = case.domain
    if isinstance(coarse, Box):
        coarse = box_grid(coarse, mirrored=refinement is not None)
    if refinement is None:
        return Band(coarse, np.ones(len(coarse.cells), dtype=bool))
    epsilon = case.parameters.epsilon
    swept = _SweptRegion(
        [case.initial, *observed], [radius, *margins], filled=bool(case.treatments)
    )
    padded = replace(refinement, every_step=False)
    check_refinement(padded, case.domain, swept, epsilon, case.limits)
    seeds = swept.seeds(coarse.dimension)
    domain = Domain(coarse, padded, MPI.COMM_SELF)
    grid = domain.band_around(lambda points: swept.profile(points, epsilon)[None], seeds).grid
    return Band(grid, cell_sizes(grid.points, grid.cells) <= domain.fine_size * ROUNDING)


class _SweptRegion(Shape):
    """The region that an interface sweeps between some shapes, as a phase that is 0 all over it.

    The marking takes u = 0 for interface, and so refines there. Where the shapes agree in sign,
    the phase is that of the one nearest to 0. It is also 0 within the `radii` of the first
    outlines and, if `filled`, inside the tumor.
    """

    def __init__(self, shapes: Sequence[Shape], radii: Sequence[float], filled: bool) -> None:
        self._shapes = shapes
        self._radii = radii
        self._filled = filled

    def profile(self, points: Array, epsilon: float) -> Array:
        profiles = np.array([shape.profile(points, epsilon) for shape in self._shapes])
        phase = np.clip(0.0, profiles.min(axis=0), profiles.max(axis=0))
        for shape, radius in zip(self._shapes, self._radii, strict=False):
            seeds = shape.seeds(points.shape[1])
            if radius and len(seeds):
                distances, _ = search_tree(seeds).query(points, distance_upper_bound=radius)
                phase[np.isfinite(distances)] = 0.0
        return np.minimum(phase, 0) if self._filled else phase

    def seeds(self, dimension: int) -> Array:
        return np.concatenate([shape.seeds(dimension) for shape in self._shapes])

"""Cases that can run, but are probably not what was meant."""

import numpy as np

from ..imaging import MaskFile
from ..meshing.geometry import cells_containing
from ..parameters import AXES, Box, TimeStepping
from ..shapes import Field, Mask, Shape
from ..shapes.base import point_text, span_text
from ..support.data import Array, Grid
from .limits import bounds_of

_MANY_STEPS = 200_000  # four times as many as the longest built-in case takes
_SAMPLE = 100_000  # points that are sought in a mesh


def cut_warnings(shape: Shape, domain: Box | Grid) -> list[str]:
    """A word on tumor that lies outside the domain, other than beyond a mirror plane."""
    if isinstance(shape, Field):
        return []
    extent = f"the domain, {span_text(*bounds_of(domain))}"
    if isinstance(shape, Mask):
        pixels = shape.pieces.pixels
        if isinstance(domain, Grid) and len(pixels) > _SAMPLE:
            pixels = np.random.default_rng(0).choice(pixels, _SAMPLE, replace=False)
        share, total = _outside(shape.points(pixels), domain).mean(), len(shape.pieces.pixels)
        name = f"{shape.path.name}: " if isinstance(shape, MaskFile) else ""
        warning = (
            f"{name}the tumor is cut: {round(share * total):,} of its {total:,} voxels "
            f"({100 * share:.3g}%) lie outside {extent}; initial.scale, initial.offset and "
            "initial.placement move it"
        )
    else:
        seeds = shape.seeds(domain.dimension)
        # A domain that starts at 0 halves the shapes about the origin on purpose.
        seeds = np.where(np.equal(bounds_of(domain)[0], 0) & _halved(seeds), np.abs(seeds), seeds)
        share = _outside(seeds, domain).sum() / max(len(seeds), 1)
        warning = f"the tumor is cut: {share:.0%} of its outline lies outside {extent}"
    return [warning] if share else []


def _halved(seeds: Array) -> Array:
    """For each axis, whether the points reach as far below 0 as above it."""
    return np.isclose(seeds.min(axis=0, initial=0), -seeds.max(axis=0, initial=0))


def _outside(points: Array, domain: Box | Grid) -> Array:
    if isinstance(domain, Box):
        slack = 1e-9 * np.subtract(domain.upper, domain.lower)
        below, above = points < domain.lower - slack, points > domain.upper + slack
        mirrored = below[:, [AXES.index(axis) for axis in domain.symmetry]].any(axis=1)
        return np.asarray((below | above).any(axis=1) & ~mirrored)
    outside = np.ones(len(points), dtype=bool)
    if len(points) and domain.simplicial:
        contained, _ = cells_containing(domain.points, domain.cells, points)
        outside[contained] = False
    return outside & domain.simplicial


def moved_warnings(shape: Shape) -> list[str]:
    """A word on a mask that has been moved to fit a mesh, which may be of the same scan."""
    if not isinstance(shape, MaskFile) or shape.options.placement == "world":
        return []
    scale, shift = shape.to_domain[0, 0], shape.to_domain[:-1, -1]
    if np.allclose(shape.to_domain, np.eye(len(shape.to_domain)), atol=1e-6):
        return []
    return [
        f'{shape.path.name}: initial.placement = "{shape.options.placement}" scales it by '
        f"{scale:.4g} and moves it by {point_text(shift.round(9) + 0.0)} to suit the mesh's box; "
        'for a mesh of the same scan give initial.placement = "world"'
    ]


def step_warnings(time: TimeStepping) -> list[str]:
    if time.tolerance is not None or time.end <= _MANY_STEPS * time.step:
        return []
    return [
        f"time.end = {time.end:g} is {time.end / time.step:,.0f} steps of {time.step:g} away; "
        "check their units, or set time.tolerance to let the steps grow"
    ]

"""The one mesh that all runs of a calibration share."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..accuracy import Setting
from ..case import Case
from ..case.limits import check_refinement
from ..meshing.adapt import initial_band
from ..meshing.box import box_grid
from ..meshing.geometry import search_tree
from ..meshing.refine import Band
from ..parameters import Box, Refinement
from ..shapes import Shape
from ..support.data import Array, Grid


def fixed_refinement(case: Case) -> Refinement | None:
    """The case's refinement, for a mesh that is neither aligned nor refined later.

    An accuracy counts on both, so its mesh gets a further level in their place.
    """
    refinement, domain = case.refinement, case.domain
    if refinement is None or not Setting(case.parameters, domain, case.initial).simplicial:
        return None
    if refinement.aim:
        threshold = min(refinement.threshold, Refinement().threshold)
        refinement = replace(refinement, levels=refinement.levels + 1, threshold=threshold)
    return replace(refinement, aligned=False, aim=None)


def coarse_grid(case: Case) -> Grid:
    if isinstance(case.domain, Box):
        return box_grid(case.domain, mirrored=fixed_refinement(case) is not None)
    return case.domain


def fixed_band(case: Case, observed: Sequence[Shape], reach: float = 0.0) -> Band:
    """The case's mesh. With refinement it is fine at all the interfaces and between them.

    It is also fine within `reach` of the initial one, and all through a tumor that is treated.
    """
    coarse = coarse_grid(case)
    refinement = fixed_refinement(case)
    epsilon = case.parameters.epsilon
    if refinement is None:
        return Band(coarse, np.ones(len(coarse.cells), dtype=bool))
    swept = _Swept([case.initial, *observed], reach, bool(case.treatments))
    padded = replace(refinement, every_step=False)
    check_refinement(padded, case.domain, swept, epsilon, case.limits)
    seeds = swept.seeds(coarse.dimension)
    return initial_band(coarse, padded, lambda points: swept.profile(points, epsilon)[None], seeds)


class _Swept(Shape):
    """A phase that is 0 where the shapes disagree, and otherwise the one nearest to 0."""

    def __init__(self, shapes: Sequence[Shape], reach: float, filled: bool) -> None:
        self._shapes, self._reach, self._filled = shapes, reach, filled

    def profile(self, points: Array, epsilon: float) -> Array:
        profiles = np.array([shape.profile(points, epsilon) for shape in self._shapes])
        phase = np.clip(0.0, profiles.min(axis=0), profiles.max(axis=0))
        if self._reach and len(seeds := self._shapes[0].seeds(points.shape[1])):
            phase *= np.isinf(search_tree(seeds).query(points, distance_upper_bound=self._reach)[0])
        return np.minimum(phase, 0) if self._filled else phase

    def seeds(self, dimension: int) -> Array:
        return np.concatenate([shape.seeds(dimension) for shape in self._shapes])

"""Where the interface is going, so that a new mesh can be fine there already."""

import math

import numpy as np

from ..support.data import Array, Grid
from .geometry import ZeroSet, crossed_cells, search_tree

# A remesh costs about as much as ten steps, and a band is about twelve fine cells wide. If the
# interface moves δ cells a step, a mesh that lasts √(10 · 12 / δ) steps is the cheapest.
_BALANCE = 120.0
_FARTHEST = 40.0  # fine cells, beyond which a straight path is a poor guess
_HALF_WIDTH = 8.0  # fine cells from the zero set to the edge of its interface
_SEARCH_ERROR = 0.5  # a point this much further than the nearest will do, and is found sooner
_STRIDE = 3.0  # fine cells between the points along a path


def path_ahead(
    grid: Grid, points: Array, now: Array, before: Array, steps: int, left: float, fine_size: float
) -> Array:
    """The places that the interface will pass before the next remesh, where cells must be fine.

    Each of the `points` moves along the normal of the nearest part of the interface, at the speed
    that this part has had. The result samples those straight paths.

    Args:
        grid: the present mesh.
        points: places in the interface.
        now, before: u on the grid, and u some `steps` earlier.
        left: the most steps that the mesh need last.
        fine_size: the size of the finest cells.
    """
    front, normals = _front(grid, now)
    earlier, _ = _front(grid, before)
    if not len(front) or not len(earlier):
        return points[:0]
    gaps = front - earlier[search_tree(earlier).query(front, eps=_SEARCH_ERROR)[1]]
    speeds = np.einsum("pi,pi->p", gaps, normals) / (steps * fine_size)
    magnitudes = np.maximum(np.abs(speeds), 1e-12)
    cheapest = math.sqrt(_BALANCE / magnitudes.mean())
    horizon = min(cheapest, _FARTHEST / np.quantile(magnitudes, 0.98), left)  # in steps
    # Points far from the front are bulk that has strayed, and the search for them would be slow.
    gaps, nearest = search_tree(front).query(
        points, eps=_SEARCH_ERROR, distance_upper_bound=_HALF_WIDTH * fine_size
    )
    close = np.isfinite(gaps)
    points = points[close]
    nearest = nearest[close]
    lengths = np.minimum(horizon * magnitudes, _FARTHEST)[nearest]
    directions = (np.sign(speeds)[:, None] * normals)[nearest] * fine_size
    paths = []
    for behind in np.arange(0, lengths.max(initial=0), _STRIDE):
        far = lengths > behind
        paths.append(points[far] + (lengths[far] - behind)[:, None] * directions[far])
    return np.concatenate([points[:0], *paths])


def _front(grid: Grid, u: Array) -> tuple[Array, Array]:
    """Points of the interface u = 0, and its normals there."""
    cells = crossed_cells(grid.cells, u)
    if grid.dimension == 3:  # One of the six tetrahedra in a cube is enough.
        cells = cells[np.unique(cells.min(axis=1), return_index=True)[1]]
    return ZeroSet(cells, u).tangent_planes(grid.points)

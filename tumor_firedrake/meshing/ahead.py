"""Where the interface is going, so that a new mesh can be fine there already."""

import math

import numpy as np

from ..support.data import Array, Grid
from .geometry import search_tree

# A remesh costs about as much as ten steps, and a band is about twelve fine cells wide. If the
# interface moves δ cells a step, a mesh that lasts √(10 · 12 / δ) steps is the cheapest.
_BALANCE = 120.0
_FARTHEST = 40.0  # fine cells, beyond which a straight path is a poor guess
_WIDEST = 8.0  # fine cells from the zero set to the edge of its interface
_SLACK = 0.5  # a point this much further than the nearest will do, and is found far sooner
_STRIDE = 3.0  # fine cells between the points along a path


def path_ahead(
    grid: Grid, points: Array, now: Array, before: Array, steps: int, left: float, fine_size: float
) -> Array:
    """The places that some points of the interface will pass, each at the speed it has had.

    Args:
        now, before: u on the grid, and u some `steps` earlier.
        left: the most steps that the mesh need last.
    """
    (front, normals), (earlier, _) = _zero_set(grid, now), _zero_set(grid, before)
    if not len(front) or not len(earlier):
        return points[:0]
    gaps = front - earlier[search_tree(earlier).query(front, eps=_SLACK)[1]]
    speeds = np.einsum("pi,pi->p", gaps, normals) / (steps * fine_size)
    sizes = np.maximum(np.abs(speeds), 1e-12)
    horizon = min(math.sqrt(_BALANCE / sizes.mean()), _FARTHEST / np.quantile(sizes, 0.98), left)
    # Points far from the front are bulk that has strayed, and the search for them would be slow.
    gaps, nearest = search_tree(front).query(
        points, eps=_SLACK, distance_upper_bound=_WIDEST * fine_size
    )
    points, nearest = points[np.isfinite(gaps)], nearest[np.isfinite(gaps)]
    lengths = np.minimum(horizon * sizes, _FARTHEST)[nearest]
    directions = (np.sign(speeds)[:, None] * normals)[nearest] * fine_size
    paths = []
    for behind in np.arange(0, lengths.max(initial=0), _STRIDE):
        far = lengths > behind
        paths.append(points[far] + (lengths[far] - behind)[:, None] * directions[far])
    return np.concatenate([points[:0], *paths])


def _zero_set(grid: Grid, u: Array) -> tuple[Array, Array]:
    """A point of u = 0 near the cells that it crosses, and the normal there."""
    inside = (u > 0)[grid.cells].sum(axis=1)
    cells = grid.cells[(inside > 0) & (inside < grid.cells.shape[1])]
    if grid.dimension == 3:  # one of the six in a cube is enough
        cells = cells[np.unique(cells.min(axis=1), return_index=True)[1]]
    corners, values = grid.points[cells], u[cells]
    rises = (values[:, 1:] - values[:, :1])[..., None]
    gradients = np.linalg.solve(corners[:, 1:] - corners[:, :1], rises)[..., 0]
    slopes = np.linalg.norm(gradients, axis=1, keepdims=True)
    normals = gradients / slopes
    return corners.mean(axis=1) - values.mean(axis=1, keepdims=True) / slopes * normals, normals

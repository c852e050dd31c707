"""Where the interface is going, so that a new mesh can be fine there already."""

import math

import numpy as np
from mpi4py import MPI

from ..support.data import Array
from .geometry import ZeroSet, crossed_cells
from .nodes import Nodes
from .search import Cloud

# A remesh costs about as much as ten steps, and a band is about twelve fine cells wide. If the
# interface moves δ cells a step, a mesh that lasts √(10 · 12 / δ) steps is the cheapest.
_BALANCE = 120.0
_FARTHEST = 40.0  # fine cells, beyond which a straight path is a poor guess
_HALF_WIDTH = 8.0  # fine cells from the zero set to the edge of its interface
_STRIDE = 3.0  # fine cells between the points along a path
_SPEEDS = np.geomspace(1e-12, 1e3, 1000)  # in fine cells a step: the bins for their quantile

# Added to a point, in fine cells. Then rounding never chooses between mirror images near it.
_NUDGE = np.array([1.3e-3, 0.7e-3, 0.3e-3])


def path_ahead(
    nodes: Nodes, points: Array, now: Array, before: Array, steps: int, left: float, size: float
) -> Array:
    """The places that the interface will pass before the next remesh, where cells must be fine.

    Each of the `points` moves along the normal of the nearest part of the interface, at the speed
    that this part has had. The result samples those straight paths. Collective.

    Args:
        points: this rank's places in the interface.
        now, before: u at the own nodes, and u some `steps` earlier.
        left: the most steps that the mesh need last.
        size: that of the finest cells.
    """
    comm = nodes.comm
    nudge = size * _NUDGE[: nodes.dimension]
    front, normals = _front(nodes, now)
    earlier, _ = _front(nodes, before)
    gaps, origins = Cloud(comm, earlier, earlier).nearest(front + nudge, _FARTHEST * size)
    known = np.isfinite(gaps)
    front = front[known]
    normals = normals[known]
    speeds = np.einsum("pi,pi->p", front - origins[known], normals) / (steps * size)

    magnitudes = np.clip(np.abs(speeds), _SPEEDS[0], _SPEEDS[-1])
    counts = np.cumsum(comm.allreduce(np.histogram(magnitudes, _SPEEDS)[0]))
    if not counts[-1]:
        return points[:0]
    mean = comm.allreduce(magnitudes.sum()) / counts[-1]
    fastest = _SPEEDS[1 + np.searchsorted(counts, 0.98 * counts[-1])]
    horizon = min(math.sqrt(_BALANCE / mean), _FARTHEST / fastest, left)  # in steps
    lengths = np.minimum(horizon * magnitudes, _FARTHEST)
    directions = np.sign(speeds)[:, None] * normals * size

    # Points far from the front are bulk that has strayed, and the search for them would be slow.
    motion = Cloud(comm, front, np.column_stack([lengths, directions]))
    gaps, rows = motion.nearest(points + nudge, _HALF_WIDTH * size)
    close = np.isfinite(gaps)
    points = points[close]
    lengths = rows[close, 0]
    directions = rows[close, 1:]
    paths = []
    for behind in np.arange(0, lengths.max(initial=0), _STRIDE):
        far = lengths > behind
        paths.append(points[far] + (lengths[far] - behind)[:, None] * directions[far])
    return np.concatenate([points[:0], *paths])


def _front(nodes: Nodes, u: Array) -> tuple[Array, Array]:
    """Points of the interface u = 0, and its normals there.

    There is one for each own node with u > 0 beside the interface: the mean over its crossed cells.
    """
    grid = nodes.part.grid
    values = nodes.at_vertices(u)
    cells = crossed_cells(grid.cells, values)
    points, normals = ZeroSet(cells, values).tangent_planes(grid.points)
    columns = np.column_stack([np.ones(len(cells)), points, normals]).repeat(cells.shape[1], axis=0)
    sums = np.array([np.bincount(cells.ravel(), column, len(values)) for column in columns.T])
    sums = nodes.collect(sums, MPI.SUM).T
    sums = sums[(u > 0) & (sums[:, 0] > 0)]
    points, normals = np.hsplit(sums[:, 1:] / sums[:, :1], 2)
    return points, normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-12)

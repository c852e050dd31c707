"""What a run needs to know of a user's Firedrake mesh as a whole, found without gathering it."""

import numpy as np

from ..support.data import Array, Grid
from ..support.errors import InputError
from ..support.forest import StarForest
from ..support.ranks import concatenated
from .cells import cell_sizes, in_standard_order, scrambled
from .part import Part

_SAMPLE = 20_000  # cells


def check_distinct_vertices(part: Part) -> None:
    """Refuse a mesh with two vertices at one place, as along a slit. Collective."""
    comm = part.comm
    points = part.grid.points[part.owners == comm.rank]
    with StarForest.to_ranks(comm, (scrambled(points) % np.uint64(comm.size)).astype(int)) as post:
        points = post.send(points)
    points = points[np.lexsort(points.T)]
    if comm.allreduce(int((points[1:] == points[:-1]).all(axis=1).sum())):
        raise InputError("the mesh has several vertices at one place; merge them")


def sample_of(part: Part) -> Grid:
    """Some 20,000 cells that stand for a mesh's sizes and shapes, on every rank. Collective.

    Their positions choose them, so the ranks have no part in that. The sample also has a largest
    and a smallest cell, and one at each face of the box about the mesh.
    """
    comm = part.comm
    grid = part.grid
    hashes = scrambled(grid.points)
    lots = hashes[grid.cells].sum(axis=1) / 2.0**64  # the sum wraps round, and so is uniform
    chosen = lots < _SAMPLE / comm.allreduce(len(lots))

    corner = slice(None) if grid.simplicial else [0, 1, 3, 4][: grid.dimension + 1]
    sizes = cell_sizes(grid.points, grid.cells[:, corner]).astype(np.float32)
    extents = [
        extreme(x[grid.cells], axis=1) for x in grid.points.T for extreme in (np.min, np.max)
    ]
    for measure in (sizes, *extents):
        for sign in (1, -1):
            chosen |= _is_least(part, sign * measure, lots)

    corners = concatenated(comm, grid.points[grid.cells[chosen]])
    cells = np.arange(corners[..., 0].size).reshape(corners.shape[:2])
    points = corners.reshape(-1, grid.dimension)
    return in_standard_order(Grid(points, cells, grid.facets[:0], grid.tags[:0]))[0]


def _is_least(part: Part, values: Array, lots: Array) -> Array:
    """Which cell of all ranks has the least value. The lots decide between equals."""
    is_least = values == min(part.comm.allgather(values.min(initial=np.inf)))
    return np.asarray(lots == min(part.comm.allgather(lots[is_least].min(initial=np.inf))))

"""Searching among points and cells that are spread over the ranks.

A question about a place goes to the few ranks that have something there, and their answers come
back. So no rank needs more than its own points, its own questions, and a coarse directory.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..support.data import Array
from ..support.forest import StarForest
from .geometry import search_tree

_BINS = 32_768  # in the directory
_SAMPLES = 64  # of each rank's points, from which the bins are chosen

# From some points to a cost for each, which is infinite if there is no answer, and to their rows.
Answer = Callable[[Array], tuple[Array, Array]]


class Directory:
    """Which ranks have something in each bin of a coarse lattice. Collective.

    The bins are narrow where the points are many.

    Args:
        points: this rank's.
        radius: how far each counts.
        cells: if given, the box about each of these counts, and not the points alone.
    """

    def __init__(
        self, comm: MPI.Comm, points: Array, radius: float, cells: Array | None = None
    ) -> None:
        self._comm = comm
        if comm.size == 1:
            return
        dimension = points.shape[1]
        own = points[:: 1 + len(points) // _SAMPLES]
        samples = np.concatenate([np.zeros((1, dimension)), *comm.allgather(own)])
        count = round(_BINS ** (1 / dimension))
        self._edges = np.quantile(samples, np.arange(1, count) / count, axis=0).T
        self._shape = (count,) * dimension

        lower = self._bins(points - radius)
        upper = self._bins(points + radius)
        if cells is not None:
            lower = np.minimum.reduce([lower[corner] for corner in cells.T])
            upper = np.maximum.reduce([upper[corner] for corner in cells.T])
        boxes = np.unique(np.ravel_multi_index((*lower.T, *upper.T), 2 * self._shape))
        occupied = np.zeros(self._shape, dtype=bool)
        for box in np.column_stack(np.unravel_index(boxes, 2 * self._shape)).tolist():
            ends = zip(box[:dimension], box[dimension:], strict=True)
            occupied[tuple(slice(first, last + 1) for first, last in ends)] = True

        bins = comm.allgather(np.flatnonzero(occupied).astype(np.int32))
        ranks = np.repeat(np.arange(comm.size), [len(some) for some in bins])
        entries = np.ones(len(ranks), dtype=bool), (np.concatenate(bins), ranks)
        self._ranks = sp.csr_array(entries, shape=(occupied.size, comm.size))

    def ask(self, points: Array, answer: Answer) -> tuple[Array, Array]:
        """For each point the least cost that any rank near it gives, and the row that goes with it.

        `answer` runs on those ranks, and must not be collective.
        """
        if self._comm.size == 1:
            return answer(points)
        bins = np.ravel_multi_index(tuple(self._bins(points).T), self._shape)
        point, ranks = self._ranks[bins].nonzero()
        with StarForest.to_ranks(self._comm, ranks) as post:
            costs, rows = answer(post.send(points[point]))
            answers = post.broadcast(np.column_stack([costs, rows]))
        best = np.full((len(points), answers.shape[1]), np.inf)
        np.minimum.at(best[:, 0], point, answers[:, 0])
        is_best = answers[:, 0] == best[point, 0]
        best[point[is_best]] = answers[is_best]
        return best[:, 0], best[:, 1:]

    def _bins(self, points: Array) -> Array:
        along = [np.searchsorted(*pair) for pair in zip(self._edges, points.T, strict=True)]
        return np.column_stack(along).astype(np.int16)


class Cloud:
    """Points on all ranks, each perhaps with a row of `data`. Collective.

    Attributes:
        count: the points on all ranks together.
    """

    def __init__(self, comm: MPI.Comm, points: Array, data: Array | None = None) -> None:
        self.count = int(comm.allreduce(len(points)))
        self._comm = comm
        self._points = points
        self._tree = search_tree(points)
        data = np.empty((len(points), 0)) if data is None else data
        self._data = np.vstack([data, np.zeros(data.shape[1])])  # the last row stands for none

    def nearest(self, points: Array, radius: float) -> tuple[Array, Array]:
        """The distance from each point to the cloud, and the data of the nearest there.

        The distance is infinite if it exceeds the largest `radius` that any rank gives.
        """
        radius = self._comm.allreduce(radius, op=MPI.MAX)

        def answer(asked: Array) -> tuple[Array, Array]:
            distances, nearest = self._tree.query(asked, distance_upper_bound=radius)
            return distances, self._data[nearest]

        return Directory(self._comm, self._points, radius).ask(points, answer)

    def near_cells(self, points: Array, cells: Array, distance: float) -> Array:
        """Whether the ball about each cell comes within a distance of the cloud."""
        if not self.count:
            return np.zeros(len(cells), dtype=bool)
        corners = [points[corner] for corner in cells.T]
        centres = np.sum(corners, axis=0) / len(corners)
        squares = [np.einsum("ci,ci->c", one - centres, one - centres) for one in corners]
        # Lattices put many points at just that distance, where rounding must not decide.
        radii = (distance + np.sqrt(np.max(squares, axis=0))) * (1 + 1e-9)
        return np.asarray(self.nearest(centres, radii.max(initial=0))[0] <= radii)

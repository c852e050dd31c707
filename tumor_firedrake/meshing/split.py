"""Bisection of the longest edges, for a grid that has been partly bisected before.

netgen halves a marked cell's size whatever it is. A cell that lies between two levels, as those
towards an organ's boundary do, would come out up to four times smaller in volume than is asked.
"""

from itertools import combinations

import numpy as np
import scipy.sparse as sp

from ..support.data import Array, Grid
from .cells import cell_sizes

_SHIFT = 2**32


class Splitter:
    """Like `Bisector`, but the marked cells are split just until they have a given size."""

    def __init__(self, grid: Grid) -> None:
        self.points = grid.points
        self.cells = grid.cells
        self._pairs = np.array(list(combinations(range(grid.dimension + 1), 2)))

    def bisect(self, marked: Array, size: float) -> sp.csr_array:
        """Returns the interpolation from the old points to the new."""
        matrix = sp.eye_array(len(self.points), format="csr")
        cells = self.cells.copy()
        due = np.flatnonzero(marked)
        edges = np.empty(0, dtype=np.int64)
        while len(due):
            ends = self._longest(cells[due])
            keys = _keys(np.take_along_axis(cells[due], ends, axis=1))
            a, b = np.divmod(new := np.setdiff1d(keys, edges), _SHIFT)
            edges = np.concatenate([edges, new])  # in the order of their midpoints
            self.points = np.vstack([self.points, (self.points[a] + self.points[b]) / 2])
            matrix = sp.vstack([matrix, (matrix[a] + matrix[b]) / 2], format="csr")
            order = np.argsort(edges)
            middles = matrix.shape[1] + order[np.searchsorted(edges, keys, sorter=order)]

            twins = cells[due]
            cells[due, ends[:, 0]] = twins[np.arange(len(due)), ends[:, 1]] = middles
            children = np.concatenate([due, len(cells) + np.arange(len(due))])
            cells = np.vstack([cells, twins])
            marked = np.append(marked, marked[due])
            marked[children] &= cell_sizes(self.points, cells[children]) > size
            due = np.union1d(np.flatnonzero(marked), self._hanging(cells, edges))
        self.cells = cells
        return matrix

    def _longest(self, cells: Array) -> Array:
        """The places of each longest edge's ends. Neighbours break ties alike."""
        ends = cells[:, self._pairs]
        lengths = np.square(self.points[ends[..., 0]] - self.points[ends[..., 1]]).sum(axis=2)
        return self._pairs[np.lexsort((_keys(ends), np.rint(100 * np.log(lengths))))[:, -1]]

    def _hanging(self, cells: Array, edges: Array) -> Array:
        """The cells that still have one of the edges that were split."""
        touched = np.zeros(len(self.points), dtype=np.int8)
        touched[np.concatenate(np.divmod(edges, _SHIFT))] = 1
        near = np.flatnonzero(sum(touched[corner] for corner in cells.T) >= 2)
        keys = _keys(cells[near][:, self._pairs])
        known = np.sort(edges)
        found = known[np.searchsorted(known, keys).clip(max=len(known) - 1)] == keys
        return near[found.any(axis=1)]


def _keys(ends: Array) -> Array:
    a = ends[..., 0].astype(np.int64)
    b = ends[..., 1].astype(np.int64)
    return np.minimum(a, b) * _SHIFT + np.maximum(a, b)

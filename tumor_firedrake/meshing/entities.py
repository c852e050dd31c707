"""The edges and faces of a simplicial grid, found by sorting. Only NumPy here."""

from itertools import combinations

import numpy as np

from ..support.data import Array

# PETSc's order of a simplex's facets, by their vertices, and the orientation that it then gives to
# each of them if all list their vertices in rising order.
_CONES: dict[int, list[tuple[int, ...]]] = {
    1: [(0,), (1,)],
    2: [(0, 1), (1, 2), (0, 2)],
    3: [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)],
}
ORIENTATIONS = {1: (0, 0), 2: (0, 0, -1), 3: (0, -2, 0, -3)}


class Entities:
    """Cells, vertices, faces and edges, numbered in that order as the points of a DMPlex.

    Args:
        cells: the vertices of each, in rising order.
        vertices: how many there are.

    Attributes:
        strata: by dimension, the slice of the points.
        closure: for each cell, its vertices, edges and faces in FIAT's order, and itself.
        cones: by dimension, the facets of each point.
    """

    def __init__(self, cells: Array, vertices: int) -> None:
        self.dimension = top = cells.shape[1] - 1
        self._vertices = vertices
        self._keys = dict[int, Array]()
        parts = {k: list(combinations(range(top + 1), k + 1)) for k in range(top + 1)}
        ids = dict(zip(parts[0], np.ascontiguousarray(cells.T), strict=True))
        ids[parts[top][0]] = np.arange(len(cells), dtype=cells.dtype)
        for k in range(1, top):
            keys = np.column_stack([self._key(ids[p[:-1]], ids[p[-1:]]) for p in parts[k]])
            self._keys[k], numbers = numbered(keys, cells.dtype)
            ids.update(zip(parts[k], numbers.T, strict=True))

        sizes = {top: len(cells), 0: vertices} | {
            k: len(self._keys[k]) for k in reversed(self._keys)
        }
        ends = np.cumsum(list(sizes.values())).tolist()
        self.strata = {k: slice(end - sizes[k], end) for k, end in zip(sizes, ends, strict=True)}
        self.count = ends[-1]
        columns = parts[0] + [part for k in range(1, top + 1) for part in reversed(parts[k])]
        points = {part: ids[part] + self.strata[len(part) - 1].start for part in columns}
        self.closure = np.column_stack([points[part] for part in columns])
        self.facets_of_cells = self.closure[:, -top - 2 : -1]
        self.cones = {k: np.empty((sizes[k], k + 1), cells.dtype) for k in range(1, top + 1)}
        for k, cone in self.cones.items():
            for part in parts[k]:
                for place, side in enumerate(_CONES[k]):
                    cone[:, place][ids[part]] = points[tuple(part[i] for i in side)]

    def find(self, simplices: Array) -> Array:
        """The points of edges or faces that are given by rising vertices; -1 where none is."""
        ids = simplices[:, 0]
        known = np.ones(len(simplices), dtype=bool)
        for k in range(1, simplices.shape[1]):
            wanted = self._key(ids, simplices[:, k])
            keys = self._keys[k]
            ids = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
            known &= keys[ids] == wanted
        return np.where(known, ids + self.strata[simplices.shape[1] - 1].start, -1)

    def closed(self, facets: Array) -> Array:
        """For each point, whether it is one of some facets or a part of one."""
        found = np.zeros(self.count, dtype=bool)
        found[facets] = True
        for k in range(self.dimension - 1, 0, -1):
            found[self.cones[k][found[self.strata[k]]]] = True
        return found

    def _key(self, base: Array, apex: Array) -> Array:
        return base.astype(np.int64) * self._vertices + apex


def numbered(keys: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """The distinct keys, and each key's place among them. It is twice as fast as `np.unique`."""
    order = np.argsort(keys, axis=None, kind="stable")
    rising = keys.take(order)
    new = np.ones(len(rising), dtype=bool)
    new[1:] = rising[1:] != rising[:-1]
    numbers = np.empty(keys.size, dtype)
    numbers[order] = np.cumsum(new, dtype=dtype) - 1
    return rising[new], numbers.reshape(keys.shape)

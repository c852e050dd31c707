"""Searching among points."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..support.data import Array, Grid
from ..support.sparse import rows_matrix

_ROUNDING = 1e-9
_PAIRS = 20_000  # of a point and a vertex near it, to be searched at once


def search_tree(points: Array, **options: Any) -> Any:
    """A k-d tree that splits at midpoints.

    Once a compiled kernel has turned subnormal numbers off, SciPy's split at the median recurses
    without end, and kills the process, if most of a node's points share the coordinate 0.
    """
    from scipy.spatial import KDTree

    return KDTree(points, balanced_tree=False, **options)


def distances_to(points: Array, pieces: Array) -> Array:
    """From each point to the nearest of the segments or triangles."""
    count, best = min(len(pieces), 8 * pieces.shape[1]), np.full(len(points), np.inf)
    near = search_tree(pieces.mean(axis=1)).query(points, count)[1].reshape(len(points), count)
    for column in near.T:
        corners = pieces[column] - points[:, None]
        sides = np.roll(corners, -1, axis=1) - corners
        along = -(corners * sides).sum(axis=2) / np.maximum((sides**2).sum(axis=2), 1e-300)
        feet = corners + np.clip(along, 0, 1)[..., None] * sides
        best = np.minimum(best, np.linalg.norm(feet, axis=2).min(axis=1))
        if pieces.shape[1] == 3:  # The nearest point may lie inside the triangle.
            normal = np.cross(sides[:, 0], sides[:, 1])[:, None]
            over = ((np.cross(corners, sides) * normal).sum(axis=2) > 0).all(axis=1)
            height = abs((corners * normal)[over, 0].sum(axis=1))
            best[over] = np.minimum(best[over], height / np.linalg.norm(normal[over, 0], axis=1))
    return best


class OutsideError(ValueError):
    """A point lies in no cell of the grid."""


class Interpolation:
    """The P1 interpolation from a grid to any points in it, as a matrix."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._tree = grid, search_tree(grid.points)
        self._same = 1e-11 * np.ptp(grid.points, axis=0).max()

    def __call__(self, points: Array) -> sp.csr_array:
        distance, nearest = self._tree.query(points)
        width = self._grid.dimension + 1
        columns, weights = np.repeat(nearest[:, None], width, 1), np.zeros((len(points), width))
        weights[:, 0] = 1.0
        # Most points are nodes. Nearly all others lie in a cell of their nearest node.
        lost, reach = np.flatnonzero(distance > self._same), 1
        while len(lost):
            if reach >= 8 * self._tree.n or not self._grid.simplicial:
                raise OutsideError(points[lost[0]].tolist())
            count, found = min(reach, self._tree.n), np.zeros(len(points), dtype=bool)
            # A point that is still lost after a wide search is likely outside: try it alone.
            batch = lost[:1] if reach > 512 else lost
            for part in np.array_split(batch, min(len(batch), 1 + len(batch) * count // _PAIRS)):
                near = self._tree.query(points[part], count)[1].reshape(len(part), count)
                hit, vertices, local = self._search(points[part], near)
                columns[part[hit]], weights[part[hit]], found[part[hit]] = vertices, local, True
            lost, reach = lost[~found[lost]], 1 if reach > 512 and found.any() else 8 * reach
        matrix = rows_matrix(columns, weights, self._tree.n)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _cells_of_nodes(self) -> sp.csr_array:
        cells = self._grid.cells
        return rows_matrix(cells, np.ones(cells.shape, dtype=bool), self._tree.n).T.tocsr()

    def _search(self, points: Array, near: Array) -> tuple[Array, Array, Array]:
        """The points that lie in a cell of their `near` nodes, its vertices, and their weights."""
        around = self._cells_of_nodes[near.ravel()]
        point = np.repeat(np.arange(len(near)), np.diff(around.indptr[:: near.shape[1]]))
        numbers, cell = np.unique(around.indices, return_inverse=True)
        cells = self._grid.cells[numbers]
        corners = self._grid.points[cells]
        inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        local = np.einsum("pi,pij->pj", points[point] - corners[cell, 0], inverse[cell])
        weights = np.column_stack([1 - local.sum(axis=1), local])
        inside = np.flatnonzero(weights.min(axis=1) > -_ROUNDING)
        hit, first = np.unique(point[inside], return_index=True)
        weights = weights[inside[first]]
        weights[weights < _ROUNDING] = 0.0
        return hit, cells[cell[inside[first]]], weights / weights.sum(axis=1, keepdims=True)

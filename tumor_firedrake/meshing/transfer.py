"""Moving nodal values from one grid to another, without losing mass."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..support.data import Array, Grid
from ..support.points import search_tree

_ROUNDING = 1e-9
_PAIRS = 20_000  # of a point and a vertex near it, to be searched at once

# From nodal values, an amount to add to their integral and the nodal masses, to the weight by
# which it is spread, and that weight's slope in the values.
Spread = Callable[[Array, float, Array], tuple[Array, Array]]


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


def rows_matrix(columns: Array, values: Array, width: int) -> sp.csr_array:
    """The sparse matrix that has the given columns and values in each row."""
    starts = np.arange(0, columns.size + 1, columns.shape[1])
    return sp.csr_array((values.ravel(), columns.flatten(), starts), shape=(len(columns), width))


@dataclass(frozen=True, eq=False)
class Transfer:
    """Interpolation by `matrix`, and then a correction of each field that has a `Spread`."""

    matrix: sp.csr_array
    old_mass: Array
    new_mass: Array

    def apply(self, levels: Array, spreads: Sequence[Spread | None]) -> Array:
        """Move values of shape (levels, fields, nodes)."""
        moved = _times(self.matrix, levels)
        for at, amount, weight, _ in self._corrections(levels, moved, spreads):
            moved[at] += amount * weight
        return moved

    def pull_back(self, levels: Array, spreads: Sequence[Spread | None], seeds: Array) -> Array:
        """The derivative of seeds · `apply(levels)` with respect to the levels."""
        seeds, direct = seeds.copy(), np.zeros_like(levels)
        moved = _times(self.matrix, levels)
        for at, amount, weight, slope in self._corrections(levels, moved, spreads):
            mean = seeds[at] @ weight
            seeds[at] = (seeds[at] - mean * self.new_mass) * (1 + amount * slope)
            direct[at] = mean * self.old_mass
        return _times(self.matrix.T, seeds) + direct

    def _corrections(
        self, levels: Array, moved: Array, spreads: Sequence[Spread | None]
    ) -> Iterator[tuple[tuple[int, int], float, Array, Array]]:
        """The place and the lost amount of each kept field, its weight of integral 1, and slope."""
        for level, row in np.ndindex(*levels.shape[:2]):
            if spread := spreads[row]:
                amount = self.old_mass @ levels[level, row] - self.new_mass @ moved[level, row]
                weight, slope = spread(moved[level, row], amount, self.new_mass)
                total = self.new_mass @ weight
                yield (level, row), amount, weight / total, slope / total


def _times(matrix: sp.sparray, values: Array) -> Array:
    """The matrix applied along the last axis."""
    return (matrix @ values.reshape(-1, values.shape[-1]).T).T.reshape(*values.shape[:-1], -1)


def along_interface(u: Array, amount: float, mass: Array) -> tuple[Array, Array]:
    """A weight that shifts the interface and keeps u within [−1, 1], and its slope in u."""
    weight, slope = np.maximum(1 - u * u, 0), -2 * u
    if mass @ weight <= 2 * abs(amount):  # too little interface: move all towards the bound
        weight, slope = np.maximum(1 - np.sign(amount) * u, 0), np.full_like(u, -np.sign(amount))
    if mass @ weight <= abs(amount):
        return np.ones_like(u), np.zeros_like(u)
    return weight, slope * (weight > 0)


def in_proportion(values: Array, amount: float, mass: Array) -> tuple[Array, Array]:
    """A weight in proportion to the values if there is enough of them, and its slope."""
    if mass @ np.abs(values) > abs(amount):
        return np.abs(values), np.sign(values)
    return np.ones_like(values), np.zeros_like(values)

"""Moving nodal values from one distributed mesh to another, without losing mass."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..support.conservation import CorrectionWeight
from ..support.data import Array
from ..support.forest import StarForest
from ..support.sparse import rows_matrix
from .geometry import SEARCH_WIDTHS, CellSearch, OutsideError
from .nodes import Nodes
from .search import Directory


class Interpolation:
    """The matrix I that evaluates a P1 field at some points of this rank. Collective.

    Each row has the `weights` at the nodes with the given `numbers`.
    """

    def __init__(self, nodes: Nodes, numbers: Array, weights: Array) -> None:
        needed, columns = np.unique(numbers, return_inverse=True)
        self._forest = StarForest.to_numbers(nodes.comm, needed, len(nodes.mass))
        self._matrix = rows_matrix(columns.reshape(numbers.shape), weights, len(needed))
        self._matrix.eliminate_zeros()

    def apply(self, fields: Array) -> Array:
        """I f, along the last axis."""
        rows = fields.reshape(int(np.prod(fields.shape[:-1])), -1)
        result = self._matrix @ self._forest.broadcast(rows.T)
        return np.ascontiguousarray(result.T).reshape(*fields.shape[:-1], len(result))

    def transposed(self, values: Array) -> Array:
        """Iᵀ v, along the last axis."""
        rows = values.reshape(int(np.prod(values.shape[:-1])), -1)
        result = self._forest.reduce(self._matrix.T @ rows.T, MPI.SUM)
        return np.ascontiguousarray(result.T).reshape(*values.shape[:-1], len(result))


class Locator:
    """Finds the cells of a distributed mesh in which points of any rank lie. Collective."""

    def __init__(self, nodes: Nodes) -> None:
        self.nodes = nodes
        grid = nodes.part.grid
        extent = nodes.max(np.abs(grid.points))
        self._search = CellSearch(grid, tolerance=1e-11 * extent)
        self._directory = Directory(nodes.comm, grid.points, 1e-9 * extent, grid.cells)

    def interpolation(self, points: Array, *, nodes_only: bool = False) -> Interpolation:
        """That to some points. All ranks raise `OutsideError` if any has one outside the mesh.

        With `nodes_only`, and on quadrilaterals or hexahedra, all but the nodes count as outside.
        """
        nodes = self.nodes
        corners = nodes.dimension + 1
        found = np.empty((len(points), 2 * corners))
        pending = np.arange(len(points))
        between = nodes.part.grid.simplicial and not nodes_only
        for width in SEARCH_WIDTHS if between else SEARCH_WIDTHS[:1]:
            costs, rows = self._directory.ask(points[pending], partial(self._answer, width))
            found[pending] = rows
            pending = pending[costs > 0]
            if not nodes.comm.allreduce(len(pending)):
                return Interpolation(nodes, found[:, :corners].astype(int), found[:, corners:])
        raise OutsideError(sum(nodes.comm.allgather(points[pending[:1]].tolist()), [])[0])

    def _answer(self, width: float, points: Array) -> tuple[Array, Array]:
        hit, vertices, weights = self._search.locate(points, width)
        costs = np.full(len(points), np.inf)
        costs[hit] = 0.0
        rows = np.zeros((len(points), 2 * weights.shape[1]))
        rows[hit] = np.hstack([self.nodes.numbers[vertices], weights])
        return costs, rows


class _Correction(NamedTuple):
    """What interpolation has lost of one field at one time, and where that is put back."""

    place: tuple[int, int]
    amount: float
    weight: Array  # with the integral 1
    derivative: Array  # of the weight in the field, on the same scale


@dataclass(frozen=True, eq=False)
class Transfer:
    """Interpolation, and then a correction that restores the lumped integral of some fields.

    Values have the shape (times, fields, own nodes). Every method is collective.

    Attributes:
        weights: for each field the weight of its correction, or None if it is only interpolated.
    """

    interpolation: Interpolation
    old: Nodes
    new: Nodes
    weights: Sequence[CorrectionWeight | None]

    def apply(self, values: Array) -> Array:
        """The values on the new mesh."""
        moved = self.interpolation.apply(values)
        for correction in self._corrections(values, moved):
            moved[correction.place] += correction.amount * correction.weight
        return moved

    def vjp(self, values: Array, seeds: Array) -> Array:
        """The vector–Jacobian product: the derivative of seeds · `apply(values)` in the values.

        A corrected field is g + a ω(g), with g = If, the lost amount a = m_old·f − m_new·g, and a
        weight ω of integral 1. With μ = s·ω, a seed s gives Iᵀ((s − μ m_new)(1 + aω′)) + μ m_old.
        """
        seeds = seeds.copy()
        through_amount = np.zeros_like(values)
        moved = self.interpolation.apply(values)
        for place, amount, weight, derivative in self._corrections(values, moved):
            mean = self.new.comm.allreduce(seeds[place] @ weight)
            seeds[place] = (seeds[place] - mean * self.new.mass) * (1 + amount * derivative)
            through_amount[place] = mean * self.old.mass
        return self.interpolation.transposed(seeds) + through_amount

    def _corrections(self, values: Array, moved: Array) -> Iterator[_Correction]:
        integrate = self.new.integrate
        for time, field in np.ndindex(*values.shape[:2]):
            weight_for = self.weights[field]
            if weight_for is not None:
                amount = self.old.integrate(values[time, field]) - integrate(moved[time, field])
                weight, derivative = weight_for(moved[time, field], amount, integrate)
                total = integrate(weight)
                yield _Correction((time, field), amount, weight / total, derivative / total)

"""One rank's part of a distributed mesh, as arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..support.data import Array, Grid
from ..support.forest import StarForest
from ..support.ranks import rows_before, rows_of_rank
from .cells import facets_in_cells, nodes_of


@dataclass(frozen=True, eq=False)
class Part:
    """This rank's cells, with their vertices and tagged facets. Every method is collective.

    Each cell is on one rank, and a vertex is on all ranks that have a cell about it.

    Attributes:
        grid: those cells, in a numbering of their own. It may be empty.
        ids: for each of its points, a number by which all ranks know that vertex, in rising order.
    """

    comm: MPI.Comm
    grid: Grid
    ids: Array

    @classmethod
    def of(cls, grid: Grid, comm: MPI.Comm) -> "Part":
        """Consecutive cells of a grid that every rank has. The ids are its points' indices."""
        points = grid.points[rows_of_rank(len(grid.points), comm)]
        cells = grid.cells[rows_of_rank(len(grid.cells), comm)]
        return cls.of_rows(Grid(points, cells, grid.facets, grid.tags), comm)

    @classmethod
    def of_rows(cls, rows: Grid, comm: MPI.Comm) -> "Part":
        """From consecutive rows of a mesh's points and of its cells, and at least their facets."""
        ids, cells = _renumbered(rows.cells)
        with StarForest.to_numbers(comm, ids, len(rows.points)) as forest:
            points = forest.broadcast(rows.points)
        return cls(comm, Grid(points, cells, *_own_facets(ids, cells, rows.facets, rows.tags)), ids)

    def combine(self, values: Array, op: MPI.Op) -> Array:
        """At each vertex, the SUM, MAX or MIN of the rows that the ranks have for it."""
        return values if self.comm.size == 1 else self._vertices.combine(values, op)

    @cached_property
    def owners(self) -> Array:
        """For each vertex, the highest rank that has it."""
        return self.combine(np.full(len(self.ids), self.comm.rank, dtype=np.int32), MPI.MAX)

    @cached_property
    def is_shared(self) -> Array:
        """Whether another rank has each vertex too."""
        return np.asarray(self.combine(np.ones(len(self.ids)), MPI.SUM) > 1)

    def numbered(self, own: Array) -> Array:
        """Numbers from 0 for all vertices, rank by rank. `own` lists this rank's in their order."""
        numbers = np.full(len(self.ids), -1, dtype=np.int64)
        numbers[own] = rows_before(len(own), self.comm) + np.arange(len(own))
        return self.combine(numbers, MPI.MAX)

    def values_at(self, ids: Array, values: Array) -> Array:
        """From rows at this part's vertices, those at any vertices of the mesh."""
        own = self.owners == self.comm.rank
        count = int(own.sum())
        with StarForest.to_keys(self.comm, np.concatenate([self.ids[own], ids])) as forest:
            rows = np.full((forest.leaves, *values.shape[1:]), -np.inf)
            rows[:count] = values[own]
            return forest.combine(rows, MPI.MAX)[count:].astype(values.dtype, copy=False)

    def sent(self, ranks: Array, cells: Array | None = None) -> "Part":
        """The part that arrives here when cells go to the given ranks, with their facets.

        `cells` lists one for each of `ranks`, and by default each once. They arrive in the order
        of the ranks that send them, and then in the order given.
        """
        grid = self.grid
        corners = grid.cells if cells is None else grid.cells[cells]
        facet, cell = facets_in_cells(grid.facets, corners, len(grid.points))
        with StarForest.to_ranks(self.comm, ranks) as post:
            ids, corners = _renumbered(post.send(self.ids[corners]))
        with StarForest.to_ranks(self.comm, ranks[cell]) as post:
            facets = post.send(self.ids[grid.facets[facet]])
            tags = post.send(grid.tags[facet].astype(np.int64))
        points = self.values_at(ids, grid.points)
        return Part(self.comm, Grid(points, corners, *_own_facets(ids, corners, facets, tags)), ids)

    @cached_property
    def _vertices(self) -> StarForest:
        return StarForest.to_keys(self.comm, self.ids)


def _renumbered(cells: Array) -> tuple[Array, Array]:
    """The ids that some cells use, and the cells by their places among those."""
    bound = cells.max(initial=0) + 1
    if bound <= cells.size:  # a table of all ids is then no larger than the cells, and quicker
        is_used = nodes_of(cells, bound)
        return np.flatnonzero(is_used), (np.cumsum(is_used, dtype=np.int32) - 1)[cells]
    ids = np.unique(cells).astype(np.int64)
    return ids, np.searchsorted(ids, cells).astype(np.int32)


def _own_facets(ids: Array, cells: Array, facets: Array, tags: Array) -> tuple[Array, Array]:
    """Of some tagged facets, given by ids, those that are sides of the cells, each once."""
    here = np.isin(facets, ids).all(axis=1)
    rows = np.column_stack([np.sort(np.searchsorted(ids, facets[here]), axis=1), tags[here]])
    rows = np.unique(rows, axis=0)
    rows = rows[np.unique(facets_in_cells(rows[:, :-1], cells, len(ids))[0])]
    return rows[:, :-1].astype(np.int32), rows[:, -1].astype(np.int64)

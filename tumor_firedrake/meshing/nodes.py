"""Values at the vertices of a distributed mesh, without Firedrake."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..support.data import Array, Grid
from ..support.forest import StarForest
from ..support.ranks import concatenated, rows_before
from .cells import in_standard_order, lumped_masses
from .part import Part


@dataclass(eq=False)
class Nodes:
    """The nodes of a mesh, each owned by one rank. Every method is collective.

    A field is an array over this rank's own nodes, along its last axis. The nodes are numbered
    through the ranks in turn.

    Attributes:
        part: this rank's cells.
        numbers: that of the node at each of the part's vertices.
        mass: the lumped masses of the own nodes.
        source: the grid from which the part was cut, if every rank has that anyway.
        count: the nodes of all ranks.
        points: where the own nodes are.
    """

    part: Part
    numbers: Array
    mass: Array
    source: Grid | None = None

    def __post_init__(self) -> None:
        self._forest = StarForest.to_numbers(self.comm, self.numbers, len(self.mass))
        self.count = int(self.comm.allreduce(len(self.mass)))
        self.points = self._forest.send(self.part.grid.points)

    @classmethod
    def in_rows(cls, part: Part, own: int) -> "Nodes":
        """The nodes that are numbered by the part's ids, with so many of them on this rank."""
        nodes = cls(part, part.ids, np.zeros(own))
        if part.grid.simplicial:
            nodes.mass = nodes.collect(lumped_masses(part.grid), MPI.SUM)
        return nodes

    @property
    def comm(self) -> MPI.Comm:
        """The mesh's communicator."""
        return self.part.comm

    @property
    def dimension(self) -> int:
        """2 or 3."""
        return self.part.grid.dimension

    # Between the own nodes and the part's vertices

    def at_vertices(self, values: Array) -> Array:
        """A field's values at the part's vertices."""
        return self._forest.broadcast(values.T).T

    def collect(self, values: Array, op: MPI.Op) -> Array:
        """The field that is the SUM, MAX or MIN of the ranks' values at their vertices."""
        return self._forest.reduce(values.T, op).T

    # Over the whole mesh

    def integrate(self, values: Array) -> float:
        """The lumped integral Σ mᵢ fᵢ."""
        return float(self.comm.allreduce(self.mass @ values))

    def max(self, values: Array) -> float:
        """The largest value on any rank."""
        return float(self.comm.allreduce(values.max(initial=-np.inf), op=MPI.MAX))

    def min(self, values: Array) -> float:
        """The least value on any rank."""
        return float(self.comm.allreduce(values.min(initial=np.inf), op=MPI.MIN))

    def any(self, flags: Array) -> bool:
        """Whether any is true on any rank."""
        return bool(self.comm.allreduce(bool(flags.any()), op=MPI.LOR))

    # The whole mesh on one rank, for those who ask for it. The time loop never does.

    def rows(self) -> Grid:
        """The own nodes, and the part's cells and facets by the nodes' numbers."""
        grid = self.part.grid
        numbers = self.numbers.astype(np.int32 if self.count < 2**31 else np.int64)
        return Grid(self.points, numbers[grid.cells], numbers[grid.facets], grid.tags)

    def whole_grid(self) -> Grid:
        """The mesh on every rank, in an order that does not depend on the ranks."""
        return self._whole[0]

    def gather(self, values: Array) -> Array:
        """A field at the points of `whole_grid`, on every rank."""
        return np.ascontiguousarray(concatenated(self.comm, values.T)[self._whole[1]].T)

    def own(self, values: Array) -> Array:
        """The inverse of `gather`."""
        return np.ascontiguousarray(values[..., self._places])

    def on_root(self, values: Array) -> tuple[Grid, Array] | None:
        """`whole_grid` and the gathered values on rank 0. The other ranks get None."""
        if self.comm.size == 1:
            return self.whole_grid(), self.gather(values)
        whole = self._assembled(root_only=True)
        values = concatenated(self.comm, values.T, root_only=True)
        if self.comm.rank:
            return None
        return whole[0], np.ascontiguousarray(values[whole[1]].T)

    @cached_property
    def _whole(self) -> tuple[Grid, Array]:
        return self._assembled(root_only=False)

    @cached_property
    def _places(self) -> Array:
        """Those of the own nodes in the whole grid."""
        first = rows_before(len(self.mass), self.comm)
        return np.argsort(self._whole[1])[first : first + len(self.mass)]

    def _assembled(self, *, root_only: bool) -> tuple[Grid, Array]:
        """The whole grid, and the number of the node at each of its points."""
        if self.source is not None:
            ids = concatenated(self.comm, self._forest.send(self.part.ids), root_only=root_only)
            return self.source, np.argsort(ids)
        arrays = vars(self.rows()).values()
        whole = Grid(*(concatenated(self.comm, one, root_only=root_only) for one in arrays))
        return in_standard_order(whole)

"""PETSc's star forests, for NumPy arrays whose rows are spread over the ranks."""

from functools import cache
from typing import cast

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .data import Array

# What a reduction gives at a root that has no leaf.
_NEUTRAL = [(MPI.SUM, 0.0), (MPI.MAX, -np.inf), (MPI.MIN, np.inf)]


class StarForest:
    """A map from each of this rank's leaves to a root, which may lie on any rank. Collective.

    Arrays have one row for each leaf, or for each root. Used in a `with` block, the forest frees
    its buffers at the end.

    Args:
        ranks, indices: where the root of each leaf is.
        roots: how many this rank has.
    """

    def __init__(self, comm: MPI.Comm, ranks: Array, indices: Array, roots: int) -> None:
        self.leaves = len(ranks)
        self.roots = roots
        self._sf = PETSc.SF().create(comm)
        self._sf.setGraph(roots, None, np.column_stack([ranks, indices]).astype(PETSc.IntType))

    @classmethod
    def to_ranks(cls, comm: MPI.Comm, ranks: Array) -> "StarForest":
        """Each leaf gets a root of its own, on the given rank. The roots keep the leaves' order."""
        counts = np.bincount(ranks, minlength=comm.size).astype(np.int64)
        totals = np.empty_like(counts)
        ends = np.empty_like(counts)
        comm.Allreduce(counts, totals)
        cast(MPI.Intracomm, comm).Scan(counts, ends)
        indices = np.empty(len(ranks), dtype=np.int64)
        indices[np.argsort(ranks, kind="stable")] = np.arange(len(ranks))
        indices += (ends - np.cumsum(counts))[ranks]
        return cls(comm, ranks, indices, int(totals[comm.rank]))

    @classmethod
    def to_numbers(cls, comm: MPI.Comm, numbers: Array, roots: int) -> "StarForest":
        """The roots are numbered through all ranks in turn, and each leaf names its own."""
        starts = np.cumsum([0, *comm.allgather(roots)])
        ranks = np.searchsorted(starts, numbers, side="right") - 1
        return cls(comm, ranks, numbers - starts[ranks], roots)

    @classmethod
    def to_keys(cls, comm: MPI.Comm, keys: Array) -> "StarForest":
        """Leaves that have the same integer key share a root, whichever ranks they are on."""
        ranks = (keys % comm.size).astype(np.int32)
        with cls.to_ranks(comm, ranks) as post:
            distinct, indices = np.unique(post.send(keys), return_inverse=True)
            return cls(comm, ranks, post.broadcast(indices), len(distinct))

    def __enter__(self) -> "StarForest":
        return self

    def __exit__(self, *failure: object) -> None:
        self._sf.destroy()

    def broadcast(self, at_roots: Array) -> Array:
        """Give each leaf the row of its root."""
        given = np.ascontiguousarray(at_roots)
        result = np.empty((self.leaves, *given.shape[1:]), dtype=given.dtype)
        unit = _row_type(given, as_bytes=True)
        self._sf.bcastBegin(unit, given, result, MPI.REPLACE)
        self._sf.bcastEnd(unit, given, result, MPI.REPLACE)
        return result

    def send(self, at_leaves: Array) -> Array:
        """Give each root the row of one of its leaves."""
        given = np.ascontiguousarray(at_leaves)
        result = np.zeros((self.roots, *given.shape[1:]), dtype=given.dtype)
        return self._reduce(given, result, _row_type(given, as_bytes=True), MPI.REPLACE)

    def reduce(self, at_leaves: Array, op: MPI.Op) -> Array:
        """Give each root the SUM, MAX or MIN over its leaves, in double precision."""
        given = np.ascontiguousarray(at_leaves, dtype=float)
        neutral = next(value for known, value in _NEUTRAL if known == op)
        result = np.full((self.roots, *given.shape[1:]), neutral)
        return self._reduce(given, result, _row_type(given, as_bytes=False), op)

    def combine(self, at_leaves: Array, op: MPI.Op) -> Array:
        """Give each leaf the SUM, MAX or MIN over all leaves of its root."""
        return self.broadcast(self.reduce(at_leaves, op)).astype(at_leaves.dtype, copy=False)

    def _reduce(self, given: Array, result: Array, unit: MPI.Datatype, op: MPI.Op) -> Array:
        self._sf.reduceBegin(unit, given, result, op)
        self._sf.reduceEnd(unit, given, result, op)
        return result


def _row_type(array: Array, *, as_bytes: bool) -> MPI.Datatype:
    """MPI's type of one row. Messages count rows, and so are not limited to 2 GiB."""
    entries = int(np.prod(array.shape[1:]))
    if not entries:
        raise ValueError("a star forest cannot carry rows without entries")
    return _contiguous(entries * array.itemsize if as_bytes else entries, as_bytes)


@cache
def _contiguous(count: int, of_bytes: bool) -> MPI.Datatype:
    entry = MPI.BYTE if of_bytes else MPI.DOUBLE
    return entry if count == 1 else entry.Create_contiguous(count).Commit()

"""A PETSc matrix of square blocks whose values are written in place, without any search."""

import ctypes
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..support.data import Array
from .petsc import call

Handle: TypeAlias = PETSc.Mat | ctypes.c_void_p


class BlockMatrix:
    """`mat` has a block for each of some compressed rows' entries that is `kept`.

    Args:
        rows, columns: of each entry, in rising order. Rows count from this rank's first.
        kept: which entries it has. The diagonal must be among them.
        nodes: the global numbers of this rank's rows.
    """

    def __init__(
        self, rows: Array, columns: Array, kept: Array, nodes: Array, fields: int, comm: MPI.Comm
    ) -> None:
        own = np.isin(columns, nodes, kind="table")
        # PETSc stores the columns of other ranks apart, and each part row by row.
        self._parts = np.flatnonzero(kept & own), np.flatnonzero(kept & ~own)
        self._diagonal = np.flatnonzero((columns == nodes[rows])[self._parts[0]])
        self._fields = fields
        self._kind = "BAIJ" if fields > 1 else "AIJ"
        counts = [np.bincount(rows[part], minlength=len(nodes)) for part in self._parts]
        sizes = [(len(nodes) * fields, None)] * 2
        nnz = tuple(np.array(counts, PETSc.IntType))
        create = getattr(PETSc.Mat(), f"create{self._kind}")
        self.mat = create(sizes, bsize=fields, nnz=nnz, comm=comm)
        self.mat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        # PETSc sets this only on the ranks that have rows, and assembly hangs unless all agree.
        self.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        starts = np.concatenate([[0], np.cumsum(sum(counts))]).astype(PETSc.IntType)
        self.mat.setValuesBlockedCSR(starts, columns[kept], np.zeros(starts[-1] * fields**2))
        self.mat.assemble()

    def write(
        self, couplings: Mapping[tuple[int, int], tuple[float, Array]], diagonal: Array
    ) -> None:
        """Change some places of every block, and then the whole diagonal. This is collective.

        Args:
            couplings: by the place in a block, a factor and a value for each entry, kept or not.
            diagonal: of the shape (fields, fields, own nodes).
        """
        for side, (handle, part) in enumerate(zip(self._handles(), self._parts, strict=False)):
            with self._blocks(handle, len(part)) as blocks:
                for (i, j), (factor, values) in couplings.items():
                    np.multiply(factor, values[part], out=blocks[:, j, i])
                if side == 0:
                    _as_items(blocks).put(self._diagonal, _as_items(diagonal.T))
        self.mat.assemble()

    def _handles(self) -> tuple[Handle, ...]:
        if self.mat.comm.size == 1:
            return (self.mat,)
        parts = (ctypes.c_void_p(), ctypes.c_void_p())
        name = self._kind
        call(f"MatMPI{name}GetSeq{name}", self.mat, *map(ctypes.byref, parts), None)
        return parts

    @contextmanager
    def _blocks(self, handle: Handle, count: int) -> Iterator[Array]:
        """The values of a sequential matrix. Each block is stored column by column."""
        start = ctypes.POINTER(ctypes.c_double)()
        shape = (count, self._fields, self._fields)
        call(f"MatSeq{self._kind}GetArray", handle, ctypes.byref(start))
        try:
            yield np.ctypeslib.as_array(start, shape) if count else np.empty(shape)
        finally:
            call(f"MatSeq{self._kind}RestoreArray", handle, ctypes.byref(start))


def _as_items(blocks: Array) -> Array:
    """Each block as one item, which NumPy moves three times as fast."""
    return blocks.ravel().view((np.void, blocks.itemsize * blocks.shape[1] * blocks.shape[2]))

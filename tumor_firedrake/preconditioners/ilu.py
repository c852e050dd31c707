"""Incomplete factorization on the blocks of the nodes, with each node's fields side by side."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc


def block_ilu(mat: PETSc.Mat, levels: int = 1) -> PETSc.PC:
    """ILU of a matrix as it is now; on several ranks, that of overlapping subdomains."""
    pc = PETSc.PC().create(mat.comm)
    pc.setOperators(mat)
    pc.setReusePreconditioner(True)
    inner = pc
    if mat.comm.size > 1:
        pc.setType("asm")
        pc.setUp()
        inner = pc.getASMSubKSP()[0].pc
    inner.setType("ilu")
    inner.setFactorLevels(levels)
    inner.setFactorPivot(zeropivot=0.0)  # the test is absolute, and the matrix may have any scale
    pc.setUp()
    inner.setUp()
    return pc


def interleaved_blocks(mats: Sequence[Sequence[PETSc.Mat]]) -> PETSc.Mat:
    """One block matrix over the nodes, from a square array of matrices on the same nodes."""
    count = len(mats)
    parts = {(i, j): own_rows(mats[i][j]) for i, j in np.ndindex(count, count)}
    first = parts[0, 0]
    if not all(_has_pattern_of(part, first) for part in parts.values()):
        parts = _on_one_pattern(parts)
        first = parts[0, 0]
    values = np.empty((first.nnz, count, count))
    for (i, j), part in parts.items():
        values[:, i, j] = part.data
    sizes = [(count * first.shape[0], None)] * 2
    csr = first.indptr.astype(PETSc.IntType), first.indices.astype(PETSc.IntType), values
    return PETSc.Mat().createBAIJ(sizes, bsize=count, csr=csr, comm=mats[0][0].comm)


def own_rows(mat: PETSc.Mat) -> sp.csr_array:
    """This rank's rows of an assembled matrix, with global column numbers."""
    starts, columns, values = mat.getValuesCSR()
    return sp.csr_array((values, columns, starts), (len(starts) - 1, mat.getSize()[1]))


def _has_pattern_of(a: sp.csr_array, b: sp.csr_array) -> bool:
    return np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)


def _on_one_pattern(
    parts: dict[tuple[int, int], sp.csr_array],
) -> dict[tuple[int, int], sp.csr_array]:
    """Each with explicit zeros where only others have entries."""
    entries = {place: part.tocoo() for place, part in parts.items()}
    coordinates = np.hstack([part.coords for part in entries.values()])
    padded = {}
    for place, own in entries.items():
        values = np.concatenate([part.data * (part is own) for part in entries.values()])
        padded[place] = sp.csr_array((values, coordinates), own.shape)
    return padded

"""Monolithic geometric multigrid for an `InterleavedMatrix` whose nodes fill a lattice."""

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..meshing.geometry import search_tree
from ..support.data import Array
from ..support.sparse import rows_matrix
from .assembly import InterleavedMatrix

_ROUNDING = 1e-6  # of a cell
_MOST_KEPT = 0.33  # of the nodes. A refined band keeps more, and its coarse levels cost too much.
_FEWEST_NODES, _MOST_LEVELS = 50_000, 3
SETUP_COST = 20  # iterations
_DEARER = 1.8  # than an iteration with ILU alone
_MEMORY, _EVIDENCE = 0.8, 40  # a solve's weight after the next, and the iterations to judge by


def halving(points: Array, spacing: Array) -> tuple[Array, Array]:
    """Undo the bisections that led from twice the spacing to this one.

    Returns which points stay, and the two of those that each point lies midway between.
    """
    at = (points - points.min(axis=0)) / spacing
    index, tree = np.rint(at), search_tree(at)
    half_edge = index % 2 * np.where(index % 4 == 1, 1, -1)
    gaps, ends = tree.query([at - half_edge, at + half_edge], distance_upper_bound=2 * _ROUNDING)
    on_lattice = np.abs(at - index).max(axis=1) < _ROUNDING
    kept = ~(on_lattice & half_edge.any(axis=1) & np.isfinite(gaps).all(axis=0))
    return kept, (np.cumsum(kept) - 1)[np.where(kept, np.arange(len(points)), ends)].T


def prolongations(own: Array, fields: int, comm: MPI.Comm) -> list[PETSc.Mat]:
    """From each coarser level to the one above, finest first; none if the nodes are no lattice.

    `own` are this rank's points, in the order of the matrix.
    """
    if comm.allreduce(len(own)) <= _FEWEST_NODES:
        return []
    points, found = np.concatenate(comm.allgather(own)), list[PETSc.Mat]()
    mine = np.repeat(np.arange(comm.size), comm.allgather(len(own))) == comm.rank
    gaps = np.diff(np.sort(points, axis=0), axis=0)
    spacing = np.where(gaps > 1e-9 * np.ptp(points), gaps, np.inf).min(axis=0)
    for _ in range(_MOST_LEVELS):
        kept, ends = halving(points, spacing)
        if kept.mean() > _MOST_KEPT:
            break
        rows = rows_matrix(ends[mine], np.full((mine.sum(), 2), 0.5), int(kept.sum()))
        rows.sum_duplicates()  # both ends of a point that stays are itself
        rows = sp.kron(rows, sp.eye_array(fields), format="csr")
        points, mine, spacing = points[kept], mine[kept], 2 * spacing
        sizes = (rows.shape[0], None), (int(mine.sum()) * fields, None)
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        found.append(PETSc.Mat().createAIJ(sizes, bsize=fields, csr=csr, comm=comm))
    return found


class Trial:
    """Says when to change to multigrid, and when to give it up for good, from recent solves.

    It is tried once ILU takes more than `slow` iterations a digit. With 0 it never is.
    """

    def __init__(self, matrix: InterleavedMatrix, slow: float) -> None:
        self._matrix, self._slow, self._work = matrix, slow or np.inf, np.zeros(2)
        self.transfers: list[PETSc.Mat] = []

    @property
    def on(self) -> bool:
        return bool(self.transfers)

    def note(self, iterations: int, digits: float, renewed: bool) -> None:
        iterations += SETUP_COST * (renewed and self.on and self._work[0] > 0)
        self._work = _MEMORY * self._work + (iterations, digits)
        rate = self._work[0] / max(self._work[1], 1.0)
        if self._work[0] < _EVIDENCE or rate <= self._slow:
            return
        matrix = self._matrix
        self.transfers = [] if self.on else prolongations(matrix.points, matrix.fields, matrix.comm)
        self._slow, self._work = rate / _DEARER if self.on else np.inf, np.zeros(2)

    def give_up(self) -> None:
        self.transfers, self._slow = [], np.inf


class Multigrid:
    """The context of a Python PC: a V-cycle on Galerkin operators, with one sweep of block ILU.

    PETSc's own multigrid forms no Galerkin product of a block matrix.
    """

    def __init__(self, transfers: list[PETSc.Mat]) -> None:
        self._transfers, self._levels = transfers, list[tuple[PETSc.Mat, PETSc.PC]]()
        self._vectors = [(*P.createVecs(), *P.createVecs()) for P in transfers]
        self._answer, self._asked = transfers[0].createVecLeft(), (0, 0)

    def setUp(self, pc: PETSc.PC) -> None:
        mat = pc.getOperators()[1]
        self.destroy(pc)
        self._levels, plain = [(mat, _smoother(mat))], mat.convert("aij", PETSc.Mat())
        for P in self._transfers:
            coarse = plain.ptap(P)
            plain.destroy()
            plain, mat = coarse, coarse.convert("baij", PETSc.Mat())
            self._levels.append((mat, _smoother(mat)))
        plain.destroy()

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The error estimate and the Krylov solver's start ask for the same vector in turn."""
        if self._asked != (asked := (b.id, b.stateGet())):
            self._cycle(b, self._answer, 0)
            self._asked = asked
        self._answer.copy(x)

    def _cycle(self, b: PETSc.Vec, x: PETSc.Vec, level: int) -> None:
        mat, smoother = self._levels[level]
        if level == len(self._transfers):
            return smoother.apply(b, x)
        P, (coarse_b, residual, coarse_x, change) = self._transfers[level], self._vectors[level]
        P.multTranspose(b, coarse_b)
        self._cycle(coarse_b, coarse_x, level + 1)
        P.mult(coarse_x, x)
        mat.mult(x, residual)
        residual.aypx(-1, b)
        smoother.apply(residual, change)
        x.axpy(1, change)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, level: int = 0) -> None:
        mat, smoother = self._levels[level]
        smoother.applyTranspose(b, x)
        if level < len(self._transfers):
            P, (coarse_b, residual, coarse_x, _) = self._transfers[level], self._vectors[level]
            mat.multTranspose(x, residual)
            residual.aypx(-1, b)
            P.multTranspose(residual, coarse_b)
            self.applyTranspose(pc, coarse_b, coarse_x, level + 1)
            P.multAdd(coarse_x, x, x)

    def destroy(self, pc: PETSc.PC) -> None:
        for level, (mat, smoother) in enumerate(self._levels):
            smoother.destroy()
            if level:
                mat.destroy()
        self._levels, self._asked = [], (0, 0)


def _smoother(mat: PETSc.Mat) -> PETSc.PC:
    pc = inner = PETSc.PC().create(mat.comm)
    pc.setOperators(mat)
    pc.setReusePreconditioner(True)
    if mat.comm.size > 1:
        pc.setType("asm")
        pc.setUp()
        inner = pc.getASMSubKSP()[0].pc
    inner.setType("ilu")
    inner.setFactorLevels(1)
    pc.setUp()
    return pc

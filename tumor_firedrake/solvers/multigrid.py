"""Monolithic geometric multigrid for an `InterleavedMatrix` whose nodes fill a lattice."""

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..meshing.search import Cloud
from ..preconditioners.ilu import block_ilu
from ..support.data import Array
from ..support.ranks import rows_before
from ..support.sparse import rows_matrix
from .matrices import InterleavedMatrix

_ROUNDING = 1e-6  # of a cell
_MOST_KEPT = 0.33  # of the nodes. A refined band keeps more, and its coarse levels cost too much.
_FEWEST_NODES = 50_000
_MOST_LEVELS = 3
SETUP_COST = 20  # iterations
_COST_OF_CYCLE = 1.8  # times an iteration with ILU alone
_MEMORY = 0.8  # a solve's weight after the next
_EVIDENCE = 40  # iterations to judge by


def halving(points: Array, spacing: Array, comm: MPI.Comm) -> tuple[Array, Array]:
    """Undo the bisections that led from twice the spacing to this one. Collective.

    Returns which of this rank's points stay, and the two of all that stay which each point lies
    midway between. Those are numbered through the ranks in turn.
    """
    at = (points - _least(points, comm)) / spacing
    index = np.rint(at)
    half_edge = index % 2 * np.where(index % 4 == 1, 1, -1)
    ends = np.concatenate([at - half_edge, at + half_edge])
    gaps, _ = Cloud(comm, at).nearest(ends, 2 * _ROUNDING)
    on_lattice = np.abs(at - index).max(axis=1) < _ROUNDING
    kept = ~(on_lattice & half_edge.any(axis=1) & np.isfinite(gaps).reshape(2, -1).all(axis=0))

    count = int(kept.sum())
    numbers = rows_before(count, comm) + np.arange(count)
    ends = np.where(np.tile(kept, 2)[:, None], np.tile(at, (2, 1)), ends)
    _, found = Cloud(comm, at[kept], numbers[:, None]).nearest(ends, 2 * _ROUNDING)
    return kept, found.reshape(2, -1).T.astype(int)


def prolongations(points: Array, fields: int, comm: MPI.Comm) -> list[PETSc.Mat]:
    """From each coarser level to the one above, finest first; none if the nodes are no lattice.

    `points` are this rank's own, in the order of the matrix.
    """
    total = comm.allreduce(len(points))
    if total <= _FEWEST_NODES:
        return []
    found = []
    extent = (-_least(-points, comm) - _least(points, comm)).max()
    gaps = np.diff(np.sort(points, axis=0), axis=0)
    spacing = _least(np.where(gaps > 1e-9 * extent, gaps, np.inf), comm)
    for _ in range(_MOST_LEVELS):
        kept, ends = halving(points, spacing, comm)
        remaining = comm.allreduce(int(kept.sum()))
        if remaining > _MOST_KEPT * total:
            break
        rows = rows_matrix(ends, np.full(ends.shape, 0.5), remaining)
        rows.sum_duplicates()  # both ends of a point that stays are itself
        rows = sp.kron(rows, sp.eye_array(fields), format="csr")
        points = points[kept]
        total = remaining
        spacing = 2 * spacing
        sizes = (rows.shape[0], None), (len(points) * fields, None)
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        found.append(PETSc.Mat().createAIJ(sizes, bsize=fields, csr=csr, comm=comm))
    return found


def _least(rows: Array, comm: MPI.Comm) -> Array:
    """The least entry of each column, over all ranks."""
    return np.asarray(np.min(comm.allgather(rows.min(axis=0, initial=np.inf)), axis=0))


class MultigridChoice:
    """Says when to change from ILU to multigrid, and when to give that up, from recent solves.

    It is tried once ILU takes more than `threshold` iterations a digit. With 0 it never is.
    """

    def __init__(self, matrix: InterleavedMatrix, threshold: float) -> None:
        self.prolongations: list[PETSc.Mat] = []
        self._matrix = matrix
        is_large = matrix.comm.allreduce(len(matrix.points)) > _FEWEST_NODES
        self._threshold = threshold if threshold and is_large else np.inf
        self._iterations = 0.0
        self._digits = 0.0

    @property
    def on(self) -> bool:
        """Whether multigrid is to be used."""
        return bool(self.prolongations)

    def iteration_limit(self, usual: int) -> int:
        """The next solve's iteration limit. It is lower while multigrid has yet to be tried."""
        is_waiting = not self.on and self._threshold < np.inf
        return min(usual, _EVIDENCE) if is_waiting else usual

    def observe(self, iterations: int, digits: float, renewed: bool) -> None:
        """Take in a solve, which gained some digits with a new preconditioner or an old one."""
        if renewed and self.on and self._iterations > 0:
            iterations += SETUP_COST
        self._iterations = _MEMORY * self._iterations + iterations
        self._digits = _MEMORY * self._digits + digits
        rate = self._iterations / max(self._digits, 1.0)
        if self._iterations < _EVIDENCE or rate <= self._threshold:
            return
        matrix = self._matrix
        if self.on:
            self.prolongations = []
        else:
            self.prolongations = prolongations(matrix.points, matrix.fields, matrix.comm)
        self._threshold = rate / _COST_OF_CYCLE if self.on else np.inf
        self._iterations = 0.0
        self._digits = 0.0

    def give_up(self) -> None:
        """Go back to ILU for good."""
        self.prolongations = []
        self._threshold = np.inf


class Multigrid:
    """The context of a Python PC: a V-cycle on Galerkin operators, with one sweep of block ILU.

    PETSc's own multigrid forms no Galerkin product of a block matrix.
    """

    def __init__(self, transfers: list[PETSc.Mat]) -> None:
        self._transfers = transfers
        self._levels: list[tuple[PETSc.Mat, PETSc.PC]] = []
        self._vectors = [(*P.createVecs(), *P.createVecs()) for P in transfers]
        self._answer = transfers[0].createVecLeft()
        self._asked = (0, 0)

    def setUp(self, pc: PETSc.PC) -> None:
        """Form PᵀAP and its smoother on each level.

        The cycle keeps a copy of A. If it took its residuals with a later matrix, it would become
        singular once the time step had doubled.
        """
        mat = pc.getOperators()[1].copy()
        self.destroy(pc)
        self._levels = [(mat, block_ilu(mat))]
        plain = mat.convert("aij", PETSc.Mat())
        for P in self._transfers:
            coarse = plain.ptap(P)
            plain.destroy()
            plain = coarse
            mat = coarse.convert("baij", PETSc.Mat())
            self._levels.append((mat, block_ilu(mat)))
        plain.destroy()

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The error estimate and the Krylov solver's start ask for the same vector in turn."""
        asked = b.id, b.stateGet()
        if asked != self._asked:
            self._cycle(b, self._answer, 0)
            self._asked = asked
        self._answer.copy(x)

    def _cycle(self, b: PETSc.Vec, x: PETSc.Vec, level: int) -> None:
        mat, smoother = self._levels[level]
        if level == len(self._transfers):
            return smoother.apply(b, x)
        P = self._transfers[level]
        coarse_b, residual, coarse_x, change = self._vectors[level]
        P.multTranspose(b, coarse_b)
        self._cycle(coarse_b, coarse_x, level + 1)
        P.mult(coarse_x, x)
        mat.mult(x, residual)
        residual.aypx(-1, b)
        smoother.apply(residual, change)
        x.axpy(1, change)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, level: int = 0) -> None:
        """The transposed cycle, which smooths first."""
        mat, smoother = self._levels[level]
        smoother.applyTranspose(b, x)
        if level < len(self._transfers):
            P = self._transfers[level]
            coarse_b, residual, coarse_x, _ = self._vectors[level]
            mat.multTranspose(x, residual)
            residual.aypx(-1, b)
            P.multTranspose(residual, coarse_b)
            self.applyTranspose(pc, coarse_b, coarse_x, level + 1)
            P.multAdd(coarse_x, x, x)

    def destroy(self, pc: PETSc.PC) -> None:
        """Free the matrices and their factors."""
        for mat, smoother in self._levels:
            smoother.destroy()
            mat.destroy()
        self._levels = []
        self._asked = (0, 0)

"""The paper's inner solvers, from PyAMG and SciPy, as PETSc preconditioners on one rank."""

import abc
from functools import cache

import firedrake as fd
import numpy as np
import pyamg
import scipy.sparse as sp
from firedrake.petsc import PETSc
from pyamg.relaxation.smoothing import change_smoothers
from scipy.sparse.linalg import LinearOperator, spilu

from ..support.errors import InputError

_SMOOTHER = ("gauss_seidel", {"sweep": "symmetric"})


class _SciPyPC(fd.PCBase):
    @abc.abstractmethod
    def invert(self, matrix: sp.csr_array, options: PETSc.Options) -> LinearOperator:
        """An approximate inverse of the matrix."""

    def initialize(self, pc: PETSc.PC) -> None:
        if pc.comm.size > 1:
            raise InputError(
                f"{type(self).__name__} works on one rank; use gamg, or put it under bjacobi"
            )
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        matrix = sp.csr_array(pc.getOperators()[1].getValuesCSR()[::-1])
        matrix.eliminate_zeros()
        try:
            self._inverse = self.invert(matrix, PETSc.Options(pc.getOptionsPrefix() or ""))
        except (RuntimeError, ValueError):  # singular or not finite: the Krylov solver reports it
            self._inverse = sp.eye_array(matrix.shape[0]) * np.nan

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._inverse @ x.array_r.copy()

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._inverse.T @ x.array_r.copy()


class RugeStuebenPC(_SciPyPC):
    """One V-cycle of PyAMG's classical multigrid, the paper's for HKNZ (section 6.1)."""

    def invert(self, matrix: sp.csr_array, options: PETSc.Options) -> LinearOperator:
        return _v_cycle(pyamg.ruge_stuben_solver(matrix))


class SmoothedAggregationPC(_SciPyPC):
    """One V-cycle of PyAMG's smoothed aggregation, the paper's for GLSS in 3D (section 7.2).

    The option `sa_theta` sets its threshold.
    """

    def invert(self, matrix: sp.csr_array, options: PETSc.Options) -> LinearOperator:
        hierarchy = pyamg.smoothed_aggregation_solver(
            matrix,
            strength=("classical", {"theta": options.getReal("sa_theta", 0.25)}),
            presmoother=_SMOOTHER,
            postsmoother=_SMOOTHER,
            max_levels=20,
            max_coarse=50,
        )
        return _v_cycle(hierarchy)


class ThresholdILUPC(_SciPyPC):
    """SuperLU's incomplete factorization, the paper's inner solver for GLSS in 2D (section 6.2).

    Its options are `ilu_drop` and `ilu_fill`.
    """

    def invert(self, matrix: sp.csr_array, options: PETSc.Options) -> LinearOperator:
        drop = options.getReal("ilu_drop", 1e-4)
        fill = options.getReal("ilu_fill", 10.0)
        solve = spilu(matrix.tocsc(), drop_tol=drop, fill_factor=fill).solve
        return LinearOperator(matrix.shape, solve, lambda x: solve(x, "T"), dtype=float)


def _v_cycle(hierarchy: pyamg.MultilevelSolver) -> LinearOperator:
    """With symmetric sweeps, its transpose is the cycle on the transposed levels."""

    @cache
    def transposed() -> LinearOperator:
        levels = [pyamg.MultilevelSolver.Level() for _ in hierarchy.levels]
        for new, old in zip(levels, hierarchy.levels, strict=True):
            new.A = old.A.T.tocsr()
            if hasattr(old, "P"):
                new.P = old.R.T.tocsr()
                new.R = old.P.T.tocsr()
        solver = pyamg.MultilevelSolver(levels)
        change_smoothers(solver, _SMOOTHER, _SMOOTHER)
        return solver.aspreconditioner()

    cycle = hierarchy.aspreconditioner()
    return LinearOperator(cycle.shape, cycle.matvec, lambda x: transposed() @ x, dtype=float)

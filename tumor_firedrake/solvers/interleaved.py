"""The linear solver of the `auto` preset."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from .assembly import InterleavedMatrix
from .multigrid import SETUP_COST, Multigrid, Trial

_Solve = Callable[[PETSc.KSP], PETSc.KSP]


class InterleavedPC(fd.PCBase):
    """Solves with a `matfree` Jacobian through its `InterleavedMatrix`.

    The Krylov solver and its preconditioner take options under `interleaved_`, as do:

    setup_cost
        The price of a new preconditioner in iterations. The old one is kept until it has
        wasted that many.
    error
        Stop once the largest error is estimated to be this small.
    forcing
        Solve only to a relative tolerance of this times the error, since Newton's next
        iteration will have about that much to correct anyway.
    multigrid
        Beyond this many iterations a digit, try geometric multigrid if the nodes fill a lattice.
    """

    needs_python_pmat = True

    def initialize(self, pc: PETSc.PC) -> None:
        operator = pc.getOperators()[1]
        context = operator.getPythonContext()
        self.matrix = InterleavedMatrix(context.a, context.bcs, operator)
        self._prefix = (pc.getOptionsPrefix() or "") + "interleaved_"
        options = PETSc.Options(self._prefix)
        self._setup_cost = options.getReal("setup_cost", 0.0)
        self.target = options.getReal("error", 0.0)
        self._forcing = options.getReal("forcing", 0.0)
        self._trial = Trial(self.matrix, options.getReal("multigrid", 0.0))
        self.ksp: PETSc.KSP | None = None
        self.iterations, self._distrust, self.transposed_rtol = 0, 1.0, 1e-10
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        mat = self.matrix.update()
        if self.ksp is None or self.ksp.getOperators()[0] != mat:
            self._x, self._b = mat.createVecs()
            self._choose(pc)

    def _choose(self, pc: PETSc.PC) -> None:
        """Make the Krylov solver, with the options' preconditioner or with multigrid."""
        self._multigrid = self._trial.on
        self.ksp = PETSc.KSP().create(pc.comm)
        self.ksp.incrementTabLevel(1, parent=pc)
        self.ksp.setOptionsPrefix(self._prefix)
        self.ksp.setOperators(self.matrix.mat)
        self.ksp.setComputeSingularValues(True)
        self.ksp.setFromOptions()
        if self._multigrid:
            self.ksp.pc.setType("python")
            self.ksp.pc.setPythonContext(Multigrid(self._trial.transfers))
        self._rtol = self.ksp.rtol
        self._backward: Transposed | None = None
        self._wasted, self._fresh_rate = np.inf, 0.0

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._invert(self._solve, pc, x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solves to a true relative residual of `transposed_rtol`."""
        self._invert(self._solve_transposed, pc, x, y)

    def error(self, residual: PETSc.Vec) -> float:
        """An estimate of the largest error: the largest entry of the preconditioned residual."""
        self._interleave(residual)
        return self._estimate()

    def _estimate(self) -> float:
        assert self.ksp is not None
        self.ksp.pc.apply(self._b, self._x)
        return self._distrust * float(self._x.norm(PETSc.NormType.INFINITY))

    def _interleave(self, x: PETSc.Vec) -> None:
        k = self.matrix.fields
        self._b.array_w.reshape(-1, k)[:] = x.array_r.reshape(k, -1).T

    def _invert(self, solve: _Solve, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._interleave(x)
        if self._trial.on != self._multigrid:
            self._choose(pc)
        cost, k = SETUP_COST if self._multigrid else self._setup_cost, self.matrix.fields
        renew = self._wasted >= cost
        converged = self._attempt(solve, renew)
        if not converged and self._multigrid:
            self._trial.give_up()
            self._choose(pc)
            renew = False
        converged = converged or (not renew and self._attempt(solve, True))
        y.array_w.reshape(k, -1)[:] = self._x.array_r.reshape(-1, k).T
        if not converged:
            self._wasted = np.inf
            y.set(np.nan)
            pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)

    def _attempt(self, solve: _Solve, renew: bool) -> bool:
        """Solve with a new preconditioner or the old one, and count what the old one wastes."""
        assert self.ksp is not None
        self.ksp.pc.setReusePreconditioner(not renew)
        self.ksp.setUp()
        self.ksp.pc.setReusePreconditioner(True)
        ksp = solve(self.ksp)
        self.iterations, norms = ksp.getIterationNumber(), ksp.getConvergenceHistory()
        digits = float(np.log10(norms[0] / norms[-1])) if len(norms) > 1 and norms[-1] > 0 else 0.0
        if renew:
            self._wasted, self._fresh_rate = 0.0, self.iterations / max(digits, 1.0)
        else:
            self._wasted += max(0.0, self.iterations - max(1.0, self._fresh_rate * digits))
        if converged := bool(ksp.getConvergedReason() > 0):
            self._trial.note(self.iterations, digits, renew)
        return converged

    def _solve(self, ksp: PETSc.KSP) -> PETSc.KSP:
        error = self._estimate()
        if 0 < error < np.inf:
            enough = min(self.target / error, 0.1)
            ksp.rtol = max(self._rtol, enough, self._forcing * min(1.0, error))
        ksp.setConvergenceHistory(reset=True)
        ksp.solve(self._b, self._x)

        # A weak preconditioner hides error, by up to the inverse of its least singular value.
        measured = ksp.getConvergedReason() > 0 and ksp.getIterationNumber()
        least = ksp.computeExtremeSingularValues()[1] if measured else 0.0
        self._distrust = max(1.0, self._distrust / 2, min(0.1 / least, 100.0) if least > 0 else 0.0)
        return ksp

    def _solve_transposed(self, ksp: PETSc.KSP) -> PETSc.KSP:
        self._backward = self._backward or Transposed(ksp)
        return self._backward.solve(self._b, self._x, self.transposed_rtol)

    def view(self, pc: PETSc.PC, viewer: Any = None) -> None:
        super().view(pc, viewer)
        if getattr(self, "ksp", None):
            self.ksp.view(viewer)  # type: ignore[union-attr]


def interleaved(ksp: PETSc.KSP) -> InterleavedPC | None:
    """The solver's preconditioner, if that is an `InterleavedPC` that has been set up."""
    context = ksp.pc.getPythonContext() if ksp.pc.getType() == "python" else None
    return context if isinstance(context, InterleavedPC) and context.initialized else None


class Transposed:
    """Solves the transpose of `forward`'s system with its preconditioner, to a true residual."""

    def __init__(self, forward: PETSc.KSP) -> None:
        self.ksp = PETSc.KSP().create(forward.comm)
        self.ksp.setPC(forward.pc)
        self.ksp.setType("fgmres")
        self.ksp.setGMRESRestart(60)
        self.ksp.max_it = 500
        # These need a symmetric system anyway, and their preconditioners may lack a transpose.
        self._symmetric = forward.getType() in ("cg", "minres")

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float) -> PETSc.KSP:
        self.ksp.rtol = rtol
        self.ksp.setConvergenceHistory(reset=True)
        (self.ksp.solve if self._symmetric else self.ksp.solveTranspose)(b, x)
        return self.ksp

"""The linear solver of the `auto` preset: a Krylov method on the matrix in node-by-node order."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from .matrices import interleaved_matrix
from .multigrid import SETUP_COST, Multigrid, MultigridChoice

_Solve = Callable[[PETSc.KSP], PETSc.KSP]


class InterleavedPC(fd.PCBase):
    """Solves with a `matfree` Jacobian, which it assembles with each node's fields side by side.

    In that order, block ILU is a good preconditioner for a Cahn–Hilliard system with short steps.
    This is not in the paper. The Krylov solver and its preconditioner take options under
    `interleaved_`, as do:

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

    Attributes:
        matrix: the assembled Jacobian.
        iterations: those of the last solve.
        tolerance: the option `error`, which a caller may lower.
        transposed_rtol: the true relative residual that `applyTranspose` reaches.
    """

    needs_python_pmat = True

    def initialize(self, pc: PETSc.PC) -> None:
        operator = pc.getOperators()[1]
        context = operator.getPythonContext()
        self.matrix = interleaved_matrix(context.a, context.bcs, operator)
        self._prefix = (pc.getOptionsPrefix() or "") + "interleaved_"
        options = PETSc.Options(self._prefix)
        self._setup_cost = options.getReal("setup_cost", 0.0)
        self.tolerance = options.getReal("error", 0.0)
        self._forcing = options.getReal("forcing", 0.0)
        self._multigrid = MultigridChoice(self.matrix, options.getReal("multigrid", 0.0))
        self.ksp: PETSc.KSP | None = None
        self.iterations = 0
        self.transposed_rtol = 1e-10
        self._safety_factor = 1.0  # on the estimate of the error
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        mat = self.matrix.update()
        if self.ksp is None or self.ksp.getOperators()[0] != mat:
            self._x, self._b = mat.createVecs()
            self._create_ksp(pc)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._invert(self._solve, pc, x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._invert(self._solve_transposed, pc, x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        super().view(pc, viewer)
        if getattr(self, "ksp", None):
            self.ksp.view(viewer)  # type: ignore[union-attr]

    def error(self, residual: PETSc.Vec) -> float:
        """An estimate of the largest error: the largest entry of the preconditioned residual."""
        self._take_right_side(residual)
        return self._estimate()

    def _create_ksp(self, pc: PETSc.PC) -> None:
        """Make the Krylov solver, with the options' preconditioner or with multigrid."""
        self._uses_multigrid = self._multigrid.on
        self.ksp = PETSc.KSP().create(pc.comm)
        self.ksp.incrementTabLevel(1, parent=pc)
        self.ksp.setOptionsPrefix(self._prefix)
        self.ksp.setOperators(self.matrix.mat)
        self.ksp.setComputeSingularValues(True)
        self.ksp.setFromOptions()
        if self._uses_multigrid:
            self.ksp.pc.setType("python")
            self.ksp.pc.setPythonContext(Multigrid(self._multigrid.prolongations))
        self._rtol = self.ksp.rtol
        self._transposed: TransposedSolver | None = None
        self._wasted_iterations = np.inf
        self._fresh_rate = 0.0  # iterations a digit, when the preconditioner was new

    def _estimate(self) -> float:
        assert self.ksp is not None
        self.ksp.pc.apply(self._b, self._x)
        return self._safety_factor * float(self._x.norm(PETSc.NormType.INFINITY))

    def _take_right_side(self, x: PETSc.Vec) -> None:
        fields = self.matrix.fields
        self._b.array_w.reshape(-1, fields)[:] = x.array_r.reshape(fields, -1).T

    def _invert(self, solve: _Solve, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve with the kept preconditioner if that still pays, and else with a new one."""
        self._take_right_side(x)
        if self._multigrid.on != self._uses_multigrid:
            self._create_ksp(pc)
        assert self.ksp is not None
        setup_cost = SETUP_COST if self._uses_multigrid else self._setup_cost
        renew = self._wasted_iterations >= setup_cost
        most_iterations = self.ksp.max_it
        limit = self._multigrid.iteration_limit(most_iterations)
        self.ksp.max_it = limit
        converged = self._attempt(solve, renew)
        self.ksp.max_it = most_iterations
        if not converged and limit < most_iterations:  # cut short, to give multigrid its turn
            self._create_ksp(pc)
            renew = True
            converged = self._attempt(solve, renew)
        if not converged and self._uses_multigrid:
            self._multigrid.give_up()
            self._create_ksp(pc)
            renew = False
        if not converged and not renew:
            converged = self._attempt(solve, renew=True)
        fields = self.matrix.fields
        y.array_w.reshape(fields, -1)[:] = self._x.array_r.reshape(-1, fields).T
        if not converged:
            self._wasted_iterations = np.inf
            y.set(np.nan)
            pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)

    def _attempt(self, solve: _Solve, renew: bool) -> bool:
        """Solve with a new preconditioner or the old one, and count what the old one wastes."""
        assert self.ksp is not None
        self.ksp.pc.setReusePreconditioner(not renew)
        self.ksp.setUp()
        self.ksp.pc.setReusePreconditioner(True)
        ksp = solve(self.ksp)
        self.iterations = ksp.getIterationNumber()
        norms = ksp.getConvergenceHistory()
        digits = float(np.log10(norms[0] / norms[-1])) if len(norms) > 1 and norms[-1] > 0 else 0.0
        if renew:
            self._wasted_iterations = 0.0
            self._fresh_rate = self.iterations / max(digits, 1.0)
        else:
            expected = max(1.0, self._fresh_rate * digits)
            self._wasted_iterations += max(0.0, self.iterations - expected)
        reason = ksp.getConvergedReason()
        converged = bool(reason > 0)
        if converged or reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            self._multigrid.observe(self.iterations, digits, renew)
        return converged

    def _solve(self, ksp: PETSc.KSP) -> PETSc.KSP:
        error = self._estimate()
        if 0 < error < np.inf:
            enough = min(self.tolerance / error, 0.1)
            ksp.rtol = max(self._rtol, enough, self._forcing * min(1.0, error))
        ksp.setConvergenceHistory(reset=True)
        ksp.solve(self._b, self._x)

        # A weak preconditioner hides error, by up to the inverse of its least singular value.
        has_iterated = ksp.getConvergedReason() > 0 and ksp.getIterationNumber()
        least = ksp.computeExtremeSingularValues()[1] if has_iterated else 0.0
        hidden = min(0.1 / least, 100.0) if least > 0 else 0.0
        self._safety_factor = max(1.0, self._safety_factor / 2, hidden)
        return ksp

    def _solve_transposed(self, ksp: PETSc.KSP) -> PETSc.KSP:
        self._transposed = self._transposed or TransposedSolver(ksp)
        return self._transposed.solve(self._b, self._x, self.transposed_rtol)


def interleaved(ksp: PETSc.KSP) -> InterleavedPC | None:
    """The solver's preconditioner, if that is an `InterleavedPC` that has been set up."""
    context = ksp.pc.getPythonContext() if ksp.pc.getType() == "python" else None
    return context if isinstance(context, InterleavedPC) and context.initialized else None


class TransposedSolver:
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
        """Solve for x, and return the Krylov solver, which knows how it went."""
        self.ksp.rtol = rtol
        self.ksp.setConvergenceHistory(reset=True)
        if self._symmetric:
            self.ksp.solve(b, x)
        else:
            self.ksp.solveTranspose(b, x)
        return self.ksp

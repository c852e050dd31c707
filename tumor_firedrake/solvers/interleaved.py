"""The linear solver of the `auto` preset."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from .assembly import InterleavedMatrix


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
    """

    needs_python_pmat = True

    def initialize(self, pc: PETSc.PC) -> None:
        context = pc.getOperators()[1].getPythonContext()
        self._matrix = InterleavedMatrix(context.a, context.bcs)
        self._prefix = (pc.getOptionsPrefix() or "") + "interleaved_"
        options = PETSc.Options(self._prefix)
        self._setup_cost = options.getReal("setup_cost", 0.0)
        self._target = options.getReal("error", 0.0)
        self._forcing = options.getReal("forcing", 0.0)
        self.ksp: PETSc.KSP | None = None
        self.iterations, self._distrust = 0, 1.0
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        mat = self._matrix.update()
        if self.ksp is None or self.ksp.getOperators()[0] != mat:
            self.ksp = PETSc.KSP().create(pc.comm)
            self.ksp.incrementTabLevel(1, parent=pc)
            self.ksp.setOptionsPrefix(self._prefix)
            self.ksp.setOperators(mat)
            self.ksp.setComputeSingularValues(True)
            self.ksp.setFromOptions()
            self._rtol = self.ksp.rtol
            self._x, self._b = mat.createVecs()
            self._wasted, self._fresh_rate = np.inf, 0.0

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._interleave(x)
        renew = self._wasted >= self._setup_cost
        converged = self._solve(renew) or (not renew and self._solve(True))
        y.array_w.reshape(self._matrix.fields, -1)[:] = self._x.array_r.reshape(
            -1, self._matrix.fields
        ).T
        if not converged:
            self._wasted = np.inf
            y.set(np.nan)
            pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)

    def error(self, residual: PETSc.Vec) -> float:
        """An estimate of the largest error: the largest entry of the preconditioned residual."""
        self._interleave(residual)
        return self._estimate()

    def _estimate(self) -> float:
        assert self.ksp is not None
        self.ksp.pc.apply(self._b, self._x)
        return self._distrust * float(self._x.norm(PETSc.NormType.INFINITY))

    def _interleave(self, x: PETSc.Vec) -> None:
        k = self._matrix.fields
        self._b.array_w.reshape(-1, k)[:] = x.array_r.reshape(k, -1).T

    def _solve(self, renew: bool) -> bool:
        ksp = self.ksp
        assert ksp is not None
        ksp.pc.setReusePreconditioner(not renew)
        ksp.setUp()
        error = self._estimate()
        if 0 < error < np.inf:
            enough = min(self._target / error, 0.1)
            ksp.rtol = max(self._rtol, enough, self._forcing * min(1.0, error))
        ksp.setConvergenceHistory(reset=True)
        ksp.solve(self._b, self._x)
        ksp.pc.setReusePreconditioner(True)
        self.iterations = ksp.getIterationNumber()

        # A weak preconditioner hides error, by up to the inverse of its least singular value.
        converged = bool(ksp.getConvergedReason() > 0)
        least = ksp.computeExtremeSingularValues()[1] if converged and self.iterations else 0.0
        self._distrust = max(1.0, self._distrust / 2, min(0.1 / least, 100.0) if least > 0 else 0.0)

        norms = ksp.getConvergenceHistory()
        digits = float(np.log10(norms[0] / norms[-1])) if len(norms) > 1 and norms[-1] > 0 else 0.0
        if renew:
            self._wasted, self._fresh_rate = 0.0, self.iterations / max(digits, 1.0)
        else:
            self._wasted += max(0.0, self.iterations - max(1.0, self._fresh_rate * digits))
        return converged

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        raise NotImplementedError("InterleavedPC has no transpose")

    def view(self, pc: PETSc.PC, viewer: Any = None) -> None:
        super().view(pc, viewer)
        if getattr(self, "ksp", None):
            self.ksp.view(viewer)  # type: ignore[union-attr]

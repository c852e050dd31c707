"""GMRES whose tolerance means the same however the equations and the fields are scaled."""

from collections.abc import Callable
from functools import partial

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import no_annotations

from ..support.data import Array
from .system import KeptPC

_Reason = PETSc.KSP.ConvergedReason
_SLACK = 10.0  # on the tolerance, for the plain residual
_MOST_EXTRA_WEIGHT = 10.0  # that a row gets for its sake
_ROUND_OFF = 1e-14  # of a row's size: a residual that no solver could make smaller
_NEAR_ENOUGH = 1e-7  # the relative residual that must be reached even so


class EquilibratedGMRES:
    """The context of a Python KSP: flexible GMRES on the true residual, with its rows weighted.

    A plain residual ‖r‖ overlooks an equation that has a small factor, and a preconditioned one is
    led astray where a mass is tiny. Here row i is divided by its size dᵢ = Σⱼ |Jᵢⱼ| eⱼ + |bᵢ|,
    where e has the largest magnitude of each field of the solution. That is Skeel's scaling. A
    solve has converged if ‖r/d‖ ≤ rtol ‖b/d‖ and, as far as the scales allow, ‖r‖ ≤ 10 rtol ‖b‖.

    A `KeptPC` knows the sizes, and is renewed or replaced if a solve takes too long. With any other
    preconditioner the rows are not weighted. The options are `ksp_rtol`, `ksp_atol`, `ksp_max_it`
    and `ksp_gmres_restart`.
    """

    _restart = 60
    _inner: "_WeightedGMRES | None" = None

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        """Read the length of a cycle."""
        self._restart = PETSc.Options(ksp.getOptionsPrefix() or "").getInt("ksp_gmres_restart", 60)

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve Jx = b, and tell the KSP how that went."""
        self._solve(ksp, b, x, transposed=False)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Likewise for Jᵀx = b."""
        self._solve(ksp, b, x, transposed=True)

    def destroy(self, ksp: PETSc.KSP) -> None:
        """Free the inner solver."""
        if self._inner is not None:
            self._inner.destroy()
            self._inner = None

    @no_annotations
    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        context = ksp.pc.getPythonContext() if ksp.pc.getType() == "python" else None
        is_kept = isinstance(context, KeptPC)
        equations = (_KeptEquations if is_kept else _Equations)(ksp, transposed)
        if self._inner is None or self._inner.size != equations.size:
            self.destroy(ksp)
            self._inner = _WeightedGMRES(equations.vector(), self._restart)
        ksp.its = 0
        ksp.reason = _Reason.ITERATING
        while not _Attempt(ksp, equations, self._inner, b, x).run():
            if ksp.its >= ksp.max_it:
                ksp.reason = _Reason.DIVERGED_MAX_IT
                return
            if not equations.is_finite(b):  # no preconditioner would help
                ksp.reason = _Reason.DIVERGED_NANORINF
                return
            if not equations.strengthen():
                ksp.reason = _Reason.DIVERGED_BREAKDOWN
                return
        ksp.reason = _Reason.CONVERGED_RTOL
        nullspace = ksp.getOperators()[0].getNullSpace()
        if nullspace and not transposed:
            nullspace.remove(x)


class _Equations:
    """The KSP's matrix and preconditioner, or their transposes, as they are."""

    def __init__(self, ksp: PETSc.KSP, transposed: bool) -> None:
        self._operator = ksp.getOperators()[0]
        self._pc = ksp.pc
        self._transposed = transposed
        self.size = self._operator.getSize()[0]

    def vector(self) -> PETSc.Vec:
        return self._operator.createVecRight()

    def embed(self, values: Array) -> Array:
        return values

    def restrict(self, values: Array) -> Array:
        return values

    def multiply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        (self._operator.multTranspose if self._transposed else self._operator.mult)(x, y)

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        (self._pc.applyTranspose if self._transposed else self._pc.apply)(x, y)

    def row_sizes(self, x: Array) -> Array | None:
        return None

    def is_finite(self, b: PETSc.Vec) -> bool:
        """Whether the right side and the matrix are."""
        product = b.duplicate()
        self._operator.mult(b, product)
        return bool(np.isfinite(b.norm() + product.norm()))

    def is_too_slow(self, iterations: int, digits: float, wanted: float) -> bool:
        return False

    def strengthen(self) -> bool:
        """Take a better preconditioner, if there is one."""
        return False


class _KeptEquations(_Equations):
    """Those of a `KeptPC`, on the vectors of its system."""

    def __init__(self, ksp: PETSc.KSP, transposed: bool) -> None:
        super().__init__(ksp, transposed)
        self._kept: KeptPC = ksp.pc.getPythonContext()
        self._input, self._output = self._operator.createVecs()
        self.size = self._kept.size
        if self._kept.is_exact:  # even if PETSc has been told to lag the preconditioner
            self._kept.system.follow()

    def is_too_slow(self, iterations: int, digits: float, wanted: float) -> bool:
        return self._kept.is_too_slow(iterations, digits, wanted)

    def vector(self) -> PETSc.Vec:
        return self._kept.vector()

    def embed(self, values: Array) -> Array:
        return self._kept.embed(values)

    def restrict(self, values: Array) -> Array:
        return self._kept.restrict(values)

    def multiply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._kept.is_exact:
            self._kept.system.multiply(x, y, self._transposed)
        else:
            self._input.array_w[:] = self.restrict(x.array_r)
            super().multiply(self._input, self._output)
            y.array_w[:] = self.embed(self._output.array_r)

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._kept.precondition(x, y, self._transposed)

    def row_sizes(self, x: Array) -> Array | None:
        return self._kept.system.row_sizes(x, self._transposed)

    def strengthen(self) -> bool:
        if self._kept.is_fresh:
            return self._kept.fall_back(self._pc)
        self._kept.renew(self._pc)
        return True


class _Attempt:
    """Iterations with one preconditioner. They leave x as it was unless they have improved it."""

    def __init__(
        self,
        ksp: PETSc.KSP,
        equations: _Equations,
        inner: "_WeightedGMRES",
        b: PETSc.Vec,
        x: PETSc.Vec,
    ) -> None:
        self._ksp = ksp
        self._equations = equations
        self._inner = inner
        self._result = x
        self._is_broken_off = False
        self._counted = 0
        self._comm = ksp.comm.tompi4py()
        self._b = equations.embed(b.array_r).copy()
        self._size_of_b = self._norm(self._b)

    def run(self) -> bool:
        """Returns whether x is now a solution. Each pass weights the rows by the latest x."""
        ksp = self._ksp
        equations = self._equations
        if self._size_of_b == 0:
            self._result.zeroEntries()
            ksp.monitor(0, 0.0)
            return True
        x = equations.embed(self._result.array_r).copy()
        r = self._residual(x) if self._norm(x) > 0 else self._b
        correction = self._inner.apply(equations.precondition, r)
        sizes = self._sizes(x + correction)
        known: Array | None = correction  # it is also the first direction of GMRES
        while True:
            weights = self._weights(sizes)
            error = self._norm(weights * r)
            if not np.isfinite(error):
                return False
            self._report(error, is_new=ksp.its == 0)
            if self._is_solved(r, error, sizes):
                return True
            if ksp.its >= ksp.max_it or self._is_broken_off:
                return False
            rtol = max(ksp.rtol, ksp.atol / self._size_of_b) / error
            test = partial(self._convergence_test, error, min(rtol, 0.5) * error)
            step = self._inner.solve(equations, weights, r, known, test)
            new_r = self._residual(x + step)
            new_error = self._norm(weights * new_r)
            if not new_error < error:
                return False
            x = x + step
            r = new_r
            self._result.array_w[:] = equations.restrict(x)
            sizes = self._sizes(x)
            known = None
            if new_error > max(error / 2, ksp.rtol):  # it has stalled
                return self._is_solved(r, self._norm(self._weights(sizes) * r), sizes)

    def _sizes(self, x: Array) -> Array | None:
        sizes = self._equations.row_sizes(x)
        return None if sizes is None else sizes + np.abs(self._b)

    def _weights(self, sizes: Array | None) -> Array:
        """For which ‖weights · r‖ is the larger of the two relative residuals, or a little more."""
        plain = np.full_like(self._b, 1 / self._size_of_b)
        if sizes is None:
            return plain
        with np.errstate(all="ignore"):
            scaled = np.where(sizes == 0, 0, 1 / sizes)
            scaled /= self._norm(scaled * self._b)
        return np.where(
            sizes == 0, plain, np.clip(plain / _SLACK, scaled, _MOST_EXTRA_WEIGHT * scaled)
        )

    def _is_solved(self, r: Array, error: float, sizes: Array | None) -> bool:
        ksp = self._ksp
        if error <= 2 * ksp.rtol or self._norm(r) <= ksp.atol:  # the weights move with x
            return True
        if sizes is None or error > _NEAR_ENOUGH:
            return False
        return bool(self._comm.allreduce((np.abs(r) <= _ROUND_OFF * sizes).all(), op=MPI.LAND))

    def _residual(self, x: Array) -> Array:
        return self._b - self._inner.apply(self._equations.multiply, x)

    def _norm(self, values: Array) -> float:
        return float(np.sqrt(self._comm.allreduce(values @ values)))

    def _convergence_test(
        self, first: float, target: float, inner: PETSc.KSP, iteration: int, error: float
    ) -> int:
        """That of the inner solver, which repeats an iteration's number when it restarts."""
        ksp = self._ksp
        if iteration > self._counted:
            ksp.its += 1
            self._report(error, is_new=True)
        self._counted = iteration
        if error <= target:
            return int(_Reason.CONVERGED_RTOL)
        if not np.isfinite(error) or ksp.its >= ksp.max_it:
            return int(_Reason.DIVERGED_MAX_IT)
        digits = np.log10(first / error)
        self._is_broken_off = self._equations.is_too_slow(
            iteration, digits, np.log10(first / target)
        )
        return int(_Reason.DIVERGED_MAX_IT if self._is_broken_off else _Reason.ITERATING)

    def _report(self, error: float, is_new: bool) -> None:
        """Monitors see the relative residual times ‖b‖."""
        ksp = self._ksp
        ksp.norm = error * self._size_of_b
        if is_new:
            ksp.logConvergenceHistory(ksp.norm)
            ksp.monitor(ksp.its, ksp.norm)


class _WeightedGMRES:
    """PETSc's flexible GMRES for (weights · J) y = weights · r, with vectors like a given one."""

    def __init__(self, like: PETSc.Vec, restart: int) -> None:
        self.size = like.size
        self._weights = like
        self._input = like.duplicate()
        self._output = like.duplicate()
        self._work = like.duplicate()
        self._restart = restart
        self._ksp: PETSc.KSP | None = None

    def apply(self, operation: Callable[[PETSc.Vec, PETSc.Vec], None], values: Array) -> Array:
        """An operation on vectors, applied to an array."""
        self._input.array_w[:] = values
        operation(self._input, self._output)
        return self._output.array_r.copy()

    def solve(
        self,
        equations: _Equations,
        weights: Array,
        r: Array,
        preconditioned_r: Array | None,
        convergence_test: Callable[[PETSc.KSP, int, float], int],
    ) -> Array:
        """y, as it is when a test of the weighted residual stops the iteration."""
        self._weights.array_w[:] = weights
        self._input.array_w[:] = weights * r
        first = None if preconditioned_r is None else preconditioned_r / self._input.norm()
        ksp = self._ksp = self._ksp or self._create()
        shell = ksp.getOperators()[0].getPythonContext()
        shell.prepare(equations, self._weights, self._work, first)
        ksp.setConvergenceTest(convergence_test)
        try:
            ksp.solve(self._input, self._output)
        finally:
            ksp.setConvergenceTest(None)
            shell.release()
        return self._output.array_r.copy()

    def destroy(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()

    def _create(self) -> PETSc.KSP:
        shell = _Shell()
        like = self._weights
        ksp = PETSc.KSP().create(like.comm)
        ksp.setOperators(PETSc.Mat().createPython((like.sizes, like.sizes), shell, comm=like.comm))
        ksp.setType("fgmres")
        ksp.max_it = 2**30  # the test counts
        ksp.setGMRESRestart(self._restart)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(shell)
        return ksp


class _Shell:
    """The Python context of the weighted matrix, and of its preconditioner."""

    def prepare(
        self, equations: _Equations, weights: PETSc.Vec, work: PETSc.Vec, first: Array | None
    ) -> None:
        """`first` is the result of the preconditioner's first application, if that is known."""
        self._equations = equations
        self._weights = weights
        self._work = work
        self._first = first

    def release(self) -> None:
        """Let go of the outer solver, which holds this one."""
        del self._equations

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._equations.multiply(x, y)
        y.pointwiseMult(y, self._weights)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._first is None:
            self._work.pointwiseDivide(x, self._weights)
            self._equations.precondition(self._work, y)
        else:
            y.array_w[:] = self._first
            self._first = None

"""The transposed system of a solve, with that solve's own matrix and preconditioner."""

import numpy as np
from firedrake.petsc import PETSc

from ..solvers.failures import LinearFailure, check_memory
from ..solvers.interleaved import TransposedSolver, interleaved
from ..solvers.matrices import dirichlet_mask, product
from ..solvers.newton import Newton
from ..support.data import Array

_RTOL = 1e-8
_MOST_REFINEMENTS = 4


def solve_transposed(newton: Newton, rhs: Array, guess: Array | None = None) -> Array:
    """Solve Jᵀλ = rhs at the solver's present state, with λ = 0 at Dirichlet nodes.

    The arrays have the shape (fields, own nodes). The solution is refined until the residual with
    Firedrake's own matrix is below 1e-8 of the right side; failing that, it raises StepFailure.
    """
    free = ~dirichlet_mask(newton.bcs, rhs.shape)
    rhs = np.where(free, rhs, 0.0)
    guess = np.where(free, 0.0 if guess is None else guess, 0.0)
    with newton.linearized() as ksp:
        return free * _refine(newton, ksp, rhs, guess)


def _refine(newton: Newton, ksp: PETSc.KSP, rhs: Array, guess: Array) -> Array:
    operator = ksp.getOperators()[0]
    comm = ksp.comm.tompi4py()

    def norm(values: Array) -> float:
        return float(np.sqrt(comm.allreduce(np.vdot(values, values))))

    size = norm(rhs)
    solution = np.zeros_like(rhs)
    residual = rhs
    if size == 0:
        return solution
    if norm(guess) > 0:
        of_guess = rhs - newton.linearization(ksp).times(guess, transposed=True)
        if norm(of_guess) < size:
            solution = guess
            residual = of_guess

    for _ in range(_MOST_REFINEMENTS):
        rtol = _RTOL * size / 2 / max(norm(residual), 1e-300)
        if rtol < 1:
            correction = _correction(ksp, residual, rtol)
            if correction is None:
                break
            solution = solution + correction
        residual = rhs - product(operator, solution, transposed=True)
        if norm(residual) <= _RTOL * size:
            return solution
    name = newton.settings.name
    check_memory(name, ksp.pc)
    reached = norm(residual) / size
    raise LinearFailure(f"the transposed {name} solve failed (relative residual {reached:.2g})")


def _correction(ksp: PETSc.KSP, residual: Array, rtol: float) -> Array | None:
    """J⁻ᵀ times a residual, to a relative tolerance; None if the Krylov solver fails."""
    x, b = ksp.getOperators()[0].createVecs()
    b.array_w[:] = residual.ravel()
    inner = interleaved(ksp)
    if inner:  # it is a whole Krylov solver itself
        inner.transposed_rtol = rtol
        ksp.pc.applyTranspose(b, x)
        converged = np.isfinite(x.norm())
    else:
        transposed = TransposedSolver(ksp).solve(b, x, rtol)
        converged = transposed.getConvergedReason() > 0
        transposed.destroy()
    correction = x.array_r.reshape(residual.shape).copy()
    x.destroy()
    b.destroy()
    return correction if converged else None

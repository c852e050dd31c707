"""Newton's method for one form, by Firedrake's solver, with a check of every result.

For the obstacle this is the semi-smooth Newton method of the paper's section 4: UFL's derivative
of the penalty is its Newton derivative. Two things are added to the solver:

- No stopping rule is trusted. A solve stands only if its true residual is small; see `acceptance`.
- Each update keeps the mass balance to round-off, however inexact the linear solver is.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import stop_annotating
from ufl.algorithms import expand_derivatives

from ..support.conservation import along_interface
from ..support.data import Array
from ..support.errors import StepFailure
from ..support.forms import Assembler, Expr, assembler_of
from ..support.functions import flat
from ..support.internals import fresh_jacobian
from .acceptance import Equation, ErrorBounds, effective_mass
from .failures import LinearFailure, abandon, check_memory, explain
from .matrices import FieldMatrix, NodalMatrix
from .options import Settings
from .variational import Solver

logger = logging.getLogger("tumor_firedrake")

_Reason = PETSc.SNES.ConvergedReason
_MOST_ATTEMPTS = 12  # at one solve, of which each must at least halve the residual


@dataclass(frozen=True)
class Iterations:
    """The Newton iterations of a solve, and the most that any of its Krylov solves took."""

    newton: int = 0
    krylov: int = 0

    def most(self, other: "Iterations") -> "Iterations":
        """The larger of each count."""
        return Iterations(max(self.newton, other.newton), max(self.krylov, other.krylov))


class Residual(NamedTuple):
    """The residual's `values` at a `state`, both with one field after another."""

    state: Array
    values: Array


class Newton:
    """Solves F(z) = 0 from the current value of z. A linear problem takes one linear solve.

    Args:
        F: the residual, in the layout of the settings.
        z: one P1 or Q1 field, or a mixed function of such fields that begins with (u, w).
        settings: the options.
        mass: the lumped masses of this rank's own nodes.
        bcs: Dirichlet conditions.
        appctx: what the preconditioners are told.
        conserved: the fields whose equations, tested with 1 and added up, are a balance law.
        scales: the factors of the fields' equations in the saddle layout.
    """

    def __init__(
        self,
        F: ufl.Form,
        z: fd.Function,
        settings: Settings,
        *,
        mass: Array,
        bcs: Sequence[fd.DirichletBC] = (),
        appctx: Mapping[str, object] | None = None,
        conserved: Sequence[int] = (),
        scales: Sequence[Expr | float] = (1.0, 1.0, 1.0),
    ) -> None:
        self.bcs = list(bcs)
        self._F = F
        self._J = expand_derivatives(fd.derivative(F, z))
        self._z = z
        self._mass = mass
        self._appctx = appctx or {}
        self._conserved = conserved
        self._scales = scales
        self._comm = z.comm
        self._shape = len(z.subfunctions), len(mass)
        self._is_linear = z not in self._J.coefficients()
        self.settings = self._suited(settings)

        self._solver: Solver | None = None
        self._iterations = Iterations()
        self._first_norm = 0.0
        self._residual: Residual | None = None  # the last that SNES has assembled
        self._has_solved = False
        self._has_iterated = False
        self._has_repeated = False
        self._is_lent = False
        self._is_solving = False

    def solve(self) -> Iterations:
        """Leave in z a state whose true residual is small, or raise StepFailure."""
        with self._running() as solver:
            start = self._state()
            total = Iterations()
            previous_norm = np.inf
            for attempt in range(_MOST_ATTEMPTS):
                taken = self._run_snes(solver, again=attempt > 0)
                total = Iterations(total.newton + taken.newton, max(total.krylov, taken.krylov))
                excess, norm = self._judge(solver.snes.ksp, start)
                if excess <= 1:
                    return total
                if not norm < previous_norm / 2:
                    break
                previous_norm = norm
                self._prepare_repeat(solver.snes.ksp, excess)
            raise LinearFailure(
                f"the {self.settings.name} solve failed (it stopped with a residual {excess:.2g} "
                "times as large as is accepted)"
            )

    @contextmanager
    def linearized(self) -> Iterator[PETSc.KSP]:
        """The linear solver, set up for the Jacobian at the present z and coefficients."""
        with self._running() as solver, fresh_jacobian(solver) as operators:
            ksp = solver.snes.ksp
            ksp.setOperators(*operators)
            ksp.pc.setReusePreconditioner(False)
            ksp.setUp()
            yield ksp

    def linearization(self, ksp: PETSc.KSP) -> NodalMatrix:
        """The matrix of the linear solver's latest system."""
        operator, assembled = ksp.getOperators()
        return FieldMatrix(assembled if operator.type == "mffd" else operator, self._shape[0])

    def follow_tolerances(self, settings: Settings) -> None:
        """Go on with settings that differ from the present ones only in their tolerances."""
        self.settings = self._suited(settings)

    def lend(self) -> fd.NonlinearVariationalSolver:
        """Firedrake's solver, which `close` will then leave to whoever holds it."""
        with self._running() as solver:
            self._is_lent = True
            return solver

    def close(self) -> None:
        """Destroy the solver now, on all ranks, unless it was lent on any.

        Left to PETSc's deferred collection, it would leak what its Python contexts hold.
        """
        is_lent = self._comm.allreduce(self._is_lent, op=MPI.LOR)
        if self._solver is not None and not is_lent:
            self._solver.snes.destroy()
        self._solver = None
        self._is_lent = False

    # Running Firedrake's solver

    def _suited(self, settings: Settings) -> Settings:
        if self._is_linear and not any(key.startswith("snes_") for key in settings.changes):
            return self._for_one_linear_solve(settings)
        return settings

    def _for_one_linear_solve(self, settings: Settings) -> Settings:
        return replace(settings, options=settings.options | {"snes_type": "ksponly"})

    @contextmanager
    def _running(self) -> Iterator[Solver]:
        """The solver, built if need be. An error from within PETSc comes out as what it means."""
        try:
            with stop_annotating():
                self._solver = self._solver or self._build()
                yield self._solver
        except StepFailure:
            raise
        except BaseException as error:
            if self._solver is not None:
                abandon(self._solver.snes, error)
            self._solver = None
            self._is_lent = False
            suspects = None if self._has_solved else list(self.settings.given.values())
            meant = explain(error, self.settings.name, suspects)
            raise meant from (meant.__cause__ if meant in (error, error.__cause__) else error)

    def _build(self) -> Solver:
        problem = fd.NonlinearVariationalProblem(self._F, self._z, bcs=self.bcs, J=self._J)
        solver = Solver(problem, self.settings, dict(self._appctx), self._keep_residual)
        snes = solver.snes
        snes.ksp.setPostSolve(self._after_linear_solve)
        has_own_test = "snes_convergence_test" in self.settings.options
        if self.settings.nodal and snes.getType() != "ksponly" and not has_own_test:
            snes.setConvergenceTest(self._convergence_test)
        return solver

    def _run_snes(self, solver: Solver, again: bool) -> Iterations:
        """Run SNES until its own rule stops it. Run `again`, it takes at least one iteration."""
        snes = solver.snes
        name = self.settings.name
        if again:
            if not self._has_repeated and self._comm.rank == 0:
                logger.info(f"The {name} solver stopped short of a solution; iterating further.")
            self._has_repeated = True
            snes.setForceIteration(True)
        self._iterations = Iterations()
        self._residual = None
        self._is_solving = True  # others, who were lent the solver, get no correction
        try:
            solver.solve()
        except fd.ConvergenceError as error:
            check_memory(name, snes.ksp.pc)
            if self._has_iterated:
                solver.refuse_unread()
            reason = str(error).splitlines()[-1].strip()
            is_linear = snes.getConvergedReason() == _Reason.DIVERGED_LINEAR_SOLVE
            failure = LinearFailure if is_linear else StepFailure
            raise failure(f"the {name} solve failed ({reason})") from error
        finally:
            self._is_solving = False
        if self._has_iterated or self._iterations.newton:
            solver.refuse_unread()
        self._has_solved = True
        return self._iterations

    def _convergence_test(
        self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]
    ) -> int:
        """PETSc's default test, but with `snes_atol` on `_error`, and after one iteration."""
        solution_norm, step_norm, norm = norms
        rtol, atol, stol, _ = snes.getTolerances()
        if not np.isfinite(norm):
            return int(_Reason.DIVERGED_FUNCTION_NANORINF)
        if iteration == 0:
            self._first_norm = norm
            return int(_Reason.ITERATING)
        if self._error(snes.ksp, snes.getFunction()[0]) <= atol:
            return int(_Reason.CONVERGED_FNORM_ABS)
        if norm <= rtol * self._first_norm:
            return int(_Reason.CONVERGED_FNORM_RELATIVE)
        if 0 < step_norm <= stol * solution_norm:
            return int(_Reason.CONVERGED_SNORM_RELATIVE)
        return int(_Reason.ITERATING)

    def _error(self, ksp: PETSc.KSP, residual: PETSc.Vec) -> float:
        """max |rᵢ|/mᵢ, which does not shrink with the cells as the plain residual does."""
        nodal = np.abs(residual.array_r.reshape(self._shape) / self._mass)
        return float(self._comm.allreduce(nodal.max(initial=0.0), op=MPI.MAX))

    def _keep_residual(self, state: PETSc.Vec, residual: PETSc.Vec) -> None:
        self._residual = Residual(state.array_r.copy(), residual.array_r.copy())

    # After each linear solve

    def _after_linear_solve(self, ksp: PETSc.KSP, residual: PETSc.Vec, update: PETSc.Vec) -> None:
        krylov = self._krylov_iterations(ksp)
        self._has_iterated |= krylov > 0
        if self._is_solving and ksp.getConvergedReason() > 0:
            so_far = self._iterations
            self._iterations = Iterations(so_far.newton + 1, max(so_far.krylov, krylov))
            self._finish_update(ksp, residual.array_r, update.array.reshape(self._shape))

    def _krylov_iterations(self, ksp: PETSc.KSP) -> int:
        return int(ksp.getIterationNumber())

    def _finish_update(self, ksp: PETSc.KSP, residual: Array, update: Array) -> None:
        """Shift the interface by what the update would leave of the linearized balance law.

        With ℓ = 1 in the conserved equations, the law is ℓ·(r − Jδ) = 0. SNES subtracts δ.
        """
        if not self._conserved:
            return
        law = np.zeros(self._shape)
        equations = self._equations()
        for field in self._conserved:
            law[equations[field].row] = 1 / equations[field].factor
        gradient = self.linearization(ksp).times(law, transposed=True)
        lost = self._comm.allreduce(np.vdot(gradient, update) - np.vdot(law, residual))

        def integral(values: Array) -> float:
            return float(self._comm.allreduce(gradient[0] @ values))

        round_off = 1e-16 * self._comm.allreduce(gradient[0].sum())
        if 0 < round_off < abs(lost) < np.inf:
            u = self._z.subfunctions[0].dat.data_ro - update[0]
            weight, _ = along_interface(u, lost, integral)
            update[0] -= lost / integral(weight) * weight

    # Judging the result

    def _judge(self, ksp: PETSc.KSP, start: Array) -> tuple[float, float]:
        """The error as a multiple of what is accepted, and the norm of the true residual."""
        end = self._state()
        residual = self._residual_at(end)
        bounds = ErrorBounds(residual, start, end, self._equations(), self._comm)
        if not bounds.finite:
            check_memory(self.settings.name, ksp.pc)
            raise StepFailure(f"the {self.settings.name} solve gave a value that is not finite")
        norm = float(np.sqrt(self._comm.allreduce(np.vdot(residual, residual))))
        return self._excess(ksp, bounds, norm), norm

    def _excess(self, ksp: PETSc.KSP, bounds: ErrorBounds, norm: float) -> float:
        """By the upper bound; or by the lower, if the preset's own stopping rule was in force."""
        settings = self.settings
        mass = self._mass
        if self._shape[0] == 1:
            dimension = self._z.function_space().mesh().geometric_dimension
            mass = effective_mass(self._jacobian(ksp), mass, dimension, self._comm)
        is_paper = settings.preset.get("tumor_norm") == "euclidean"
        paper_rule = is_paper and norm <= settings.preset["snes_atol"]
        excess = bounds.upper(mass, lambda: self._jacobian(ksp), paper_rule)
        if excess > 1 and not settings.changes:
            return bounds.lower(self._jacobian(ksp))
        return excess

    def _jacobian(self, ksp: PETSc.KSP) -> NodalMatrix:
        """The solver's own; or a new one, if a user's options may have lagged or replaced that."""
        if not self.settings.changes:
            return self.linearization(ksp)
        assembled = fd.assemble(self._J, bcs=self.bcs, mat_type="aij")
        return FieldMatrix(assembled.petscmat, self._shape[0])

    def _prepare_repeat(self, ksp: PETSc.KSP, excess: float) -> None:
        """Called before SNES runs again, after an error of `excess` times the accepted one."""

    def _residual_at(self, state: Array) -> Array:
        known = self._residual
        is_current = known is not None and np.array_equal(known.state, state.ravel())
        if self._comm.allreduce(is_current, op=MPI.LAND):
            assert known is not None
            return known.values.reshape(self._shape)
        return self._evaluate_residual().reshape(self._shape)

    def _evaluate_residual(self) -> Array:
        return flat(self._assembler())

    @cached_property
    def _assembler(self) -> Assembler:
        return assembler_of(self._F, self.bcs)

    def _state(self) -> Array:
        return flat(self._z).reshape(self._shape)

    def _equations(self) -> list[Equation]:
        """That of each field. The saddle layout swaps the first two and scales all."""
        fields = range(self._shape[0])
        if self.settings.layout == "standard" or len(fields) == 1:
            return [Equation(field, 1.0) for field in fields]
        return [Equation((1, 0, 2)[field], float(self._scales[field])) for field in fields]

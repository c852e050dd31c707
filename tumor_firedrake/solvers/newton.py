"""Newton's method for one form: checked solves, the balance laws, and the transposed system."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import stop_annotating
from ufl.algorithms import expand_derivatives

from ..support.data import Array
from ..support.errors import StepFailure as StepFailure
from .acceptance import Verdict, steady_mass
from .assembly import InterleavedMatrix, held_nodes, product
from .balance import interface_shift
from .failures import LinearFailure as LinearFailure
from .failures import abandon, check_memory, explain
from .interleaved import interleaved
from .options import Settings
from .presets import Options
from .transposed import solve_transposed
from .variational import Problem, Solver

logger = logging.getLogger("tumor_firedrake")

_Reason = PETSc.SNES.ConvergedReason
_MOST_SOLVES = 12  # for one step, of which each must at least halve the residual
_MOST_UNASSEMBLED = 7  # linear solves in a row whose residual is the matrix's, not the form's


@dataclass(frozen=True)
class Counts:
    """The most iterations that any one solve took."""

    newton: int = 0
    krylov: int = 0

    def __or__(self, other: "Counts") -> "Counts":
        return Counts(max(self.newton, other.newton), max(self.krylov, other.krylov))


class Newton:
    """Solves F(z) = 0 from the current value of z. A linear problem takes one linear solve.

    Args:
        F: the residual, in the layout of the settings.
        z: one P1 or Q1 field, or the mixed (u, w) or (u, w, σ).
        settings: the options.
        mass: the lumped masses of this rank's own nodes.
        bcs: Dirichlet conditions, for a lone field.
        appctx: what the preconditioners are told.
        conserved: the blocks of the standard layout whose sum, tested with 1, is a balance law.
        scales: the factors of those blocks in the saddle layout.
    """

    def __init__(
        self,
        F: ufl.Form,
        z: fd.Function,
        settings: Settings,
        *,
        mass: Array,
        bcs: Sequence[fd.DirichletBC] = (),
        appctx: dict[str, Any] | None = None,
        conserved: Sequence[int] = (),
        scales: Sequence[Any] | None = None,
    ) -> None:
        self._F, self._z, self._mass, self._bcs, self._appctx = F, z, mass, list(bcs), appctx
        self._comm, self._shape = z.comm, (len(z.subfunctions), len(mass))
        self._conserved, self._scales = conserved, scales or (1.0, 1.0, 1.0)
        self.extrapolates = settings.extrapolates
        self._J = expand_derivatives(fd.derivative(F, z))
        as_preset = not any(key.startswith("snes_") for key in settings.changes)
        self._linear = z not in self._J.coefficients()
        if self._linear and as_preset:
            once: Options = {"snes_type": "ksponly"}
            once |= {} if "interleaved_forcing" in settings.given else {"interleaved_forcing": 0}
            settings = replace(settings, options=settings.options | once)
        self._settings, self._name = settings, settings.name
        self._counts, self._first_norm, self._last = Counts(), 0.0, (np.empty(0), np.empty(0))
        self._has_solved = self._has_iterated = self._has_repeated = self._lent = False
        self._solving, self._unassembled = False, _MOST_UNASSEMBLED
        self._solver: Solver | None = None

    def solve(self) -> Counts:
        """Leave in z a state whose true residual is small, or raise StepFailure."""
        with self._running() as solver:
            start, total, previous = self._values(), Counts(), np.inf
            for attempt in range(_MOST_SOLVES):
                self._iterate(solver, again=attempt > 0)
                total = Counts(total.newton + self._counts.newton, (total | self._counts).krylov)
                excess, norm = self._judge(solver, start)
                if excess <= 1:
                    return total
                if not norm < previous / 2:
                    break
                previous, self._unassembled = norm, _MOST_UNASSEMBLED
                if inner := interleaved(solver.snes.ksp):
                    inner.target /= min(3 * excess, 1e3)
            raise LinearFailure(
                f"the {self._name} solve failed (it stopped with a residual {excess:.2g} times "
                "as large as is accepted)"
            )

    def solve_transposed(self, rhs: Array, guess: Array | None = None) -> Array:
        """Solve Jᵀλ = rhs at the present z and coefficients, with λ = 0 at Dirichlet nodes.

        The arrays have the shape (fields, own nodes). Raises StepFailure unless the true
        relative residual comes below 1e-8.
        """
        free = np.ones(self._shape, dtype=bool)
        free[:, held_nodes(self._bcs, len(self._mass))] = False
        rhs, guess = np.where(free, rhs, 0.0), np.where(free, 0.0 if guess is None else guess, 0.0)
        with self._running() as solver, solver.linearized() as ksp:
            return free * solve_transposed(self._name, ksp, rhs, guess)

    def lend(self) -> fd.NonlinearVariationalSolver:
        """Firedrake's solver, which `close` will then leave to whoever holds it."""
        with self._running() as solver:
            self._lent = True
            return solver

    def close(self) -> None:
        """Destroy the solver now, on all ranks, unless it was lent on any.

        Left to PETSc's deferred collection, it would leak what its Python contexts hold.
        """
        solver, self._solver = self._solver, None
        if not self._comm.allreduce(self._lent, op=MPI.LOR) and solver is not None:
            solver.snes.destroy()
        self._lent = False
        vars(self).pop("_own_matrix", None)

    @contextmanager
    def _running(self) -> Iterator[Solver]:
        try:
            with stop_annotating():
                self._solver = self._solver or self._build()
                yield self._solver
        except StepFailure:
            raise
        except BaseException as error:
            if self._solver is not None:
                abandon(self._solver.snes, error)
            self._solver, self._lent = None, False
            vars(self).pop("_own_matrix", None)
            suspects = None if self._has_solved else list(self._settings.given.values())
            meant = explain(error, self._name, suspects)
            raise meant from (meant.__cause__ if meant in (error, error.__cause__) else error)

    def _build(self) -> Solver:
        settings = self._settings
        problem = Problem(self._F, self._z, bcs=self._bcs, J=self._J)
        appctx = dict(self._appctx or {})
        solver = Solver(problem, settings, appctx=appctx, post_function_callback=self._remember)
        snes = solver.snes
        snes.ksp.setPostSolve(self._after_linear_solve)
        tests = snes.getType() != "ksponly" and "snes_convergence_test" not in settings.options
        if settings.nodal and tests:
            snes.setConvergenceTest(self._test)
        return solver

    def _iterate(self, solver: Solver, again: bool) -> None:
        """Run SNES until its own rule stops it. Run `again`, it takes at least one iteration."""
        snes, self._counts = solver.snes, Counts()
        if again and not self._has_repeated and self._comm.rank == 0:
            logger.info(f"The {self._name} solver stopped short of a solution; iterating further.")
        self._has_repeated |= again
        if again:
            snes.setForceIteration(True)
        self._last = np.empty(0), np.empty(0)
        self._solving = True  # others, who were lent the solver, get no correction
        try:
            solver.solve()
        except fd.ConvergenceError as error:
            check_memory(self._name, snes.ksp.pc)
            if self._has_iterated:
                solver.refuse_unread()
            reason = str(error).splitlines()[-1].strip()
            linear = snes.getConvergedReason() == _Reason.DIVERGED_LINEAR_SOLVE
            kind = LinearFailure if linear else StepFailure
            raise kind(f"the {self._name} solve failed ({reason})") from error
        finally:
            self._solving = False
        if self._has_iterated or self._counts.newton:
            solver.refuse_unread()
        self._has_solved = True

    def _judge(self, solver: Solver, start: Array) -> tuple[float, float]:
        """The true residual over what is accepted, and its norm."""
        settings, end = self._settings, self._values()
        at, residual = self._last
        if self._comm.allreduce(not np.array_equal(at, end.ravel()), op=MPI.LOR):
            parts = self._assembler.assemble().subfunctions
            residual = np.concatenate([part.dat.data_ro for part in parts])
        verdict = Verdict(residual.reshape(self._shape), start, end, self._rows(), self._comm)
        if not verdict.finite:
            check_memory(self._name, solver.snes.ksp.pc)
            raise StepFailure(f"the {self._name} solve gave a value that is not finite")
        norm = float(np.sqrt(self._comm.allreduce(residual @ residual)))

        inner, mass = interleaved(solver.snes.ksp), self._mass
        if inner and not settings.changes:
            return verdict.plausibly(inner.matrix, settings.preset["snes_atol"]), norm
        if len(end) == 1:
            mass = steady_mass(
                self._matrix(), mass, self._z.function_space().mesh().geometric_dimension
            )
        paper = settings.preset.get("tumor_norm") == "euclidean"
        excess = verdict.surely(mass, self._matrix, paper and norm <= settings.preset["snes_atol"])
        if excess > 1 and not settings.changes:
            excess = verdict.plausibly(self._matrix())
        return excess, norm

    def _matrix(self) -> InterleavedMatrix:
        """The Jacobian at the present state, which no option can lag or replace."""
        self._own_matrix.update()
        return self._own_matrix

    @cached_property
    def _assembler(self) -> Any:
        return get_assembler(self._F, bcs=self._bcs)

    @cached_property
    def _own_matrix(self) -> InterleavedMatrix:
        return InterleavedMatrix(self._J, self._bcs)

    def _values(self) -> Array:
        return np.array([part.dat.data_ro for part in self._z.subfunctions])

    def _rows(self) -> list[tuple[int, float]]:
        """Where each block of the standard layout stands in the residual, and its factor."""
        fields = range(self._shape[0])
        if self._settings.layout == "standard" or len(fields) == 1:
            return [(i, 1.0) for i in fields]
        return [((1, 0, 2)[i], float(self._scales[i])) for i in fields]

    def _remember(self, state: PETSc.Vec, residual: PETSc.Vec) -> None:
        self._last = state.array_r.copy(), residual.array_r.copy()

    def _after_linear_solve(self, ksp: PETSc.KSP, residual: PETSc.Vec, update: PETSc.Vec) -> None:
        inner = interleaved(ksp)
        krylov = inner.iterations if inner else ksp.getIterationNumber()
        self._has_iterated |= krylov > 0
        if not self._solving or ksp.getConvergedReason() <= 0:
            return
        self._counts = Counts(self._counts.newton + 1, max(self._counts.krylov, krylov))
        if self._conserved:
            self._keep_balance(ksp, residual, update)
        if inner and self._linear and not self._settings.changes:
            self._unassembled = (self._unassembled + 1) % (_MOST_UNASSEMBLED + 1)
            if self._unassembled:
                step = update.array_r.reshape(self._shape)
                left = residual.array_r - inner.matrix.times(step).ravel()
                self._last = (self._values() - step).ravel(), left

    def _keep_balance(self, ksp: PETSc.KSP, residual: PETSc.Vec, update: PETSc.Vec) -> None:
        """Shift the interface by what the update would leave of the linearized balance law."""
        inner = interleaved(ksp)
        law, rows = np.zeros(self._shape), self._rows()
        for row, factor in (rows[i] for i in self._conserved):
            law[row] = 1 / factor
        if inner:
            slope = inner.matrix.times(law, transposed=True)
        else:
            operator, assembled = ksp.getOperators()
            slope = product(assembled if operator.type == "mffd" else operator, law, True)
        step = update.array.reshape(self._shape)  # which SNES subtracts
        left = self._comm.allreduce(np.vdot(law, residual.array_r) - np.vdot(slope, step))
        u = self._z.subfunctions[0].dat.data_ro - step[0]
        step[0] -= interface_shift(u, slope[0], -left, self._comm)

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """Test the estimated error if there is one, and else the residual over the nodal mass."""
        solution_norm, step_norm, norm = norms
        rtol, atol, stol, _ = snes.getTolerances()
        if not np.isfinite(norm):
            return int(_Reason.DIVERGED_FUNCTION_NANORINF)
        if iteration == 0:
            self._first_norm = norm
            return int(_Reason.ITERATING)
        residual, inner = snes.getFunction()[0], interleaved(snes.ksp)
        if inner:
            error = inner.error(residual)
        else:
            nodal = np.abs(residual.array_r.reshape(self._shape) / self._mass)
            error = self._comm.allreduce(nodal.max(initial=0.0), op=MPI.MAX)
        if error <= atol:
            return int(_Reason.CONVERGED_FNORM_ABS)
        if norm <= rtol * self._first_norm:
            return int(_Reason.CONVERGED_FNORM_RELATIVE)
        if 0 < step_norm <= stol * solution_norm:
            return int(_Reason.CONVERGED_SNORM_RELATIVE)
        return int(_Reason.ITERATING)

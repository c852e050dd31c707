"""Inexact Newton: the variant of Newton's method for the `auto` preset.

Its linear solver, `InterleavedPC`, holds the matrix and can estimate the error of a state. So
Newton's method stops on that estimate, and the true residual has only to bear it out.
"""

from collections.abc import Callable
from dataclasses import replace

import firedrake as fd
from firedrake.petsc import PETSc

from ..support.data import Array
from ..support.plain import accelerated_by
from .acceptance import ErrorBounds
from .interleaved import InterleavedPC, interleaved
from .matrices import NodalMatrix
from .newton import Newton, Residual
from .options import Settings
from .presets import AUTO_ERROR
from .variational import Solver

_ASSEMBLE_EVERY = 8  # solves of a linear problem; between them its residual is the matrix's


class InexactNewton(Newton):
    """`Newton`, for settings whose preconditioner is `InterleavedPC`."""

    _solves_since_assembly = _ASSEMBLE_EVERY - 1

    def linearization(self, ksp: PETSc.KSP) -> NodalMatrix:
        return _inner(ksp).matrix

    def follow_tolerances(self, settings: Settings) -> None:
        before = self.settings.options
        super().follow_tolerances(settings)
        after = self.settings.options
        if self._solver is None or after == before:
            return
        inner = interleaved(self._solver.snes.ksp)
        if inner is None:  # it has yet to read its options
            self.close()
            return
        if after.get("snes_atol") != before.get("snes_atol"):
            self._solver.snes.setTolerances(atol=after["snes_atol"])
        if after.get("interleaved_error") != before.get("interleaved_error"):
            inner.tolerance = after["interleaved_error"]

    def _build(self) -> Solver:
        self._has_sought_residual = False
        self._quick_residual: Callable[[], Array] | None = None
        return super()._build()

    def _evaluate_residual(self) -> Array:
        return (self._quick_residual or super()._evaluate_residual)()

    def _for_one_linear_solve(self, settings: Settings) -> Settings:
        """The settings for a linear problem, where no later iteration corrects a loose solve.

        The forcing term is 0. If `time.leeway` has raised Newton's tolerance above `AUTO_ERROR`,
        the linear solve stops at that tolerance. The user's own options take precedence.
        """
        own = {"interleaved_forcing": 0.0}
        allowed = settings.preset.get("snes_atol", 0.0)
        if allowed > AUTO_ERROR and not settings.changes:
            own["interleaved_error"] = allowed
        own = {key: value for key, value in own.items() if key not in settings.given}
        settings = replace(settings, options=settings.options | own)
        return super()._for_one_linear_solve(settings)

    def _error(self, ksp: PETSc.KSP, residual: PETSc.Vec) -> float:
        if not _inner(ksp).initialized:  # a user's SNES may never use its linear solver
            return super()._error(ksp, residual)
        return _inner(ksp).error(residual)

    def _krylov_iterations(self, ksp: PETSc.KSP) -> int:
        return _inner(ksp).iterations

    def _finish_update(self, ksp: PETSc.KSP, residual: Array, update: Array) -> None:
        """For a linear problem, also note the new residual r − Jδ, to spare its assembly."""
        super()._finish_update(ksp, residual, update)
        if not (self._has_sought_residual or self.settings.changes):
            self._has_sought_residual = True
            self._quick_residual = residual_of(self._solver, self.linearization(ksp))
        if self._is_linear and not self.settings.changes:
            self._solves_since_assembly = (self._solves_since_assembly + 1) % _ASSEMBLE_EVERY
            if self._solves_since_assembly:
                remaining = residual - self.linearization(ksp).times(update).ravel()
                self._residual = Residual((self._state() - update).ravel(), remaining)

    def _excess(self, ksp: PETSc.KSP, bounds: ErrorBounds, norm: float) -> float:
        if self.settings.changes:
            return super()._excess(ksp, bounds, norm)
        return bounds.lower(self.linearization(ksp), self.settings.preset["snes_atol"])

    def _prepare_repeat(self, ksp: PETSc.KSP, excess: float) -> None:
        """Aim at a smaller error, and assemble the next residual."""
        self._solves_since_assembly = _ASSEMBLE_EVERY - 1
        if _inner(ksp).initialized:
            _inner(ksp).tolerance /= min(3 * excess, 1e3)


@accelerated_by("residual")
def residual_of(
    solver: fd.NonlinearVariationalSolver, matrix: NodalMatrix
) -> Callable[[], Array] | None:
    """A function that gives a solver's residual sooner than assembly does, if one is known."""
    return None


def _inner(ksp: PETSc.KSP) -> InterleavedPC:
    return ksp.pc.getPythonContext()

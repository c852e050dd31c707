"""Inexact Newton: the variant of Newton's method for the `auto` preset.

Its linear solver, `InterleavedPC`, holds the matrix and can estimate the error of a state. So
Newton's method stops on that estimate, and the true residual has only to bear it out.
"""

from dataclasses import replace

from firedrake.petsc import PETSc

from ..support.data import Array
from .acceptance import ErrorBounds
from .interleaved import InterleavedPC
from .matrices import NodalMatrix
from .newton import Newton, Residual
from .options import Settings

_ASSEMBLE_EVERY = 8  # solves of a linear problem; between them its residual is the matrix's


class InexactNewton(Newton):
    """`Newton`, for settings whose preconditioner is `InterleavedPC`."""

    _solves_since_assembly = _ASSEMBLE_EVERY - 1

    def linearization(self, ksp: PETSc.KSP) -> NodalMatrix:
        return _inner(ksp).matrix

    def _for_one_linear_solve(self, settings: Settings) -> Settings:
        """No later iteration would correct a loose solve."""
        if "interleaved_forcing" not in settings.given:
            settings = replace(settings, options=settings.options | {"interleaved_forcing": 0})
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


def _inner(ksp: PETSc.KSP) -> InterleavedPC:
    return ksp.pc.getPythonContext()

"""Which solvers take the next step."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..solvers.newton import Counts
from ..solvers.options import database

UserOptions = Mapping[str, Any] | None

# The block ILU iterations at which the robust solver becomes the cheaper one, by dimension.
_BREAK_EVEN = {2: 45, 3: 200}
_BREAK_EVEN_ADAPTIVE = 100  # at least, since each new τ spoils a kept factorization


@dataclass(frozen=True)
class Method:
    """The presets of the phase solver and of the others, and the user's options by solver."""

    phase: str
    others: str
    options: Mapping[str, UserOptions] = field(default_factory=dict)
    continuation: bool = False  # whether the obstacle's penalty is lowered level by level
    precise: bool = False  # for a run whose small differences count, as a gradient's do
    error: float = 0.0  # what a solve may leave, if that is more than its preset's own

    def choice(self, solver: str) -> tuple[str, UserOptions]:
        return self.phase if solver == "phase" else self.others, self.options.get(solver)

    def for_adjoint(self) -> "Method":
        """The paper's preconditioners have no transposes, and its layout is another."""
        own_layout = "tumor_layout" in (self.options.get("phase") or {})
        if self.phase == "paper":
            return Method("auto", "auto")
        return RESCUE if own_layout else self


RESCUE = Method("robust", "robust", continuation=True)


class Strategy:
    """Keeps to the user's preset, except that `auto` moves between a cheap and a robust solver.

    The choice rests on iteration counts and never on a clock, so that a run can be repeated.
    """

    def __init__(self, chosen: Method, dimension: int, adaptive: bool) -> None:
        self._chosen = chosen
        self.error = chosen.error
        self._limit = max(_BREAK_EVEN[dimension], _BREAK_EVEN_ADAPTIVE * adaptive)
        self._switches = chosen.phase == "auto" and not (
            chosen.options["phase"] or database("phase_")
        )
        self.robust_above = math.inf  # the robust solver stays on until τ falls below this

    def method(self, *, continuation: bool = False) -> Method:
        robust = self._switches and self.robust_above < math.inf
        phase = "robust" if robust else self._chosen.phase
        return replace(self._chosen, phase=phase, continuation=continuation, error=self.error)

    def tighten(self, error: float) -> None:
        """Let solves leave about an error at most. Each change costs a new solver, so is large."""
        if error < self.error / 2:
            self.error = error / 2

    def failed(self, tau: float) -> None:
        if self._switches:
            self.robust_above = min(self.robust_above, tau / 4)

    def review(self, tau: float, counts: Counts) -> str | None:
        """Choose after a step; returns a note if the choice has changed."""
        if tau < self.robust_above < math.inf:
            self.robust_above = math.inf
            return "the steps are short again; going back to block ILU."
        if self._switches and self.robust_above == math.inf and counts.krylov > self._limit:
            self.robust_above = tau / 4
            return f"block ILU took {counts.krylov} iterations; switching to the robust solver."
        return None

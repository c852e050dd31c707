"""Which solvers take the next step."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ..solvers.newton import Iterations
from ..solvers.options import UserOptions, database

# The block ILU iterations at which the robust solver becomes the cheaper one, by dimension.
_BREAK_EVEN = {2: 45, 3: 400}
_BREAK_EVEN_ADAPTIVE = 100  # at least, since each new τ spoils a kept factorization


@dataclass(frozen=True)
class SolverChoice:
    """How the subproblems of one step are to be solved.

    Attributes:
        phase, scalars: the preset of the phase field's solver, and that of the others.
        options: the user's, by the solver's name.
        continuation: whether the obstacle's penalty is lowered step by step.
        for_gradient: whether small differences between runs count, as they do for a gradient.
        tolerance: the error that a solve may leave, if that is more than its preset's own.
    """

    phase: str
    scalars: str
    options: Mapping[str, UserOptions | None] = field(default_factory=dict)
    continuation: bool = False
    for_gradient: bool = False
    tolerance: float = 0.0

    def preset_of(self, solver: str) -> str:
        """The preset of a solver, given by its name."""
        return self.phase if solver == "phase" else self.scalars

    @property
    def is_fallback(self) -> bool:
        """Whether it does without the user's options, which may be why a step has failed."""
        return self.scalars == "robust"


FALLBACK = SolverChoice("robust", "robust", continuation=True)


class SolverStrategy:
    """Keeps to the user's preset, except that `auto` moves between a cheap and a robust solver.

    The choice rests on iteration counts and never on a clock, so that a run can be repeated.

    Attributes:
        robust_above: the robust solver stays on until τ falls below this. It is infinite while off.
    """

    def __init__(self, given: SolverChoice, dimension: int, adaptive: bool) -> None:
        self._tolerance = given.tolerance
        self.robust_above = math.inf
        self._given = given
        self._most_iterations = max(_BREAK_EVEN[dimension], _BREAK_EVEN_ADAPTIVE if adaptive else 0)
        has_own_options = bool(given.options["phase"] or database("phase_"))
        self._may_switch = given.phase == "auto" and not has_own_options

    def choice(self, *, continuation: bool = False) -> SolverChoice:
        """That for the next step."""
        robust = self._may_switch and self.robust_above < math.inf
        phase = "robust" if robust else self._given.phase
        return replace(
            self._given, phase=phase, continuation=continuation, tolerance=self._tolerance
        )

    def scale_tolerance(self, factor: float) -> None:
        """Let the solves' error follow a factor on the steps' tolerance, in powers of two."""
        self._tolerance = self._given.tolerance * 2.0 ** math.floor(math.log2(factor))

    def note_failure(self, tau: float) -> None:
        """The Krylov solver has failed in a step τ."""
        if self._may_switch:
            self.robust_above = min(self.robust_above, tau / 4)

    def review(self, tau: float, iterations: Iterations) -> str | None:
        """Choose anew after a step τ. Returns a sentence if the choice has changed."""
        if tau < self.robust_above < math.inf:
            self.robust_above = math.inf
            return "the steps are short again; going back to block ILU."
        is_slow = iterations.krylov > self._most_iterations
        if self._may_switch and self.robust_above == math.inf and is_slow:
            self.robust_above = tau / 4
            return f"block ILU took {iterations.krylov} iterations; switching to the robust solver."
        return None

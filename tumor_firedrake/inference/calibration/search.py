"""L-BFGS-B in the parameters' logarithms, which steps back from a run that fails."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from ...support.data import Array
from ...support.errors import StepFailure

_FIRST_REACH = math.log(10)
_LEAST_REACH = 1e-3
_NEGLIGIBLE = 1e-8  # a misfit that needs no improving


@dataclass(frozen=True, eq=False)
class Trial:
    values: Array
    misfit: float
    gradient: Array


class Search:
    """Minimizes within a box about the best values so far, which a failure halves.

    L-BFGS-B cannot be told that a point has no value, so it starts afresh in each new box.
    Making a search evaluates the start, and raises StepFailure if that fails. `watch` gets the
    best trial after each evaluation.
    """

    def __init__(
        self,
        function: Callable[[Array], tuple[float, Array]],
        start: Array,
        ranges: Array,
        report: Callable[[str], None],
        watch: Callable[[Trial], object] = id,
    ) -> None:
        self._function, self._ranges, self._report = function, ranges.T, report
        self.first = self.best = Trial(start, *function(start))
        self.iterations, self.evaluations, self.failures = 0, 1, 0
        self._attempted, self._watch = start, watch

    def run(self, max_iterations: int) -> str | None:
        """Search. Returns None on convergence, and otherwise why it stopped."""
        reach = _FIRST_REACH
        self._watch(self.best)
        while self.iterations < max_iterations:
            here, whole = np.log(self.best.values), np.log(self._ranges)
            box = np.clip([here - reach, here + reach], *whole)
            options = {"maxiter": max_iterations - self.iterations, "ftol": 1e-8, "gtol": 1e-6}
            try:
                result = minimize(
                    self._scaled,
                    here,
                    jac=True,
                    method="L-BFGS-B",
                    bounds=Bounds(*box),
                    callback=self._count,
                    options=options | {"maxls": 10},
                )
            except StepFailure as failure:
                self.failures += 1
                reach = min(reach, np.abs(np.log(self._attempted / self.best.values)).max()) / 2
                if reach < _LEAST_REACH:
                    return f"the runs fail just beyond these values: {failure}"
                self._report(f"A run failed, so the search takes a shorter step: {failure}.")
                continue
            if (np.isclose(result.x, box, rtol=0, atol=1e-9) & (box != whole)).any():
                reach *= 1.5
            elif result.success:
                return None
            elif self.iterations < max_iterations:
                return "no step along the gradient lowers the misfit"
        return f"it reached the limit of {max_iterations} iterations"

    def _scaled(self, logarithms: Array) -> tuple[float, Array]:
        trial = self.best
        if not np.array_equal(logarithms, np.log(trial.values)):
            self._attempted = values = np.clip(np.exp(logarithms), *self._ranges)
            self.evaluations += 1
            trial = Trial(values, *self._function(values))
            if trial.misfit < self.best.misfit:
                self.best = trial
            self._watch(self.best)
        scale = max(self.first.misfit, _NEGLIGIBLE)
        return trial.misfit / scale, trial.gradient * trial.values / scale

    def _count(self, logarithms: Array) -> None:
        self.iterations += 1
        values = ", ".join(f"{value:.5g}" for value in self.best.values)
        self._report(f"Iteration {self.iterations}: misfit {self.best.misfit:.4e} at {values}")

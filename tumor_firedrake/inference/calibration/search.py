"""Minimizing a misfit over positive parameters, where some evaluations may fail."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from time import monotonic

import numpy as np
from scipy.optimize import Bounds, minimize
from tqdm import tqdm

from ...support.data import Array
from ...support.errors import StepFailure

_FIRST_RADIUS = math.log(10)  # of the trust region, in log θ
_LEAST_RADIUS = 1e-3
_NEGLIGIBLE = 1e-8  # a misfit that needs no improving


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The parameters θ, with the misfit Φ(θ) and its gradient dΦ/dθ."""

    values: Array
    misfit: float
    gradient: Array


class Search:
    """The quasi-Newton method L-BFGS-B, restarted within a trust region when a run fails.

    It works in x = log θ, so that the parameters stay positive and their units do not matter:

        minimize Φ(eˣ) / Φ(θ₀)   subject to   |x − x_best|∞ ≤ Δ  and the bounds on θ.

    L-BFGS-B cannot be told that a point has no value, so it starts afresh in each new region.
    After a failure the radius Δ is half the distance to the point that failed. It grows by half
    if the minimum lies on the region's edge.

    Making a search evaluates the start θ₀, and raises StepFailure if that fails.

    Args:
        function: gives Φ and dΦ/dθ, or raises StepFailure.
        ranges: a row of the lower and the upper bound for each parameter.
        report: gets a line on each iteration and each failure.
        callback: gets the best evaluation so far, at the start and after each further one.

    Attributes:
        first: the evaluation of the start.
        best: that with the least misfit so far.
    """

    def __init__(
        self,
        function: Callable[[Array], tuple[float, Array]],
        start: Array,
        ranges: Array,
        report: Callable[[str], None],
        callback: Callable[[Evaluation], None] = lambda best: None,
    ) -> None:
        self._function = function
        self._bounds = ranges.T
        self._report = report
        self._callback = callback
        self._attempted = start
        self._started = monotonic()
        self.first = Evaluation(start, *function(start))
        self.best = self.first
        self.iterations = 0
        self.evaluations = 1
        self.failures = 0

    def run(self, max_iterations: int) -> str | None:
        """Search. Returns None on convergence, and otherwise why it stopped."""
        radius = _FIRST_RADIUS
        bounds = np.log(self._bounds)
        self._callback(self.best)
        while self.iterations < max_iterations:
            centre = np.log(self.best.values)
            region = np.clip([centre - radius, centre + radius], *bounds)
            remaining = max_iterations - self.iterations
            try:
                result = minimize(
                    self._scaled_misfit,
                    centre,
                    jac=True,
                    method="L-BFGS-B",
                    bounds=Bounds(*region),
                    callback=partial(self._count_iteration, max_iterations),
                    options={"maxiter": remaining, "ftol": 1e-8, "gtol": 1e-6, "maxls": 10},
                )
            except StepFailure as failure:
                self.failures += 1
                distance = np.abs(np.log(self._attempted / self.best.values)).max()
                radius = min(radius, distance) / 2
                if radius < _LEAST_RADIUS:
                    return f"the runs fail just beyond these values: {failure}"
                self._report(f"A run failed, so the search takes a shorter step: {failure}.")
                continue
            on_edge = np.isclose(result.x, region, rtol=0, atol=1e-9) & (region != bounds)
            if on_edge.any():
                radius *= 1.5
            elif result.success:
                return None
            elif self.iterations < max_iterations:
                return "no step along the gradient lowers the misfit"
        return f"it reached the limit of {max_iterations} iterations"

    def _scaled_misfit(self, logarithms: Array) -> tuple[float, Array]:
        """Φ(eˣ)/Φ(θ₀) and its gradient in x. A restart at the best values costs no run."""
        evaluation = self.best
        if not np.array_equal(logarithms, np.log(evaluation.values)):
            values = np.clip(np.exp(logarithms), *self._bounds)
            self._attempted = values
            self.evaluations += 1
            evaluation = Evaluation(values, *self._function(values))
            if evaluation.misfit < self.best.misfit:
                self.best = evaluation
            self._callback(self.best)
        scale = max(self.first.misfit, _NEGLIGIBLE)
        return evaluation.misfit / scale, evaluation.gradient * evaluation.values / scale

    def _count_iteration(self, max_iterations: int, logarithms: Array) -> None:
        self.iterations += 1
        values = ", ".join(f"{value:.5g}" for value in self.best.values)
        elapsed = tqdm.format_interval(monotonic() - self._started)
        self._report(
            f"Iteration {self.iterations} of at most {max_iterations}, after {elapsed}: "
            f"misfit {self.best.misfit:.4e} at {values}"
        )

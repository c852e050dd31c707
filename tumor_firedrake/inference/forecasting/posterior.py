"""The most likely rates, and a normal distribution about them.

The maximum a posteriori estimate of the rates' logarithms x minimizes

    cost(x) = |r(x)|² − 2 log p(x),

with the residuals r of `likelihood` and the density p of `prior`. The Laplace approximation then
takes the posterior to be normal, with the curvature that the cost has there.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...support.data import Array
from ...support.errors import StepFailure
from ..differences import backward_jacobian
from .intervals import IntervalRuns
from .likelihood import Likelihood, Noise
from .prior import SPEED, Prior
from .rates import Rates
from .series import Series

_MAX_ITERATIONS = 8
_DIFFERENCE_STEP = 0.05  # in x
_TOLERANCE = 0.03  # on the step in x
_SLIGHT_STEP = 0.05  # in standard deviations of the posterior
_NOISE_PRIOR_WEIGHT = 4.0  # the number of intervals that the expected noise counts for


@dataclass(frozen=True, eq=False)
class Posterior:
    """The normal distribution of the rates' logarithms, given the scans.

    Attributes:
        names: of the rates, in the order of the arrays.
        mean: the maximum a posteriori estimate.
        covariance: that of the Laplace approximation.
        noise: as estimated at the mean.
        trend: the relative change of the speed over the scans that the model leaves out.
        ends: u at the end of each interval, with the mean's rates.
        converged: whether the iteration met its test.
    """

    names: list[str]
    mean: Array
    covariance: Array
    noise: Noise
    trend: float
    ends: list[Array]
    converged: bool

    @property
    def rates(self) -> dict[str, float]:
        """The most likely rates by name."""
        return dict(zip(self.names, np.exp(self.mean).tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class _Iterate:
    """The logarithms x, with the ends of the runs, the residuals and the cost that they give."""

    x: Array
    ends: list[Array]
    residuals: Array
    cost: float


class GaussNewton:
    """The damped Gauss–Newton method for the posterior, given the first `count` scans.

    With J = ∂r/∂x by differences, and the prior's local variances W, each step d solves

        (JᵀJ + W⁻¹) d = −(Jᵀr + W⁻¹(x − μ)).

    It changes no rate by more than a factor of e, and is cut back until the cost falls. The noise
    is estimated at the start and held, so that the costs of all iterates compare. Only if no rates
    explain the radii does a last descent let the speed drift.

    Tissues' factors are fitted first, by radii and outlines, and then the other rates by the radii
    alone. Outlines would bias those: the model's errors of shape are least if nothing moves.

    Making one runs the `guess` of x, and raises StepFailure if that fails. `report` gets the rates
    and the cost at the start and after each iteration.
    """

    def __init__(
        self,
        runs: IntervalRuns,
        series: Series,
        rates: Rates,
        prior: Prior,
        guess: Array,
        count: int,
        report: Callable[[Mapping[str, float], float], None],
    ) -> None:
        self._runs = runs
        self._rates = rates
        self._prior = prior
        self._report = report
        self._is_tissue = np.array([name.startswith("tissue") for name in prior.names], dtype=bool)
        self._likelihood = Likelihood(runs, series, count)
        self._by_outline = bool(self._is_tissue.any())  # whether the tissues are being fitted
        ends = self._ends(guess)
        self._noise = self._likelihood.estimate_noise(ends, self._speed(guess))
        self._start = self._iterate(guess, ends)

    def solve(self) -> Posterior:
        """Iterate. A trial step may fail, but a run for the Jacobian raises StepFailure."""
        start = self._start
        of_tissues = np.zeros((self._likelihood.intervals, len(start.x)))
        has_tissues_converged = True
        if self._by_outline:
            start, of_tissues, has_tissues_converged = self._descend(start)
            self._by_outline = False
            start = self._iterate(start.x, start.ends)
        best, jacobian, converged = self._descend(start)
        slowed = self._strongly_slowed(best)
        if slowed is not None:
            best, jacobian, converged = self._descend(slowed)
        if SPEED in self._prior.names and self._likelihood.needs_drift(best.residuals, self._noise):
            # The other rates keep what they explain, and the speed follows the latest intervals.
            self._prior = self._prior.centred_on(best.x)
            self._noise = replace(self._noise, drift=1.0)
            best, jacobian, converged = self._descend(self._iterate(best.x, best.ends))
        jacobian = of_tissues + np.pad(jacobian, ((0, len(of_tissues) - len(jacobian)), (0, 0)))
        return self._laplace_approximation(best, jacobian, converged and has_tissues_converged)

    def _descend(self, current: _Iterate) -> tuple[_Iterate, Array, bool]:
        """The last iterate from this one, the latest Jacobian, and whether the test was met.

        The Jacobian is 0 in the rates that are held.
        """
        free = self._is_tissue if self._by_outline else ~self._is_tissue
        jacobian = np.zeros((len(current.residuals), len(free)))
        converged = not free.any()  # if the user has set them all
        self._report(self._prior.by_name(current.x), current.cost)
        for _ in range(_MAX_ITERATIONS):
            if converged:
                break
            jacobian[:, free] = self._jacobian(current, free)
            variances = self._prior.variances(current.x)
            deviations = np.where(free, current.x - self._prior.location, 0.0)
            hessian = jacobian.T @ jacobian + np.diag(1 / variances)
            gradient = jacobian.T @ current.residuals + deviations / variances
            step = -np.linalg.solve(hessian, gradient)
            if np.abs(step).max() < _TOLERANCE or step @ hessian @ step < _SLIGHT_STEP**2:
                converged = True
                break
            step /= max(np.abs(step).max(), 1.0)
            better = self._line_search(current, step)
            if better is None:
                converged = bool(step @ hessian @ step < 1)  # within one standard deviation
                break
            converged = bool(np.abs(better.x - current.x).max() < 5 * _TOLERANCE)
            current = better
            self._report(self._prior.by_name(current.x), current.cost)
        return current, jacobian, converged

    def _strongly_slowed(self, best: _Iterate) -> _Iterate | None:
        """A second start with a strong slowing, if its cost is below the best so far.

        The residuals hardly depend on log q while q is small, so a descent from there can stop
        although the tumor has plainly slowed. The runs are spared if the prior alone rules it out.
        """
        x = self._prior.strongly_slowed(best.x)
        if x is None:
            return None
        of_radii = best.residuals[: self._likelihood.intervals]
        if self._prior.minus_two_log(x) - self._prior.minus_two_log(best.x) >= of_radii @ of_radii:
            return None
        try:
            trial = self._iterate(x, self._ends(x))
        except StepFailure:
            return None
        return trial if trial.cost < best.cost else None

    def _laplace_approximation(self, best: _Iterate, jacobian: Array, converged: bool) -> Posterior:
        """The posterior with the covariance (JᵀJ / s² + W⁻¹/2)⁻¹.

        The prior's variances are doubled for its heavy tails. Data that scatter more than expected
        widen the distribution, and data that scatter less narrow it, by

            s² = (n₀ + |r|²) / (n₀ + n − 1).

        That is the variance of the n residuals of the radii, shrunk towards 1 as by n₀ more.
        """
        intervals = self._likelihood.intervals
        of_radii = best.residuals[:intervals]
        freedom = _NOISE_PRIOR_WEIGHT + max(intervals - 1, 0)
        variance = (_NOISE_PRIOR_WEIGHT + of_radii @ of_radii) / freedom
        prior_precision = np.diag(0.5 / self._prior.variances(best.x))
        noise = self._likelihood.estimate_noise(best.ends, self._speed(best.x))
        return Posterior(
            names=self._prior.names,
            mean=best.x,
            covariance=np.linalg.inv(jacobian.T @ jacobian / variance + prior_precision),
            noise=replace(noise, offset=noise.offset * math.sqrt(variance)),
            trend=self._likelihood.trend(best.ends, self._speed(best.x), noise),
            ends=best.ends,
            converged=converged,
        )

    def _speed(self, x: Array) -> float:
        """The speed among the rates eˣ. One that is not fitted is never too slow."""
        return self._prior.by_name(x).get(SPEED, math.inf)

    def _line_search(self, current: _Iterate, step: Array) -> _Iterate | None:
        """Backtracking: the first of d, d/3 and d/9 whose runs succeed and lower the cost."""
        for divisor in (1, 3, 9):
            x = current.x + step / divisor
            try:
                trial = self._iterate(x, self._ends(x))
            except StepFailure:
                continue
            if trial.cost < current.cost:
                return trial
        return None

    def _ends(self, x: Array) -> list[Array]:
        """Run each interval with the rates eˣ. These runs are all the cost of a fit."""
        values = self._rates.case_values(self._prior.by_name(x))
        return [self._runs.end(k, values) for k in range(self._likelihood.intervals)]

    def _jacobian(self, at: _Iterate, free: Array) -> Array:
        """∂r/∂x in the `free` rates."""

        def residuals(values: Array) -> Array:
            x = at.x.copy()
            x[free] = values
            return self._iterate(x, self._ends(x)).residuals

        return backward_jacobian(residuals, at.x[free], at.residuals, _DIFFERENCE_STEP)

    def _iterate(self, x: Array, ends: list[Array]) -> _Iterate:
        residuals = self._likelihood.residuals(ends, self._speed(x), self._noise, self._by_outline)
        cost = float(residuals @ residuals + self._prior.minus_two_log(x))
        return _Iterate(x, ends, residuals, cost)

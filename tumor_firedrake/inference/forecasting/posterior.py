"""The most likely rates by Gauss–Newton, and the normal law about them.

Each interval is run from the scan at its start. It is judged by the radius that its volume gives,
which has a slope however far the outlines are apart, and with tissues by their distance too. An
error of one scan's outline enters two intervals, with opposite signs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...shapes.scales import ball_radius
from ...support.data import Array
from ...support.errors import StepFailure
from .intervals import Engine
from .rates import SPEED, Rates
from .series import Series

_CHANGE, _SETTLED, _ITERATIONS = 0.05, 0.03, 8  # the first two in the logarithms
_PATCHES = {2: 6.0, 3: 12.0}  # parts of an outline whose errors are independent
_LEAST_NOISE = 0.2  # voxels, of an outline's mean position
_UNSTEADY, _MOST_UNSTEADY = 4.0, 0.35  # the speed's relative changes, over the outline's roughness
_TRUST = 4.0  # the number of intervals that the expected noise counts for


@dataclass(frozen=True, eq=False)
class Posterior:
    """The logarithms' mean and covariance, the noise that was found, and u at each later scan.

    `offset` is the error of a scan's mean position, and `jitter` that of a place on its outline.
    `unsteadiness` is the share by which the speed changes from one interval to the next.
    """

    mean: Array
    covariance: Array
    offset: float
    jitter: float
    unsteadiness: float
    ends: list[Array]
    converged: bool


class Fitting:
    """The fit to the first `count` scans. `report` is told of each iteration."""

    def __init__(
        self,
        engine: Engine,
        series: Series,
        rates: Rates,
        count: int,
        report: Callable[[Array, float], None],
    ) -> None:
        self._engine, self._rates, self._report, self._count = engine, rates, report, count
        self._dimension, self._voxel = series.dimension, series.organ.voxel
        self._days = np.array(series.days[:count])
        self._radii = np.array([self._radius(engine.profile(k)) for k in range(count)])
        self._rims = [np.abs(engine.distances[k]) <= engine.epsilon for k in range(1, count)]
        self._local = any(name.startswith("tissue") for name in rates.names)

    def run(self) -> Posterior:
        """Raises StepFailure only if the first values fail."""
        rates, here = self._rates, self._start()
        ends = self._ends(here)
        offset, jitter = self._noise(ends)
        weighed = self._weighing(offset, jitter)
        residual, converged, slopes = weighed(ends), not len(here), np.zeros((len(self._rims), 0))
        for _ in range(_ITERATIONS * bool(len(here))):
            self._report(here, self._cost(here, residual))
            others = here - _CHANGE * np.eye(len(here))
            slopes = np.array([residual - weighed(self._ends(x)) for x in others]).T / _CHANGE
            matrix = slopes.T @ slopes + np.diag(1 / rates.variances(here))
            step = -np.linalg.solve(
                matrix, slopes.T @ residual + (here - rates.centre) / rates.variances(here)
            )
            if converged := np.abs(step).max() < _SETTLED:
                break
            step /= max(np.abs(step).max(), 1.0)
            if (better := self._descend(here, step, residual, weighed)) is None:
                converged = bool(step @ matrix @ step < 1)
                break
            moved, (here, ends, residual) = np.abs(better[0] - here).max(), better
            if converged := moved < 5 * _SETTLED:
                break
        self._report(here, self._cost(here, residual))

        # Data that scatter more than expected widen the law, and data that scatter less narrow it.
        sizes = residual[: len(self._rims)]
        variance = (_TRUST + sizes @ sizes) / (_TRUST + max(len(sizes) - 1, 0))
        prior = np.diag(0.5 / rates.variances(here))  # twice as wide, for its heavy tails
        covariance = np.linalg.inv(slopes.T @ slopes / variance + prior)
        offset, jitter = self._noise(ends)
        return Posterior(
            here,
            covariance,
            offset * math.sqrt(variance),
            jitter,
            self._unsteadiness(jitter),
            ends,
            bool(converged),
        )

    def _start(self) -> Array:
        start, rates = self._rates.centre.copy(), self._rates
        if SPEED in rates.names:
            slope, at = np.polyfit(self._days, self._radii, 1)[0], rates.names.index(SPEED)
            start[at] = math.log(max(slope, math.exp(start[at]) / 8))
        return start

    def _descend(
        self, here: Array, step: Array, residual: Array, weighed: Callable[[list[Array]], Array]
    ) -> tuple[Array, list[Array], Array] | None:
        for trial in (here + step / 3**n for n in range(3)):
            try:
                found = weighed(ends := self._ends(trial))
            except StepFailure:
                continue
            if self._cost(trial, found) < self._cost(here, residual):
                return trial, ends, found
        return None

    def _ends(self, logarithms: Array) -> list[Array]:
        values = self._rates.values(logarithms)
        return [self._engine.end(k, values) for k in range(self._count - 1)]

    def _cost(self, logarithms: Array, residual: Array) -> float:
        return float(residual @ residual + self._rates.surprise(logarithms))

    def _radius(self, u: Array) -> float:
        return ball_radius(self._engine.volume(u), self._dimension)

    def _gaps(self, ends: list[Array]) -> list[Array]:
        """How far each run is beyond its scan, along that one's outline, less the median."""
        engine, found = self._engine, []
        for scan, (u, rim) in enumerate(zip(ends, self._rims, strict=True), start=1):
            gaps = engine.distance(u, engine.points[rim], u[rim]) - engine.distances[scan][rim]
            found.append(gaps - np.median(gaps) if rim.any() else np.zeros(1))
        return found

    def _noise(self, ends: list[Array]) -> tuple[float, float]:
        """The gaps hold the jitter of two scans. A part that comes or goes counts for less."""
        spread = np.mean([np.abs(gaps).mean() for gaps in self._gaps(ends)]) * math.sqrt(
            math.pi / 2
        )
        jitter = max(float(spread) / math.sqrt(2), self._voxel / 4)
        offset = jitter / math.sqrt(_PATCHES[self._dimension])
        return math.hypot(offset, _LEAST_NOISE * self._voxel), jitter

    def _unsteadiness(self, jitter: float) -> float:
        return float(min(_UNSTEADY * jitter / self._radii[-1], _MOST_UNSTEADY))

    def _weighing(self, offset: float, jitter: float) -> Callable[[list[Array]], Array]:
        """From the ends of the intervals to residuals that are independent, with variance 1."""
        count, intervals = len(self._rims), np.diff(self._days)
        speed = abs(self._radii[-1] - self._radii[0]) / intervals.sum()
        covariance = offset**2 * (2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1))
        root = np.linalg.cholesky(
            covariance + np.diag((self._unsteadiness(jitter) * speed * intervals) ** 2)
        )

        def weighed(ends: list[Array]) -> Array:
            parts = [np.linalg.solve(root, [self._radius(u) for u in ends] - self._radii[1:])]
            for gaps in self._gaps(ends) if self._local else ():
                weight = math.sqrt(_PATCHES[self._dimension] / len(gaps))
                parts.append(weight * np.arcsinh(gaps / (math.sqrt(2) * jitter)))
            return np.concatenate(parts)

        return weighed

"""How well runs from each scan match the next one, given the noise of an outline.

An interval is judged by the radius R of the ball with the tumor's volume. Unlike an overlap, that
has a derivative however far the outlines are apart. The errors e of the intervals' radii are
normal, with the covariance

    C = a² tridiag(−1, 2, −1) + diag((κ v Δtₖ)²).

The first term is the error a of each scan's mean position, which enters two intervals with
opposite signs. The second is the model's: the speed v changes by a fraction κ between intervals.

Radii cannot tell tissues apart. So with tissues the distances between the outlines count too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...shapes.scales import ball_radius
from ...support.data import Array
from .intervals import IntervalRuns
from .series import Series

_PATCHES = {2: 6.0, 3: 12.0}  # by dimension, the parts of an outline with independent errors
_LEAST_OFFSET = 0.2  # voxels
_UNSTEADINESS_OVER_ROUGHNESS = 4.0
_MOST_UNSTEADINESS = 0.35


@dataclass(frozen=True)
class Noise:
    """The standard deviations of the errors in the scans and in the model.

    Attributes:
        offset: a, of the mean position of a scan's outline.
        jitter: of the position of one place on it.
        unsteadiness: κ, of the speed's relative change from one interval to the next.
    """

    offset: float
    jitter: float
    unsteadiness: float


class Likelihood:
    """The likelihood of the first `count` scans, as residuals r with −2 log likelihood = |r|².

    Its methods take `ends`: u at the end of each interval, as the model has it.

    Args:
        by_outline: whether the distances between the outlines count, beside the radii.

    Attributes:
        intervals: their number.
    """

    def __init__(self, runs: IntervalRuns, series: Series, count: int, by_outline: bool) -> None:
        self.intervals = count - 1
        self._runs = runs
        self._by_outline = by_outline
        self._dimension = series.dimension
        self._voxel = series.organ.voxel
        self._days = np.array(series.days[:count])
        self._radii = np.array([self._radius(runs.profile(k)) for k in range(count)])
        self._near_outline = [
            np.abs(runs.scan_distances[k]) <= runs.epsilon for k in range(1, count)
        ]

    def observed_speed(self) -> float:
        """The slope of the least-squares line through the scans' radii."""
        return float(np.polyfit(self._days, self._radii, 1)[0])

    def estimate_noise(self, ends: Sequence[Array]) -> Noise:
        """The noise, from the scatter of the distances between the runs' and the scans' outlines.

        Their standard deviation is taken as √(π/2) times their mean absolute deviation, in which
        a part that comes or goes counts for less. It holds the jitter of two scans. The offset is
        the jitter's mean over the outline's independent patches. Neither falls below what the
        voxels can show. A rough outline is taken as a sign of an unsteady speed.
        """
        deviation = np.mean([np.abs(gaps).mean() for gaps in self._gaps(ends)])
        scatter = float(deviation * math.sqrt(math.pi / 2))
        jitter = max(scatter / math.sqrt(2), self._voxel / 4)
        mean_jitter = jitter / math.sqrt(_PATCHES[self._dimension])
        unsteadiness = _UNSTEADINESS_OVER_ROUGHNESS * jitter / self._radii[-1]
        return Noise(
            offset=math.hypot(mean_jitter, _LEAST_OFFSET * self._voxel),
            jitter=jitter,
            unsteadiness=float(min(unsteadiness, _MOST_UNSTEADINESS)),
        )

    def residuals(self, ends: Sequence[Array], noise: Noise) -> Array:
        """The whitened residuals, which are independent and have variance 1.

        The first `intervals` of them are L⁻¹e, with the Cholesky factor C = LLᵀ. If the outlines
        count, arsinh(g / (√2 jitter)) follows for each gap g. That is a robust loss, which grows
        only logarithmically for outliers. Each outline weighs as much as its independent patches.
        """
        errors = [self._radius(u) for u in ends] - self._radii[1:]
        parts = [np.linalg.solve(np.linalg.cholesky(self._covariance(noise)), errors)]
        if self._by_outline:
            for gaps in self._gaps(ends):
                weight = math.sqrt(_PATCHES[self._dimension] / len(gaps))
                parts.append(weight * np.arcsinh(gaps / (math.sqrt(2) * noise.jitter)))
        return np.concatenate(parts)

    def _covariance(self, noise: Noise) -> Array:
        """C, with v as the mean speed from the first scan to the last."""
        n = self.intervals
        durations = np.diff(self._days)
        speed = abs(self._radii[-1] - self._radii[0]) / durations.sum()
        of_scans = noise.offset**2 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))
        return of_scans + np.diag((noise.unsteadiness * speed * durations) ** 2)

    def _radius(self, u: Array) -> float:
        """R, from the smoothed volume."""
        return ball_radius(self._runs.volume(u), self._dimension)

    def _gaps(self, ends: Sequence[Array]) -> list[Array]:
        """How far each run is beyond its scan, along that one's outline, less the median."""
        runs = self._runs
        by_interval = []
        for scan, (u, near) in enumerate(zip(ends, self._near_outline, strict=True), start=1):
            distances = runs.signed_distance(u, runs.points[near], u[near])
            gaps = distances - runs.scan_distances[scan][near]
            by_interval.append(gaps - np.median(gaps) if near.any() else np.zeros(1))
        return by_interval

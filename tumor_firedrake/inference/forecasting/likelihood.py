"""How well runs from each scan match the next one, given the noise of an outline.

An interval is judged by the radius R of the ball with the tumor's volume. Unlike an overlap, that
has a derivative however far the outlines are apart. The errors e of the intervals' radii are
normal, with the covariance

    Cᵢⱼ = a² tridiag(−1, 2, −1)ᵢⱼ + v² Δtᵢ Δtⱼ (κ² δᵢⱼ + λ² (ω² min(sᵢ, sⱼ) + g² sᵢ sⱼ)).

The first term is the error a of each scan's mean position, which enters two intervals with
opposite signs. The rest is the model's. The true speed scatters about v by a fraction κ, and strays
from its last value as a random walk and along a trend. sᵢ is the time from the middle of an
interval to the last scan, over the span of all scans. So the latest intervals count most. That
drift has a weight λ from 0 to 1, since it must not hide what the model can explain: a smooth tumor
that slows, or a response to treatment. Rough outlines call for it, and so does a speed that rises,
or one that falls faster than any slowing explains.

The model starts no lesion. After an empty scan the error is therefore min(v Δt − R, 0): what is
seen next has had at most Δt to grow.

Radii cannot tell tissues apart. So for their factors the distances between the outlines count too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from ...shapes.scales import ball_radius, radius_of
from ...support.data import Array
from .intervals import IntervalRuns
from .prior import observed_speed
from .schedules import hazard_between
from .series import Series

_PATCHES = {2: 6.0, 3: 12.0}  # by dimension, the parts of an outline with independent errors
_LEAST_OFFSET = 0.25  # pixels
_UNSTEADINESS_OVER_ROUGHNESS = 4.0
_MOST_UNSTEADINESS = 0.15
_WALK = 0.5  # ω
_TREND = 0.6  # g
_ROUGH = 0.04  # the jitter beyond the pixels' own, in radii, at which λ is 1
_RISING = 0.2  # the trend γ at which λ is 1
_SIGNIFICANCE = 0.01  # at which the radii reject a fit


@dataclass(frozen=True)
class Noise:
    """The standard deviations of the errors in the scans and in the model.

    Attributes:
        offset: a, of the mean position of a scan's outline.
        jitter: of the position of one place on it.
        unsteadiness: κ, of the speed's relative change from one interval to the next.
        drift: λ, the weight of the speed's lasting changes.
    """

    offset: float
    jitter: float
    unsteadiness: float
    drift: float


class Likelihood:
    """The likelihood of the first `count` scans, as residuals r with −2 log likelihood = |r|².

    Its methods take `ends`: u at the end of each interval, as the model has it, and the `speed` v.

    Attributes:
        intervals: their number.
    """

    def __init__(self, runs: IntervalRuns, series: Series, count: int) -> None:
        self.intervals = count - 1
        self._runs = runs
        self._dimension = series.dimension
        self._pixel = series.pixel
        self._is_empty = np.array([mask.is_empty for mask in series.masks[:count]])
        self._radii = np.array([self._radius(runs.profile(k)) for k in range(count)])
        self._latest_radius = radius_of(series.latest_tumor(count))
        days = np.array(series.days[:count])
        self._is_dosed = hazard_between(series.past, days[0], days[-1]) > 0
        self._durations = np.diff(days)
        self._ages = (days[-1] - (days[1:] + days[:-1]) / 2) / (days[-1] - days[0])
        self._travels = abs(observed_speed(series, count) or 0.0) * self._durations

    def estimate_noise(self, ends: Sequence[Array], speed: float) -> Noise:
        """The noise, from the scatter of the distances between the runs' and the scans' outlines.

        Their standard deviation is taken as √(π/2) times their mean absolute deviation, in which
        a part that comes or goes counts for less. It holds the jitter of two scans. The offset is
        the jitter's mean over the outline's independent patches. Neither falls below what the
        voxels can show. A rough outline is taken as a sign of an unsteady speed.
        """
        deviations = [np.abs(gaps).mean() for gaps in self._gaps(ends)]
        scatter = float(np.mean(deviations or [0.0]) * math.sqrt(math.pi / 2))
        least_jitter = self._pixel / 4
        jitter = max(scatter / math.sqrt(2), least_jitter)
        mean_jitter = jitter / math.sqrt(_PATCHES[self._dimension])
        unsteadiness = _UNSTEADINESS_OVER_ROUGHNESS * jitter / self._latest_radius
        roughness = math.sqrt(jitter**2 - least_jitter**2) / self._latest_radius
        noise = Noise(
            offset=math.hypot(mean_jitter, _LEAST_OFFSET * self._pixel),
            jitter=jitter,
            unsteadiness=float(min(unsteadiness, _MOST_UNSTEADINESS)),
            drift=0.0,
        )
        rise = 0.0 if self._is_dosed else self.trend(ends, speed, noise)
        return replace(noise, drift=min(max(roughness / _ROUGH, rise / _RISING), 1.0))

    def residuals(
        self, ends: Sequence[Array], speed: float, noise: Noise, by_outline: bool
    ) -> Array:
        """The whitened residuals, which are independent and have variance 1.

        The first `intervals` of them are L⁻¹e, with the Cholesky factor C = LLᵀ. With
        `by_outline`, arsinh(g / (√2 jitter)) follows for each gap g. That is a robust loss, which
        grows only logarithmically for outliers. Each outline weighs as its independent patches do.
        """
        errors = self._errors(ends, speed)
        parts = [np.linalg.solve(np.linalg.cholesky(self._covariance(noise)), errors)]
        if by_outline:
            for gaps in self._gaps(ends):
                weight = math.sqrt(_PATCHES[self._dimension] / len(gaps))
                parts.append(weight * np.arcsinh(gaps / (math.sqrt(2) * noise.jitter)))
        return np.concatenate(parts)

    def needs_drift(self, residuals: Array, noise: Noise) -> bool:
        """Whether a χ² test on the untreated radii rejects a fit that more drift could mend."""
        if noise.drift >= 1 or self._is_dosed or self.intervals < 2:
            return False
        of_radii = residuals[: self.intervals]
        return bool(of_radii @ of_radii > chdtri(self.intervals, _SIGNIFICANCE))

    def trend(self, ends: Sequence[Array], speed: float, noise: Noise) -> float:
        """γ, the relative change of the speed over the scans' span that the model leaves out.

        It is the generalized least-squares estimate in eᵢ = v Δtᵢ (b + γ sᵢ), with the scans' noise
        and the speed's scatter as errors, a standard normal prior on γ, and a wide one on b.
        """
        whitening = np.linalg.inv(np.linalg.cholesky(self._steady_covariance(noise)))
        design = whitening @ np.column_stack([self._travels, self._travels * self._ages])
        errors = whitening @ self._errors(ends, speed)
        precision = design.T @ design + np.diag([1e-4, 1.0])
        return float(np.linalg.solve(precision, design.T @ errors)[1])

    def _errors(self, ends: Sequence[Array], speed: float) -> Array:
        """e: by how much each run's radius exceeds its scan's."""
        errors = [self._radius(u) for u in ends] - self._radii[1:]
        from_nothing = np.minimum(speed * self._durations - self._radii[1:], 0)
        return np.where(self._is_empty[:-1], from_nothing, errors)

    def _steady_covariance(self, noise: Noise) -> Array:
        """The terms of C in a and κ, with v as the scans' mean speed."""
        n = self.intervals
        of_scans = noise.offset**2 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))
        return of_scans + np.diag((noise.unsteadiness * self._travels) ** 2)

    def _covariance(self, noise: Noise) -> Array:
        """C."""
        ages = self._ages
        straying = _WALK**2 * np.minimum.outer(ages, ages) + _TREND**2 * np.outer(ages, ages)
        travels = np.outer(self._travels, self._travels)
        return np.asarray(self._steady_covariance(noise) + noise.drift**2 * travels * straying)

    def _radius(self, u: Array) -> float:
        """R, from the smoothed volume."""
        return ball_radius(self._runs.volume(u), self._dimension)

    def _gaps(self, ends: Sequence[Array]) -> list[Array]:
        """How far each run is beyond its scan, along that one's outline, less the median.

        Intervals from or to an empty scan have none.
        """
        runs = self._runs
        by_interval = []
        for k, u in enumerate(ends):
            observed = runs.scan_distances[k + 1]
            near = np.abs(observed) <= runs.epsilon
            if near.any() and not self._is_empty[k]:
                gaps = runs.signed_distance(u, runs.points[near], u[near]) - observed[near]
                by_interval.append(gaps - np.median(gaps))
        return by_interval

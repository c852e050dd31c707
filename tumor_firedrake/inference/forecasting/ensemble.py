"""The forecast's uncertainty: the posterior predictive distribution of the coming scan.

It is sampled in two stages. Each member of an ensemble is a run from the last scan, with rates of
its own. Its last outline is then disturbed many times as a scan would be, which costs no further
run.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_propagation, gaussian_filter

from ...shapes.scales import ball_radius
from ...support.data import Array
from ...support.errors import StepFailure
from .intervals import IntervalRuns
from .likelihood import Noise
from .region import RegionOfInterest

MEMBERS = 16
LEVEL = 0.9  # the probability that an interval is meant to hold
QUANTILES = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)  # its ends

_MOST_DRAWS = 24  # of outlines, for each member
_PIXEL_BUDGET = 2e7  # over a member's draws, so that a large region gets fewer
_UNEVENNESS = 0.15  # the fraction of its travel by which a part of the outline is ahead or behind
_DEVIATIONS = 6  # of the disturbance, beyond which no outline moves
_CURVE_POINTS = 101


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The samples of a forecast.

    Attributes:
        probability: for each pixel of the region, the fraction of the draws in which it is tumor.
        volumes: of all draws.
        times: since the last scan, at which the members' volumes are given.
        volume_curves: those volumes, by the number of each member that ran to its end.
        failures: the number of members that did not.
    """

    probability: Array
    volumes: Array
    times: Array
    volume_curves: dict[int, Array]
    failures: int

    @classmethod
    def without_tumor(cls, region: RegionOfInterest, horizon: float) -> "Ensemble":
        """That which follows from an empty scan, and needs no run."""
        probability = np.zeros(region.values.shape, dtype=np.float32)
        return cls(probability, np.zeros(1), np.array([0.0, horizon]), {0: np.zeros(2)}, 0)

    @property
    def interval(self) -> tuple[float, float]:
        """The central prediction interval of the volume, at `LEVEL`."""
        low, high = np.quantile(self.volumes, QUANTILES)
        return float(low), float(high)


class Sampler:
    """Runs the members of one schedule's ensemble, and gathers their draws.

    A draw is the set d(x) + s ξ(x) + a η > 0, where d is the signed distance from a member's last
    outline, ξ a smooth random field, and η a standard normal number. The `noise` gives the offset
    a. Its jitter and the outline's uneven travel give s. The seed is the member's number, so that
    two schedules are compared pair by pair.
    """

    def __init__(self, region: RegionOfInterest, noise: Noise, horizon: float) -> None:
        self._region = region
        self._noise = noise
        self._times = np.linspace(0, horizon, _CURVE_POINTS)
        self._counts = np.zeros(region.values.shape, dtype=np.float32)
        self._volumes: list[float] = []
        self._curves: dict[int, Array] = {}
        self._failures = 0

    def add(
        self, number: int, runs: IntervalRuns, values: Mapping[str, float], offset: float
    ) -> None:
        """Run a member, with these values of the case's numbers and this offset of the scan."""
        curve = []
        try:
            for time, u in runs.replay(0, values, offset):
                curve.append((time, runs.volume(u)))
        except StepFailure:
            self._failures += 1
            return
        times, sizes = np.array(curve).T
        self._curves[number] = np.append(np.interp(self._times[:-1], times, sizes), sizes[-1])
        self._draw(np.random.default_rng(number), runs, u, sizes[0], sizes[-1])

    def ensemble(self) -> Ensemble:
        """All that was gathered. Raises StepFailure if most members have failed."""
        if self._failures > len(self._curves):
            raise StepFailure("most runs of the ensemble failed")
        probability = self._counts / np.float32(len(self._volumes))
        volumes = np.array(self._volumes)
        return Ensemble(probability, volumes, self._times, self._curves, self._failures)

    def _draw(
        self, random: np.random.Generator, runs: IntervalRuns, u: Array, first: float, last: float
    ) -> None:
        """Disturb the outline of u, whose volume has gone from `first` to `last`."""
        region = self._region
        noise = self._noise
        first_radius = ball_radius(first, region.values.ndim)
        last_radius = ball_radius(last, region.values.ndim)
        amplitude = math.hypot(noise.jitter, _UNEVENNESS * (last_radius - first_radius))
        length = max(first_radius, last_radius) / 4
        cutoff = _DEVIATIONS * math.hypot(amplitude, noise.offset) + 3 * runs.epsilon
        distance = _distance_at_pixels(runs, region, u, cutoff)
        for _ in range(int(np.clip(_PIXEL_BUDGET / distance.size, 2, _MOST_DRAWS))):
            shift = noise.offset * random.normal()
            local = amplitude * _random_field(random, region, length)
            noisy = (distance + local + shift > 0) & region.values
            tumor = binary_propagation(noisy & (distance > 0), mask=noisy)  # nothing jumps a wall
            self._counts += tumor
            self._volumes.append(region.volume(tumor))


def _distance_at_pixels(
    runs: IntervalRuns, region: RegionOfInterest, u: Array, cutoff: float
) -> Array:
    """The signed distance of each pixel from the outline of u; −∞ outside the organ."""
    values = region.u(runs.snapshot(u))
    known = ~np.isnan(values)
    distance = np.full(values.shape, -np.inf)
    points = region.points(np.argwhere(known))
    distance[known] = runs.signed_distance(u, points, values[known], cutoff)
    return distance


def _random_field(random: np.random.Generator, region: RegionOfInterest, length: float) -> Array:
    """A Gaussian random field of variance 1: white noise under a Gaussian filter of that width.

    It is made on a lattice of about three points to the width, and repeated over the pixels.
    """
    shape = region.values.shape
    strides = np.maximum(length / region.spacing // 3, 1).astype(int)
    widths = np.maximum(length / region.spacing / strides, 0.5)
    field = gaussian_filter(random.normal(size=shape // strides + 1), widths, mode="wrap")
    field *= math.sqrt((2 * math.sqrt(math.pi) * widths).prod())  # what the filter took away
    indices = [np.arange(size) // stride for size, stride in zip(shape, strides, strict=True)]
    return np.asarray(field[np.ix_(*indices)])

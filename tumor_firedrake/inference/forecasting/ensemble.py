"""The forecast's uncertainty: the posterior predictive distribution of the coming scan.

It is sampled in two stages. Each member of an ensemble is a run from the last scan, with rates
drawn from the posterior. Its last outline is then disturbed many times as a scan would be, which
costs no further run.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_propagation, gaussian_filter
from scipy.stats import norm

from ...shapes.scales import ball_radius
from ...support.data import Array
from ...support.errors import StepFailure
from .intervals import IntervalRuns
from .posterior import Posterior
from .rates import SPEED, Rates
from .region import RegionOfInterest

MEMBERS = 16
LEVEL = 0.9  # the probability that an interval is meant to hold
QUANTILES = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)  # its ends

_MOST_DRAWS = 24  # of outlines, for each member
_PIXEL_BUDGET = 2e7  # over a member's draws, so that a large region gets fewer
_DRIFT = 0.18  # the standard deviation of the coming log speed, even if all before was steady
_UNEVENNESS = 0.15  # the fraction of its travel by which a part of the outline is ahead or behind


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The samples of a forecast.

    Attributes:
        probability: for each pixel of the region, the fraction of the draws in which it is tumor.
        volumes: of all draws.
        days: the times at which the members' volumes are known.
        volume_curves: those volumes, in a row for each member that ran to its end.
        failures: the number of members that did not.
    """

    probability: Array
    volumes: Array
    days: Array
    volume_curves: Array
    failures: int

    @property
    def interval(self) -> tuple[float, float]:
        """The central prediction interval of the volume, at `LEVEL`."""
        low, high = np.quantile(self.volumes, QUANTILES)
        return float(low), float(high)


def run_ensemble(
    runs: IntervalRuns,
    region: RegionOfInterest,
    rates: Rates,
    posterior: Posterior,
    report: Callable[[int, int], None],
) -> Ensemble:
    """Sample the coming scan. Raises StepFailure if most members fail.

    A draw is the set d(x) + s ξ(x) + a η > 0, where d is the signed distance from a member's last
    outline, ξ a smooth random field, and η a standard normal number. The noise gives the offset a.
    Its jitter and the outline's uneven travel give s.

    Each call has the same seeds, so that two schedules are compared pair by pair: these are common
    random numbers. `report` gets the number of each member that has run, and the number of all.
    """
    last_scan = len(region.scans) - 1
    noise = posterior.noise
    random = np.random.default_rng(0)
    counts = np.zeros(region.values.shape)
    draws = int(np.clip(_PIXEL_BUDGET / counts.size, 2, _MOST_DRAWS))
    volumes = []
    curves = []
    days = np.zeros(0)
    for member, (values, offset) in enumerate(_members(rates, posterior), start=1):
        curve = []
        try:
            for day, u in runs.replay(last_scan, values, offset):
                curve.append((day, runs.volume(u)))
        except StepFailure:
            continue
        days, sizes = np.array(curve).T
        curves.append(sizes)
        first_radius = ball_radius(sizes[0], counts.ndim)
        last_radius = ball_radius(sizes[-1], counts.ndim)
        amplitude = math.hypot(noise.jitter, _UNEVENNESS * (last_radius - first_radius))
        length = max(first_radius, last_radius) / 4
        distance = _distance_at_pixels(runs, region, u)
        for _ in range(draws):
            local = amplitude * _random_field(random, region, length)
            noisy = (distance + local + noise.offset * random.normal() > 0) & region.values
            tumor = binary_propagation(noisy & (distance > 0), mask=noisy)  # nothing jumps a wall
            counts += tumor
            volumes.append(region.volume(tumor))
        report(member, MEMBERS)
    if len(curves) < MEMBERS // 2:
        raise StepFailure("most runs of the ensemble failed")
    return Ensemble(
        probability=(counts / len(volumes)).astype(np.float32),
        volumes=np.array(volumes),
        days=days,
        volume_curves=np.array(curves),
        failures=MEMBERS - len(curves),
    )


def _members(rates: Rates, posterior: Posterior) -> list[tuple[dict[str, float], float]]:
    """For each member, the case's numbers and the offset of the last scan's outline.

    The logarithms are x = mean + Lz, where LLᵀ is the posterior's covariance with more variance for
    the coming speed. The z are a Latin hypercube sample. It is made orthogonal by the polar
    decomposition, so that even a few members have just that covariance.

    A rate that the posterior lacks, such as the response to a treatment of the second schedule
    alone, is drawn from a normal distribution with its prior's scale.
    """
    names = posterior.names
    covariance = posterior.covariance.copy()
    if SPEED in names:
        index = names.index(SPEED)
        covariance[index, index] += _DRIFT**2 + posterior.noise.unsteadiness**2
    normal = np.array([_stratified_normal(seed) for seed in range(len(names) + 1)])
    left, _, right = np.linalg.svd(normal, full_matrices=False)
    normal = math.sqrt(MEMBERS) * left @ right
    logarithms = posterior.mean + (np.linalg.cholesky(covariance) @ normal[:-1]).T
    offsets = posterior.noise.offset * normal[-1]

    unfitted = [name for name in rates.names if name not in names]
    for seed, name in enumerate(unfitted, start=100):
        scale = rates.prior_scale[rates.names.index(name)]
        logarithms = np.column_stack([logarithms, scale * _stratified_normal(seed)])
    return [
        (rates.case_values(x, names + unfitted), offset)
        for x, offset in zip(logarithms, offsets, strict=True)
    ]


def _stratified_normal(seed: int) -> Array:
    """One normal quantile for each member, scaled to variance 1, and shuffled by the seed."""
    values = norm.ppf((np.arange(MEMBERS) + 0.5) / MEMBERS)
    return np.random.default_rng(seed).permutation(values / values.std())


def _distance_at_pixels(runs: IntervalRuns, region: RegionOfInterest, u: Array) -> Array:
    """The signed distance of each pixel from the outline of u; −∞ outside the organ."""
    values = region.u(runs.snapshot(u))
    known = ~np.isnan(values)
    distance = np.full(values.shape, -np.inf)
    distance[known] = runs.signed_distance(u, region.points(np.argwhere(known)), values[known])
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

"""The rates of an ensemble's members: the posterior, and what may become of the speed.

Scans tell the speed up to the last of them. From there it may fall or rise as v exp(γt/T), where T
is the time that the scans span. A member runs at the mean of that speed up to the forecast's day.
"""

import math
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, ndtri

from ...shapes.scales import radius_of
from ...support.data import Array
from .posterior import Posterior
from .prior import SCALES, SPEED, typical_speed
from .series import Series

# These were chosen on benchmarks/forecast.py.
_PERSISTENCE = 0.5  # the part of the scans' own trend that goes on
_FALL = 4.0  # the scale of γ below that, after a steady past
_FALL_PER_TREND = 0.7  # by which its logarithm grows as the past trend falls
_RISE = 1.2  # the scale of γ above it, in units of vT/R, at which the growth is exponential
_DRIFT = 0.2  # the standard deviation of the coming log speed, apart from any trend
_LARGEST_FACTOR = 3.0  # on the fitted speed
_LEAST_FACTOR = 0.01

_SAMPLES = 20_000


class Member(NamedTuple):
    """The rates of one run, and the distance by which it moves the last scan's outline outwards."""

    rates: dict[str, float]
    offset: float


def draw_members(
    series: Series, posterior: Posterior, responses: Sequence[str], count: int
) -> list[Member]:
    """So many members. Every schedule gets these same ones: they are common random numbers.

    The logarithms are x = mean + Lz, where LLᵀ is the posterior's covariance. The z are a Latin
    hypercube sample, made orthogonal by the polar decomposition, so that even a few members have
    just that covariance. Above its mean the speed is normal rather than log-normal, as the radii
    that it was fitted to are. No member is over three times as fast as the fit, unless that is
    still below the prior's median.

    Those of the `responses` that no scan has seen are drawn with their prior's scale.
    """
    names = posterior.names
    normal = np.array([_stratified_normal(seed, count) for seed in range(len(names) + 2)])
    left, _, right = np.linalg.svd(normal, full_matrices=False)
    *of_rates, of_offset, of_future = math.sqrt(count) * left @ right
    deviations = np.linalg.cholesky(posterior.covariance) @ np.reshape(of_rates, (-1, count))
    factors = dict(zip(names, np.exp(deviations), strict=True))
    if SPEED in names:
        deviation = deviations[names.index(SPEED)]
        future = _future_factors(series, posterior, count)[of_future.argsort().argsort()]
        present = np.where(deviation > 0, 1 + deviation, factors[SPEED])
        largest = max(_LARGEST_FACTOR, typical_speed(series) / posterior.rates[SPEED])
        factors[SPEED] = np.minimum(future * present, largest)
    for name in responses:
        if name not in names:
            draws = _stratified_normal(zlib.crc32(name.encode()), count)
            factors[name] = np.exp(SCALES["response"] * draws)
    return [
        Member(
            {name: posterior.rates.get(name, 1.0) * float(f[n]) for name, f in factors.items()},
            posterior.noise.offset * float(of_offset[n]),
        )
        for n in range(count)
    ]


def _future_factors(series: Series, posterior: Posterior, count: int) -> Array:
    """Rising quantiles of the coming mean speed over the present one: (e^(γH) − 1)/(γH) · e^δ.

    H is the horizon over T, and δ is normal. γ has a split normal distribution, since a tumor can
    stop at any time but hardly grows faster than exponentially.
    """
    trend = float(np.clip(posterior.trend, -2, 2))
    exponential = posterior.rates[SPEED] * series.span / radius_of(series.latest_tumor())
    z, drift = np.random.default_rng(0).normal(size=(2, _SAMPLES))
    scale = np.where(z > 0, _RISE * exponential, _FALL * math.exp(-_FALL_PER_TREND * trend))
    gamma = _PERSISTENCE * trend + scale * z
    mean = exprel(gamma * series.horizon / series.span).clip(_LEAST_FACTOR, _LARGEST_FACTOR)
    return np.asarray(np.quantile(mean * np.exp(_DRIFT * drift), (np.arange(count) + 0.5) / count))


def _stratified_normal(seed: int, count: int) -> Array:
    """One normal quantile for each member, scaled to variance 1, and shuffled by the seed."""
    values = ndtri((np.arange(count) + 0.5) / count)
    return np.asarray(np.random.default_rng(seed).permutation(values / values.std()))

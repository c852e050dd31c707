"""The few rates that a forecast fits, and what is expected of them before the fit.

Each has a meaning that a scan can show:

- `speed`, v: that of the latest tumor's outline.
- `slowing`, q: a tumor of volume V grows 1 + qV/V_last times more slowly than a small one.
- `tissue NAME`: a factor on the speed in that tissue.
- `response to KIND`: a factor on the responses of all treatments of that kind.

All here follows from the scans and the treatment before the last of them.
"""

import copy
import math
from collections.abc import Iterable

import numpy as np

from ...case.tissues import TENSOR
from ...shapes.scales import radius_of, volume_of
from ...support.data import Array
from ...treatments import Course, Treatment
from .schedules import acts_between, hazard_between, is_resected
from .series import Series

SPEED = "speed"
SLOWING = "slowing"

SCALES = {SPEED: 1.3, SLOWING: 1.2, "tissue": 0.35, "response": 0.4}  # of the logarithms

_DEGREES_OF_FREEDOM = 3.0
_TYPICAL_TRAVEL = 0.3  # of the outline from the first scan to the last, in radii
_FREE_SLOWING = 0.03  # the median of q far from any wall
_SLOWING_IN_FULL_ORGAN = 0.5  # what is added to that as the tumor fills its organ
_STRONG_SLOWING = 1.0  # at which the latest tumor has half the speed of a small one


class Prior:
    """The distribution of the rates for someone who has the first `count` scans.

    Their logarithms x have independent Student's t distributions with ν = 3 degrees of freedom,
    whose heavy tails let clear data overrule them:

        p(xᵢ) ∝ (1 + (xᵢ − μᵢ)² / (ν sᵢ²))^(−(ν + 1)/2).

    A `proliferation` or `consumption` that the user has set is not fitted.

    Attributes:
        names: of the rates, in the order of every array of logarithms.
        location: μ, the logarithms of the medians.
        scale: s.
    """

    def __init__(self, series: Series, count: int) -> None:
        from scipy.integrate import trapezoid

        self._observed_speed = observed_speed(series, count)
        days = series.days[:count]
        last = series.latest_tumor(count)
        volumes = [volume_of(mask) / volume_of(last) for mask in series.masks[:count]]
        self._mean_volume = float(trapezoid(volumes, days)) / (days[-1] - days[0])
        fixed = series.tables.get("parameters", {})
        medians = {}
        if "proliferation" not in fixed:
            medians[SPEED] = typical_speed(series, count)
            tissues = [name for name in series.tables.get("tissue", {}) if name != TENSOR]
            medians |= {f"tissue {name}": 1.0 for name in tissues}
        if "consumption" not in fixed:
            filled = 0.0 if series.room else volume_of(last) / volume_of(series.organ.voxels)
            medians[SLOWING] = _FREE_SLOWING + _SLOWING_IN_FULL_ORGAN * filled
        seen = [one for one in series.past if acts_between(one, days[0], days[-1])]
        medians |= dict.fromkeys(response_names(seen), 1.0)

        self.names = list(medians)
        self.location = np.log([*medians.values()])
        self.scale = np.array([SCALES[name.split()[0]] for name in self.names])

    def first_guess(self) -> Array:
        """The medians, but the scans' own speed, down to an eighth of its median."""
        x = self.location.copy()
        if SPEED in self.names and self._observed_speed is not None:
            index = self.names.index(SPEED)
            x[index] = math.log(max(self._observed_speed, math.exp(x[index]) / 8))
        return x

    def strongly_slowed(self, logarithms: Array) -> Array | None:
        """These logarithms with q = 1, and the same speed v (1 + q) / (1 + qV/V_last) at mean V.

        None if q is not fitted, or is as large already.
        """
        rates = self.by_name(logarithms)
        if rates.get(SLOWING, math.inf) >= _STRONG_SLOWING:
            return None
        if SPEED in rates:
            slowings = np.array([rates[SLOWING], _STRONG_SLOWING])
            before, after = (1 + slowings) / (1 + slowings * self._mean_volume)
            rates[SPEED] *= before / after
        rates[SLOWING] = _STRONG_SLOWING
        return np.log([*rates.values()])

    def centred_on(self, logarithms: Array) -> "Prior":
        """This prior with its medians at these logarithms, except that of the speed."""
        centred = copy.copy(self)
        is_speed = np.array(self.names) == SPEED
        centred.location = np.where(is_speed, self.location, logarithms)
        return centred

    def by_name(self, logarithms: Array) -> dict[str, float]:
        """The rates eˣ."""
        return dict(zip(self.names, np.exp(logarithms).tolist(), strict=True))

    def minus_two_log(self, logarithms: Array) -> float:
        """−2 log(p(x) / p(μ)) = (ν + 1) Σᵢ log(1 + (xᵢ − μᵢ)² / (ν sᵢ²))."""
        ratios = self.variances(logarithms) / self.variances(self.location)
        return float((_DEGREES_OF_FREEDOM + 1) * np.log(ratios).sum())

    def variances(self, logarithms: Array) -> Array:
        """The variances (ν sᵢ² + (xᵢ − μᵢ)²) / (ν + 1) of a normal stand-in for the prior at x.

        Its log density has the prior's gradient there. These are the weights of iteratively
        reweighted least squares.
        """
        deviations = logarithms - self.location
        return np.asarray(
            (_DEGREES_OF_FREEDOM * self.scale**2 + deviations**2) / (_DEGREES_OF_FREEDOM + 1)
        )


def typical_speed(series: Series, count: int | None = None) -> float:
    """The prior's median speed, given the first `count` scans or all."""
    days = series.days[:count]
    return _TYPICAL_TRAVEL * radius_of(series.latest_tumor(count)) / (days[-1] - days[0])


def response_names(treatments: Iterable[Treatment]) -> list[str]:
    """The names of the rates that act on these treatments."""
    return sorted({f"response to {one.kind}" for one in treatments if isinstance(one, Course)})


def observed_speed(series: Series, count: int) -> float | None:
    """The mean speed of the radius over the first `count` scans, with what was killed made up for.

    A ball in d dimensions that grows at the speed v and dies at the rate k has R′ = v − kR/d. Over
    an interval Δt with the hazard K = k Δt that gives

        v Δt = (R₁ − R₀ e^(−K/d)) (K/d) / (1 − e^(−K/d)).

    Intervals with a resection, or between two empty scans, do not count. None if no other is left.
    """
    from scipy.special import exprel

    travel = 0.0
    duration = 0.0
    for k in range(count - 1):
        start, end = series.days[k : k + 2]
        before, after = map(radius_of, series.masks[k : k + 2])
        if (before or after) and not is_resected(series.past, start, end):
            decay = hazard_between(series.past, start, end) / series.dimension
            travel += (after - before * math.exp(-decay)) / exprel(-decay)
            duration += end - start
    return float(travel / duration) if duration else None

"""The choice of the next time step: fixed, or from an estimate of the local error."""

import math
from typing import NamedTuple

import numpy as np

from ..meshing.nodes import Nodes
from ..models.base import SIGMA, Model, U
from ..models.schemes import lagrange
from ..parameters import TimeStepping
from ..support.data import Array
from .history import History, combine

_SLACK = 1e-6  # of a step: times closer than this are the same
_GROWTH = {1: 2.0, 2: 2.0, 3: 1.5, 4: 1.25}  # from step to step, which keeps each order zero-stable
_PEAK_OVER_MEAN = 4.0  # a profile that moves evenly has about half this
_ORDER_BIAS = 1.05  # a higher order must allow a step that is longer by this factor
_JUMP = 0.06  # in u, whatever the tolerance
_UNCHECKED_CHANGE = 0.25  # in u, of a step that has no error estimate yet
_REJECT = 1.5  # times any of the bounds


class LocalError(NamedTuple):
    """A local error as a root mean square, and where it is largest.

    `jump` is the peak in u as if the steps had been even. Milne's estimate shrinks with a step that
    has been cut, which presumes a smooth solution. A merger is not one, and the jump shows it.
    """

    mean: float
    peak: float
    jump: float


class Judgement(NamedTuple):
    """Whether a step stands, and the length and order to try next."""

    accepted: bool
    step: float
    order: int


def next_step(
    stepping: TimeStepping, time: float, wanted: float, until: float
) -> tuple[float, float]:
    """The length of the next step and the time at its end, which is `until` itself on arrival."""
    tau = wanted
    if stepping.tolerance is None:  # stay on the multiples of the fixed step
        multiple = (math.floor(time / stepping.step + _SLACK) + 1) * stepping.step
        until = until if until <= multiple + _SLACK * tau else multiple
    remaining = until - time
    if remaining <= tau * (1 + _SLACK):
        return (tau if remaining >= tau * (1 - _SLACK) else remaining), until
    if remaining < 2 * tau:  # two equal steps, instead of a long one and a sliver
        tau = remaining / 2
    return tau, time + tau


def local_error(
    model: Model, history: History, after: History, order: int, nodes: Nodes
) -> LocalError:
    """The local error of BDF of an order, by Milne's device. It needs `order` + 1 known times.

    It is the error in u, and in σ if that has a time derivative. The error of each transient
    species counts too, relative to its size. The mean is the L² norm over the root of the
    interface's volume: a root mean square across the interface.
    """
    fields = after.latest
    tau = after.time - history.time
    weights = lagrange(history.offsets[: order + 1], tau)

    def squared_defect(field: int) -> Array:
        return (fields[field] - combine(weights, [known[field] for known in history.values])) ** 2

    squares = squared_defect(U)
    jump = math.sqrt(nodes.max(squares))
    if not model.quasi_steady:
        squares += squared_defect(SIGMA)
    mean = nodes.integrate(squares) / nodes.integrate(np.maximum(1 - fields[U] ** 2, 1e-3))
    peak = nodes.max(squares)
    for field, species in enumerate(model.species, start=SIGMA + 1):
        if not species.steady:
            squares = squared_defect(field)
            sizes = fields[field] ** 2 + species.floor**2
            mean += nodes.integrate(squares) / nodes.integrate(sizes)
            peak = max(peak, nodes.max(squares) / nodes.max(sizes))
    factor = tau / (after.time - history.times[order])
    return LocalError(factor * math.sqrt(mean), factor * math.sqrt(peak), jump / (order + 1))


def first_step(stepping: TimeStepping, wanted: float, stretch: float) -> float:
    """The step after a restart, `stretch` before the next switch.

    The first adaptive steps go unchecked, so they must be a small part of even a brief stretch.
    """
    return wanted if stepping.tolerance is None else min(wanted, stepping.step, stretch / 64)


class StepControl:
    """Judges each step by its local error, and chooses the length and order of the next.

    With a tolerance, `fourth_order` moves between the orders 2, 3 and 4, and takes the one whose
    error estimate allows the longest step. An order that has become unstable leaves oscillations,
    which raise its estimate above that of the order below, and so it gives way.
    """

    def __init__(self, model: Model, stepping: TimeStepping) -> None:
        self._model = model
        self._stepping = stepping
        self._highest = model.order(stepping.scheme)
        self._lowest = min(self._highest, 2) if stepping.tolerance else self._highest
        self.order = self._lowest

    def restart(self) -> None:
        """Go back to the lowest order, for a history of one time."""
        self.order = self._lowest

    def resume(self, order: int) -> None:
        """Go on with an order, or the nearest that the scheme has."""
        self.order = min(max(order, self._lowest), self._highest)

    def judge(
        self,
        history: History,
        after: History,
        nodes: Nodes,
        tau: float,
        wanted: float,
        scale: float,
    ) -> Judgement:
        """The judgement of a step τ, which is the `wanted` one unless an output time cut it.

        `scale` is a factor on the tolerance of the mean error.
        """
        tolerance = self._stepping.tolerance
        growth = _GROWTH[self.order]
        if tolerance is None:
            longest = min(self._stepping.step, growth * tau)
            if tau < wanted:
                longest = min(wanted, growth**2 * tau)
            return Judgement(True, longest, self.order)

        known = len(history.times)
        if known <= self.order:  # too short a history for an estimate
            change = nodes.max(np.abs(after.latest[U] - history.latest[U]))
            if change > _UNCHECKED_CHANGE and self._stepping.scheme != "paper":
                return Judgement(False, tau * 0.2, self.order)
            return Judgement(True, min(wanted, growth * tau), self.order)

        nearby = range(max(self.order - 1, self._lowest), min(self.order + 1, self._highest) + 1)
        errors = {
            k: self._excess(local_error(self._model, history, after, k, nodes), tolerance, scale)
            for k in nearby
            if k < known
        }
        factors = {k: 0.85 / max(error, 1e-300) ** (1 / (k + 1)) for k, error in errors.items()}
        accepted = errors[self.order] <= _REJECT
        if not accepted:
            factors.pop(self.order + 1, None)
        order = max(factors, key=lambda k: min(factors[k], _GROWTH[k]) / _ORDER_BIAS**k)
        factor = min(max(factors[order], 0.2), _GROWTH[order] if accepted else 0.8)
        if 0.95 < factor < 1.15:  # a step that stays the same keeps its matrices and factors
            factor = 1.0
        return Judgement(accepted, tau * factor, order)

    def _excess(self, error: LocalError, tolerance: float, scale: float) -> float:
        """The error over its bound, by the measure that is worst."""
        mean = error.mean / (scale * tolerance)
        if self._stepping.scheme == "paper":  # Crank–Nicolson's ringing has no small peak
            return mean
        return max(mean, error.peak / (_PEAK_OVER_MEAN * tolerance), error.jump / _JUMP)

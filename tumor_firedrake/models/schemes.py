"""Time schemes, as weights of the latest time levels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..support.data import Array


def lagrange(nodes: Array, x: float) -> Array:
    """The weights that give the value at x of a polynomial known at the nodes."""
    at = nodes.tolist()
    return np.array([math.prod((x - b) / (a - b) for b in at if b != a) for a in at], dtype=float)


@dataclass(frozen=True)
class Weights:
    """How a time scheme forms the `Past` from the latest time levels, newest first.

    `times` are those of the new level and of the known ones, for a step.
    """

    tau: float
    base: Sequence[float] = (1.0,)
    lag: Sequence[float] = (1.0,)
    times: Sequence[float] = ()

    @classmethod
    def bdf(cls, tau: float, offsets: Array) -> "Weights":
        """The backward differentiation formula on the given levels, with extrapolated lags."""
        lag, distances = lagrange(offsets, tau), tau - offsets
        effective = 1 / (1 / distances).sum()
        return cls(effective, base=(effective * lag / distances).tolist(), lag=lag.tolist())

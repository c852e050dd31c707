"""Where to put a small amount that a field has lost, so that its integral is kept to round-off.

Interpolation to a new mesh loses some, and so does an inexact linear solve. Both restore it as

    f ← f + amount · weight / ∫ weight.

Each function here gives a weight at the nodes, and its derivative in f for the adjoint.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .data import Array

Integral: TypeAlias = Callable[[Array], float]
CorrectionWeight: TypeAlias = Callable[[Array, float, Integral], tuple[Array, Array]]


def along_interface(u: Array, amount: float, integral: Integral) -> tuple[Array, Array]:
    """The weight 1 − u², which shifts the interface and keeps u within [−1, 1].

    If there is too little interface, all of u moves towards the bound on the side of the amount.
    If there is no room there either, the weight is 1.
    """
    weight = np.maximum(1 - u * u, 0)
    if integral(weight) > 2 * abs(amount):
        return weight, -2 * u * (weight > 0)
    weight = np.maximum(1 - np.sign(amount) * u, 0)
    if integral(weight) > abs(amount):
        return weight, -np.sign(amount) * (weight > 0)
    return np.ones_like(u), np.zeros_like(u)


def in_proportion(values: Array, amount: float, integral: Integral) -> tuple[Array, Array]:
    """The weight |f|, which keeps the sign of a concentration; or 1 if there is too little."""
    if integral(np.abs(values)) > abs(amount):
        return np.abs(values), np.sign(values)
    return np.ones_like(values), np.zeros_like(values)

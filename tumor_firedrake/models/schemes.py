"""Time schemes, as weights of the solution's history.

The paper's schemes (section 3) take one step from uⁿ. The backward differentiation formulas (BDF)
are not in the paper. Each is written in the form of backward Euler, so one residual serves all.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..support.data import Array


def lagrange(nodes: Array, x: float) -> Array:
    """The Lagrange polynomials ℓⱼ of the nodes at x, so that p(x) = Σ ℓⱼ p(nodeⱼ)."""
    at = nodes.tolist()
    return np.array([math.prod((x - b) / (a - b) for b in at if b != a) for a in at], dtype=float)


@dataclass(frozen=True)
class Weights:
    """How a scheme forms the `Past` from the history uⁿ, uⁿ⁻¹, …

    Attributes:
        tau, base: the time derivative is (u − Σ baseⱼ uⁿ⁻ʲ) / tau.
        lag: the extrapolant, at which explicit terms are taken, is Σ lagⱼ uⁿ⁻ʲ.
        times: for a step, the new time and then those of the history.
    """

    tau: float
    base: Sequence[float] = (1.0,)
    lag: Sequence[float] = (1.0,)
    times: Sequence[float] = ()

    @classmethod
    def bdf(cls, tau: float, offsets: Array) -> "Weights":
        """BDF with variable steps, of as high an order as there are `offsets` tⁿ⁻ʲ − tⁿ.

        It differentiates the polynomial through the history and the new value. With the distances
        dⱼ = tⁿ⁺¹ − tⁿ⁻ʲ and the extrapolation weights ℓⱼ, that gives

            1/tau = Σ 1/dⱼ,   baseⱼ = tau ℓⱼ / dⱼ.
        """
        extrapolation = lagrange(offsets, tau)
        distances = tau - offsets
        effective = 1 / (1 / distances).sum()
        base = effective * extrapolation / distances
        return cls(effective, base=base.tolist(), lag=extrapolation.tolist())

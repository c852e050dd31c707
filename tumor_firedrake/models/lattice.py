"""The surface tension of a tanh profile on a lattice, freed of its leading error.

Differences over a spacing hᵢ lower the tension of an interface with the normal n by the share
Σ hᵢ² nᵢ⁴ / 60ε². That is a small change in size, but fifteen times as much of its anisotropy acts
on the shape. A gradient energy that is larger by twice that share restores it.
"""

import math

import ufl

from .terms import Expr

_FLAT = 2e-3  # of 1/ε: a smaller gradient has no direction


def corrected_gradient(u: Expr, lag: Expr, epsilon: Expr, spacing: Expr) -> Expr:
    """That energy's derivative in ∇u, with the normal of `lag`, in the lattice's own cells."""
    slope, axes = epsilon * ufl.grad(lag), range(len(spacing))
    normal = [slope[i] ** 2 / (ufl.dot(slope, slope) + _FLAT**2) for i in axes]
    shares = [(spacing[i] / epsilon) ** 2 / 30 * normal[i] for i in axes]
    mean = sum(shares[i] * normal[i] for i in axes)
    volume = math.prod(spacing[i] for i in axes) / math.factorial(len(axes))
    finest = ufl.CellVolume(ufl.domain.extract_unique_domain(lag)) < 1.5 * volume
    changes = [ufl.conditional(finest, 2 * shares[i] - mean, 0) for i in axes]
    return ufl.as_vector([(1 + changes[i]) * ufl.grad(u)[i] for i in axes])

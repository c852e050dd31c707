"""The surface tension on a lattice, freed of its leading error. This is not in the paper.

Differences over the spacings hᵢ lower the tension of an interface with the normal n by the
fraction κ Σ hᵢ² nᵢ⁴ / 24ε², where κ is the `Profile.sharpness` of the potential. That is a small
change in size, but fifteen times as much of its anisotropy acts on the shape. The tension goes with
the root of the gradient energy, so an energy that is larger by twice that fraction restores it.
"""

import math

import ufl

from ..support.forms import Expr

_FLAT = 2e-3  # of 1/ε: a smaller gradient has no direction


def corrected_gradient(u: Expr, lag: Expr, epsilon: Expr, spacing: Expr, sharpness: float) -> Expr:
    """The derivative in ∇u of |∇u|² (1 + Σ cᵢ nᵢ⁴)/2, with cᵢ = κ hᵢ²/12ε².

    The normal is that of `lag`. Cells coarser than the lattice hold no interface, and keep ∇u.
    """
    axes = range(len(spacing))
    gradient = epsilon * ufl.grad(lag)
    squares = [gradient[i] ** 2 / (ufl.dot(gradient, gradient) + _FLAT**2) for i in axes]  # nᵢ²
    terms = [sharpness / 12 * (spacing[i] / epsilon) ** 2 * squares[i] for i in axes]
    total = sum(terms[i] * squares[i] for i in axes)

    lattice_volume = math.prod(spacing[i] for i in axes) / math.factorial(len(axes))
    ratio = ufl.CellVolume(ufl.domain.extract_unique_domain(lag)) / lattice_volume
    scale = ufl.conditional(ratio < 1.5, ratio, 0)  # for (h/spacing)², in cells that are finer
    return ufl.as_vector([(1 + scale * (2 * terms[i] - total)) * ufl.grad(u)[i] for i in axes])

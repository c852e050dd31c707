"""How far a phase field u is from one observation, as least squares.

Each misfit gives this rank's part of a vector of residuals r(u), whose squared length over all
ranks is its value. It also gives the vector–Jacobian product vᵀ ∂r/∂u, which seeds the adjoint.
"""

import functools

import numpy as np

from ...meshing.nodes import Nodes
from ...shapes import Field, Shape
from ...support.data import Array

_STEEPNESS = 2.0


class ShapeMisfit:
    """The squared L² distance from an observed field or outline, over its interface's volume.

        |r|² = s ∫ (g(u) − g(u_obs))² dx / ∫ (1 − u_obs²) dx,   with lumped masses.

    A field is compared with u as it is: g(u) = u and s = 1.

    Any other shape is only an outline, and u_obs is its profile at the ε being tried. It says
    nothing of u away from the outline, so g(u) = tanh 2u flattens both sides near ±1. Outlines δ
    apart cost δ²/ε, so s = ε/ε₀ keeps a wider interface from fitting better. The denominator is
    taken at the first value ε₀, which is `epsilon`. An empty scan has no interface, so the
    denominator is then that of another shape, the `yardstick`.
    """

    def __init__(self, shape: Shape, nodes: Nodes, epsilon: float, yardstick: Shape) -> None:
        points = nodes.points
        # The cache holds ε and the two values of a central difference about it.
        self._profile = functools.lru_cache(3)(functools.partial(shape.profile, points))
        self._is_outline = not isinstance(shape, Field)
        self._first_epsilon = epsilon
        profile = yardstick.profile(points, epsilon)
        interface_volume = nodes.integrate(np.maximum(1 - profile**2, 1e-3))
        self._nodal_weights = np.sqrt(nodes.mass / interface_volume)

    def residuals(self, u: Array, epsilon: float) -> Array:
        """r, with one entry for each of this rank's nodes."""
        difference = self._flattened(u) - self._flattened(self._profile(epsilon))
        return self._weights(epsilon) * difference

    def vector_jacobian_product(self, u: Array, epsilon: float, vector: Array) -> Array:
        """vᵀ ∂r/∂u, at this rank's nodes. The Jacobian is diagonal."""
        derivative = _STEEPNESS * (1 - self._flattened(u) ** 2) if self._is_outline else 1.0
        return vector * self._weights(epsilon) * derivative

    def _flattened(self, u: Array) -> Array:
        return np.tanh(_STEEPNESS * u) if self._is_outline else u

    def _weights(self, epsilon: float) -> Array:
        factor = np.sqrt(epsilon / self._first_epsilon) if self._is_outline else 1.0
        return self._nodal_weights * factor


class VolumeMisfit:
    """The squared relative error of the tumor's volume.

        |r|² = ((V(u) − V_obs) / `scale`)²,   V(u) = c ∫ (1 + u)/2 dx,

    where the mesh is one of c = `copies` mirror images. Each of the n ranks holds r/√n, so that
    their squares add up to r².
    """

    def __init__(self, observed: float, scale: float, nodes: Nodes, copies: int) -> None:
        self._observed = observed
        self._nodes = nodes
        self._copies = copies
        self._scale = scale * np.sqrt(nodes.comm.size)

    def volume(self, u: Array) -> float:
        """V(u). It is collective."""
        return self._copies * self._nodes.integrate((1 + u) / 2)

    def residuals(self, u: Array, epsilon: float) -> Array:
        """This rank's one entry of r, which does not depend on ε."""
        return np.array([self.volume(u) - self._observed]) / self._scale

    def vector_jacobian_product(self, u: Array, epsilon: float, vector: Array) -> Array:
        """vᵀ ∂r/∂u, at this rank's nodes. Every rank's entry of r depends on them alike."""
        total = vector[0] * self._nodes.comm.size
        return np.asarray(total * self._copies / 2 * self._nodes.mass / self._scale)


Misfit = ShapeMisfit | VolumeMisfit

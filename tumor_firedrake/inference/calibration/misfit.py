"""How far a phase field is from one observation."""

import functools
from collections.abc import Callable

import numpy as np

from ...meshing.space import Nodes
from ...shapes import Field, Shape
from ...support.data import Array

_STEEPNESS = 2.0


def slope_in_epsilon(function: Callable[[float], Array], epsilon: float) -> Array:
    """A central difference, for the profiles: they are NumPy's work and so not on a tape."""
    change = 1e-5 * epsilon
    return (function(epsilon + change) - function(epsilon - change)) / (2 * change)


class Misfit:
    """Nodal residuals, whose squares add up to a mean square across the observed interface.

    A field is compared with u as it is. Any other shape is only an outline: it gets the model's
    own ε, and both sides are flattened near ±1, since it says nothing of u away from the outline.
    """

    def __init__(self, shape: Shape, space: Nodes, epsilon: float) -> None:
        points = space.grid.points[space.index]
        self._profile = functools.lru_cache(3)(functools.partial(shape.profile, points))
        self._outline, self._epsilon = not isinstance(shape, Field), epsilon
        interface = space.integrate(np.maximum(1 - self._profile(epsilon) ** 2, 1e-3))
        self._weights = np.sqrt(space.mass / interface)

    def residuals(self, u: Array, epsilon: float) -> Array:
        difference = self._shown(u) - self._shown(self._profile(epsilon))
        return self._scale(epsilon) * difference

    def pull_back(self, u: Array, epsilon: float, weights: Array) -> Array:
        """The derivative in u of the residuals times `weights`."""
        slope = _STEEPNESS * (1 - self._shown(u) ** 2) if self._outline else 1.0
        return weights * self._scale(epsilon) * slope

    def _shown(self, u: Array) -> Array:
        return np.tanh(_STEEPNESS * u) if self._outline else u

    def _scale(self, epsilon: float) -> Array:
        # Outlines δ apart cost δ²/ε, so without the factor a wider interface would fit better.
        return self._weights * (np.sqrt(epsilon / self._epsilon) if self._outline else 1.0)


class VolumeMisfit:
    """The error of the volume ∫(1 + u)/2, over `scale`. The mesh is one of `copies` mirror images.

    Each rank has an equal part of the one residual.
    """

    def __init__(self, volume: float, scale: float, space: Nodes, copies: int) -> None:
        self._volume, self._space, self._copies = volume, space, copies
        self._scale = scale * np.sqrt(space.comm.size)

    def residuals(self, u: Array, epsilon: float) -> Array:
        return (
            np.array([self._copies * self._space.integrate((1 + u) / 2) - self._volume])
            / self._scale
        )

    def pull_back(self, u: Array, epsilon: float, weights: Array) -> Array:
        return np.asarray(
            weights[0] * self._space.comm.size * self._copies / 2 * self._space.mass / self._scale
        )

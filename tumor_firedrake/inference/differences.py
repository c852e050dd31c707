"""Derivatives by finite differences, where the adjoint cannot give them or would cost more.

A Jacobian of many residuals in a few parameters takes one run for each parameter by differences,
but one adjoint run for each residual.
"""

from collections.abc import Callable

import numpy as np

from ..support.data import Array


def backward_jacobian(
    function: Callable[[Array], Array], x: Array, value: Array, step: float
) -> Array:
    """The Jacobian of f at x by backward differences, given the `value` f(x).

        J[:, j] = (f(x) − f(x − h eⱼ)) / h,   h = `step`.

    The differences go backwards since lower rates are the less likely to make a run fail.
    """
    lowered = x - step * np.eye(len(x))
    return np.array([value - function(point) for point in lowered]).T / step


def central_derivative(function: Callable[[float], Array], x: float) -> Array:
    """The derivative of f at x > 0 by the central difference (f(x + h) − f(x − h)) / 2h.

    The step h = 10⁻⁵ x balances truncation against rounding in double precision.
    """
    step = 1e-5 * x
    return (function(x + step) - function(x - step)) / (2 * step)

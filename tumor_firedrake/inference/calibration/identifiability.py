"""Which parameters the data cannot determine: local practical identifiability.

Let r be the residuals, so that the misfit is Φ = |r|², and let S = ∂r/∂(log θ) be their
sensitivities to the parameters θ. Near a minimum, a change d in log θ raises the misfit by dᵀHd,
where H = SᵀS is the Gauss–Newton matrix. All that is judged here is read from H.
"""

from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from ...support.data import Array
from ...support.warning import WarningText
from ..differences import backward_jacobian

_DIFFERENCE_STEP = 1e-4  # in log θ
_LEAST_SENSITIVITY = 3e-3  # in u across the interface, for a factor of e in the parameter
_COLLINEAR = 0.01  # an eigenvalue; for two parameters, 1 − |cosine| between their sensitivities
_LEAST_COMPONENT = 0.2  # of an eigenvector, from which a parameter is named as part of it


def gauss_newton_matrix(
    residuals: Callable[[Array], Array], values: Array, comm: MPI.Comm
) -> Array:
    """H = SᵀS at θ = `values`, by differences. Each rank's `residuals` gives its part of r."""
    sensitivities = backward_jacobian(
        lambda change: residuals(values * np.exp(change)),
        np.zeros(len(values)),
        residuals(values),
        _DIFFERENCE_STEP,
    )
    return comm.allreduce(sensitivities.T @ sensitivities)


def spreads(matrix: Array, misfit: float) -> Array:
    """The change in each log θᵢ that doubles the misfit if the others adapt: √(Φ (H⁻¹)ᵢᵢ).

    It is the width of the profile of the misfit, in the quadratic model. It is no confidence
    interval, since the residuals at neighbouring nodes are not independent.
    """
    ridge = 1e-12 * max(matrix.trace(), 1.0) * np.eye(len(matrix))
    return np.sqrt(misfit * np.linalg.inv(matrix + ridge).diagonal())


def undetermined(names: Sequence[str], matrix: Array, misfit: float) -> list[WarningText]:
    """Warnings of parameters whose effects are faint, cancel each other, or drown in the misfit.

    An effect is faint if its sensitivity √Hᵢᵢ is small. Effects cancel along an eigenvector of
    Hᵢⱼ / √(Hᵢᵢ Hⱼⱼ) with a small eigenvalue λ; 1/√λ is known as the collinearity index. An effect
    drowns if its spread exceeds log 2.
    """
    sensitivities = np.sqrt(matrix.diagonal())
    warned = sensitivities < _LEAST_SENSITIVITY
    warnings = []
    for i in np.flatnonzero(warned).tolist():
        text = f"The data hardly depend on {names[i]}, so its value means little."
        warnings.append(WarningText("insensitive", text))

    sensitive = np.flatnonzero(sensitivities >= _LEAST_SENSITIVITY)
    norms = sensitivities[sensitive]
    cosines = matrix[np.ix_(sensitive, sensitive)] / np.outer(norms, norms)
    eigenvalues, eigenvectors = np.linalg.eigh(cosines)
    for components in np.abs(eigenvectors.T[eigenvalues < _COLLINEAR]):
        second_largest = np.sort(components)[-2]  # so that at least two are named
        group = sensitive[components >= min(_LEAST_COMPONENT, second_largest)]
        warned[group] = True
        *others, last = (names[i] for i in group)
        text = (
            f"The data cannot tell {', '.join(others)} and {last} apart: other values fit almost "
            "as well. Fit fewer of them, or observe more dates."
        )
        warnings.append(WarningText("collinear", text))

    for i in np.flatnonzero(~warned & (spreads(matrix, misfit) > np.log(2))).tolist():
        text = (
            f"The data fix {names[i]} only loosely: a factor of two in it changes the tumor by "
            "less than the fit misses the observations."
        )
        warnings.append(WarningText("loosely-determined", text))
    return list(dict.fromkeys(warnings))

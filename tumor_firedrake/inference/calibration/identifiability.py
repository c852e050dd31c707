"""Which parameters the data cannot determine, judged near the fitted values."""

from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from ...support.data import Array

_CHANGE = 1e-4
_FAINT = 3e-3  # in u across the interface, for a factor of e in the parameter
_ALIKE = 0.01  # for two parameters, 1 − |cosine| between their effects
_INVOLVED = 0.2


def gauss_newton(residuals: Callable[[Array], Array], values: Array, comm: MPI.Comm) -> Array:
    """SᵀS, where S holds the residuals' derivatives with respect to the parameters' logarithms."""
    centre = residuals(values)
    lowered = values * np.exp(-_CHANGE * np.eye(len(values)))
    slopes = np.array([(centre - residuals(other)) / _CHANGE for other in lowered])
    return comm.allreduce(slopes @ slopes.T)


def spreads(matrix: Array, misfit: float) -> Array:
    """The change in each logarithm that doubles the misfit, if the other parameters adapt."""
    ridge = 1e-12 * max(matrix.trace(), 1.0) * np.eye(len(matrix))
    return np.sqrt(misfit * np.linalg.inv(matrix + ridge).diagonal())


def undetermined(names: Sequence[str], matrix: Array, misfit: float) -> list[str]:
    """Warnings of parameters whose effects are faint, cancel, or drown in the misfit."""
    sizes = np.sqrt(matrix.diagonal())
    warnings = [
        f"The data hardly depend on {name}, so its value means little."
        for name, size in zip(names, sizes, strict=True)
        if size < _FAINT
    ]
    seen, named = np.flatnonzero(sizes >= _FAINT), sizes < _FAINT
    cosines = matrix[np.ix_(seen, seen)] / np.outer(sizes[seen], sizes[seen])
    eigenvalues, directions = np.linalg.eigh(cosines)
    for direction in np.abs(directions.T[eigenvalues < _ALIKE]):
        group = seen[direction >= min(_INVOLVED, np.sort(direction)[-2])]
        named[group] = True
        *others, last = (names[i] for i in group)
        warnings.append(
            f"The data cannot tell {', '.join(others)} and {last} apart: other values fit almost "
            "as well. Fit fewer of them, or observe more dates."
        )
    for i in np.flatnonzero(~named & (spreads(matrix, misfit) > np.log(2))).tolist():
        warnings.append(
            f"The data fix {names[i]} only loosely: a factor of two in it changes the tumor by "
            "less than the fit misses the observations."
        )
    return list(dict.fromkeys(warnings))

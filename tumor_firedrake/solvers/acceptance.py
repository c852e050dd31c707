"""Whether a state solves its equations, judged by its true residual r.

An error e leaves r = Je, which bounds e from both sides:

- From below. No row of r exceeds that of |J||e|, so a large residual proves a large error.
- From above. J shrinks nothing much more than it does a smooth error, which it multiplies by the
  nodal mass. So a residual that is small beside the mass proves a small error.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..support.data import Array
from .matrices import NodalMatrix

# The upper bound on a field's error may be these fractions of its size, and of its change.
_UPPER_OF_SIZE = 1e-6
_UPPER_OF_CHANGE = 1e-3
# The same for the lower bound, which has only to bear out a preset's own stopping rule.
_LOWER_OF_SIZE = 1e-5
_LOWER_OF_CHANGE = 0.5
_LOWER_OVER_TOLERANCE = 20
# The paper's stopping rule leaves up to this fraction of w in its equation, where cells are small.
_PAPER_ERROR_OF_W = 1e-2
_ROUND_OFF = 1e-14
_TINY = 1e-40


class Equation(NamedTuple):
    """Where the equation of a field stands in the residual, and the factor that it has there.

    A field's equation is the one that has its mass matrix: the mass balance for u, and the
    definition of the chemical potential for w.
    """

    row: int
    factor: float


class ErrorBounds:
    """The bounds on the error of one solve, each as a multiple of what is allowed.

    Args:
        residual, start, end: the residual, and the fields before and after the solve. Each has the
            shape (fields, own nodes).
        equations: that of each field.

    Attributes:
        finite: whether all of those values are.
    """

    def __init__(
        self,
        residual: Array,
        start: Array,
        end: Array,
        equations: Sequence[Equation],
        comm: MPI.Comm,
    ) -> None:
        self._residual = residual
        self._equations = equations
        self._comm = comm
        extremes = np.array([_largest(end), _largest(end - start), _largest(residual)])
        extremes[np.isnan(extremes)] = np.inf
        comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
        self.finite = bool(np.isfinite(extremes).all())
        self._change = extremes[1]
        self._size = np.maximum(extremes[0], _UPPER_OF_CHANGE * self._change)  # it may end at 0
        if len(end) > 1:  # u is of order 1, and w and σ are measured against it
            self._size = np.maximum(self._size, 1.0)

    def upper(self, mass: Array, jacobian: Callable[[], NodalMatrix], paper_rule: bool) -> float:
        """The upper bound max |rᵢ|/mᵢ. The Jacobian is asked for only if round-off may matter.

        With `paper_rule`, the solve has met the paper's stopping rule, which is lax for w.
        """
        errors = np.minimum(_UPPER_OF_SIZE * self._size, _UPPER_OF_CHANGE * self._change)
        if paper_rule:
            errors[1] = _PAPER_ERROR_OF_W * self._size[1]
        allowed = np.empty_like(self._residual)
        for equation, error in zip(self._equations, errors, strict=True):
            allowed[equation.row] = abs(equation.factor) * error * mass
        excess = self._excess(allowed)
        if excess <= 1:
            return excess
        return self._excess(allowed + jacobian().row_bounds(_ROUND_OFF * self._size))

    def lower(self, jacobian: NodalMatrix, tolerance: float = 0.0) -> float:
        """The lower bound max |rᵢ|/(|J| 1)ᵢ, for a solve that aimed at an error of `tolerance`."""
        of_size = max(_LOWER_OF_SIZE, _LOWER_OVER_TOLERANCE * tolerance)
        errors = np.minimum(of_size * self._size, _LOWER_OF_CHANGE * self._change)
        return self._excess(jacobian.row_bounds(errors + _ROUND_OFF * self._size))

    def _excess(self, allowed: Array) -> float:
        worst = _largest(self._residual / (allowed + _TINY)).max()
        return float(self._comm.allreduce(np.inf if np.isnan(worst) else worst, op=MPI.MAX))


def _largest(values: Array) -> Array:
    """The largest magnitude in each field."""
    return np.maximum(values.max(axis=1, initial=0.0), -values.min(axis=1, initial=0.0))


def effective_mass(jacobian: NodalMatrix, mass: Array, dimension: int, comm: MPI.Comm) -> Array:
    """What stands for the mass in a scalar equation, which may have any units and no time step.

    It is the response to a constant, plus that of diffusion to a wave as long as the domain.
    """
    fraction = mass / comm.allreduce(mass.sum())
    diffusion = np.abs(jacobian.diagonal[0, 0]) * fraction ** (2 / dimension)
    return np.abs(jacobian.times(np.ones((1, len(mass))))[0]) + diffusion

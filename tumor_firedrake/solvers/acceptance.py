"""Whether a state solves its equations, judged by its true residual r.

An error e leaves r = Je, which bounds it from both sides. No row of r exceeds that of |J||e|, so a
large one proves a large error. And J shrinks nothing much more than it does a smooth error, which
it multiplies by the nodal mass, so a residual that is small beside the mass proves a small error.
"""

from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from ..support.data import Array
from .assembly import InterleavedMatrix

# A field's error may be this much of its size, and this much of what the solve changed it by.
_OF_SIZE, _OF_CHANGE = 1e-6, 1e-3
# The same for a preset's own stopping rule, which the residual has only to bear out.
_PRESET_OF_SIZE, _PRESET_OF_CHANGE = 1e-5, 0.5
_OVER_AIM = 20
# The paper's rule leaves up to this much of w in its equation, where cells are small.
_PAPER = 1e-2
_ROUND_OFF, _NOTHING = 1e-14, 1e-40


class Verdict:
    """The residual of one solve against what is allowed. Each `excess` passes up to 1.

    Arrays have the shape (fields, own nodes). `rows` gives, for each field, the block of the
    residual that is its mass times that field plus other terms, and the factor of that block.
    """

    def __init__(
        self,
        residual: Array,
        start: Array,
        end: Array,
        rows: Sequence[tuple[int, float]],
        comm: MPI.Comm,
    ) -> None:
        self._residual, self._rows, self._comm = residual, rows, comm
        extremes = np.array([_largest(end), _largest(end - start), _largest(residual)])
        extremes[np.isnan(extremes)] = np.inf
        comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
        self.finite = bool(np.isfinite(extremes).all())
        self._size, self._change = extremes[:2]
        self._size = np.maximum(self._size, _OF_CHANGE * self._change)  # it may end at 0
        if len(end) > 1:  # u is of order 1, and w and σ are measured against it
            self._size = np.maximum(self._size, 1.0)

    def surely(self, mass: Array, matrix: Callable[[], InterleavedMatrix], lax: bool) -> float:
        """The excess of the most that the error can be. `lax` spares the equation of w."""
        errors = np.minimum(_OF_SIZE * self._size, _OF_CHANGE * self._change)
        if lax:
            errors[1] = _PAPER * self._size[1]
        allowed = np.empty_like(self._residual)
        for (row, factor), error in zip(self._rows, errors, strict=True):
            allowed[row] = abs(factor) * error * mass
        if (excess := self._excess(allowed)) <= 1:
            return excess
        return self._excess(allowed + matrix().row_sizes(_ROUND_OFF * self._size))

    def plausibly(self, matrix: InterleavedMatrix, aim: float = 0.0) -> float:
        """The excess of the least that the error can be, if the preset's `aim` was that error."""
        of_size = max(_PRESET_OF_SIZE, _OVER_AIM * aim)
        errors = np.minimum(of_size * self._size, _PRESET_OF_CHANGE * self._change)
        return self._excess(matrix.row_sizes(errors + _ROUND_OFF * self._size))

    def _excess(self, allowed: Array) -> float:
        worst = _largest(self._residual / (allowed + _NOTHING)).max()
        return float(self._comm.allreduce(np.inf if np.isnan(worst) else worst, op=MPI.MAX))


def _largest(values: Array) -> Array:
    return np.maximum(values.max(axis=1, initial=0.0), -values.min(axis=1, initial=0.0))


def steady_mass(matrix: InterleavedMatrix, mass: Array, dimension: int) -> Array:
    """What stands for the mass in a lone equation, which may have any units and no time step.

    It is the response to a constant, plus that of diffusion to a wave as long as the domain.
    """
    share = mass / matrix.comm.allreduce(mass.sum())
    diffusion = np.abs(matrix.diagonal[0, 0]) * share ** (2 / dimension)
    return np.abs(matrix.times(np.ones((1, len(mass))))[0]) + diffusion

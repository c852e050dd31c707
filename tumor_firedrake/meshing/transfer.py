"""Moving nodal values from one grid to another, without losing mass."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..support.conservation import CorrectionWeight
from ..support.data import Array, Grid
from .cells import lumped_masses


class _Correction(NamedTuple):
    """What interpolation has lost of one field at one time, and where that is put back."""

    place: tuple[int, int]
    amount: float
    weight: Array  # with the integral 1
    derivative: Array  # of the weight in the field, on the same scale


@dataclass(frozen=True, eq=False)
class Transfer:
    """Interpolation, and then a correction that restores the lumped integral of some fields.

    Values have the shape (times, fields, nodes).

    Attributes:
        weights: for each field the weight of its correction, or None if it is only interpolated.
    """

    interpolation: sp.csr_array
    old_mass: Array
    new_mass: Array
    weights: Sequence[CorrectionWeight | None]

    @classmethod
    def between(
        cls,
        old: Grid,
        new: Grid,
        interpolation: sp.csr_array,
        weights: Sequence[CorrectionWeight | None],
    ) -> "Transfer":
        """That from one simplicial grid to another."""
        return cls(interpolation, lumped_masses(old), lumped_masses(new), weights)

    def apply(self, values: Array) -> Array:
        """The values on the new grid."""
        moved = _times(self.interpolation, values)
        for correction in self._corrections(values, moved):
            moved[correction.place] += correction.amount * correction.weight
        return moved

    def vjp(self, values: Array, seeds: Array) -> Array:
        """The vector–Jacobian product: the derivative of seeds · `apply(values)` in the values.

        A corrected field is g + a ω(g), with g = If, the lost amount a = m_old·f − m_new·g, and a
        weight ω of integral 1. With μ = s·ω, a seed s gives Iᵀ((s − μ m_new)(1 + aω′)) + μ m_old.
        """
        seeds = seeds.copy()
        through_amount = np.zeros_like(values)
        moved = _times(self.interpolation, values)
        for place, amount, weight, derivative in self._corrections(values, moved):
            mean = seeds[place] @ weight
            seeds[place] = (seeds[place] - mean * self.new_mass) * (1 + amount * derivative)
            through_amount[place] = mean * self.old_mass
        return _times(self.interpolation.T, seeds) + through_amount

    def _corrections(self, values: Array, moved: Array) -> Iterator[_Correction]:
        for time, field in np.ndindex(*values.shape[:2]):
            weight_for = self.weights[field]
            if weight_for is not None:
                amount = self.old_mass @ values[time, field] - self.new_mass @ moved[time, field]
                weight, derivative = weight_for(moved[time, field], amount, self.new_mass.dot)
                total = self.new_mass @ weight
                yield _Correction((time, field), amount, weight / total, derivative / total)


def _times(matrix: sp.sparray, values: Array) -> Array:
    """The matrix applied along the last axis."""
    return (matrix @ values.reshape(-1, values.shape[-1]).T).T.reshape(*values.shape[:-1], -1)

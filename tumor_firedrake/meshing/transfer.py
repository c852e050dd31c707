"""Moving nodal values from one grid to another, without losing mass."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..support.data import Array

# From nodal values, an amount to add to their integral and the nodal masses, to the weight by
# which it is spread, and that weight's slope in the values.
Spread = Callable[[Array, float, Array], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Transfer:
    """Interpolation by `matrix`, and then a correction of each field that has a `Spread`."""

    matrix: sp.csr_array
    old_mass: Array
    new_mass: Array

    def apply(self, levels: Array, spreads: Sequence[Spread | None]) -> Array:
        """Move values of shape (levels, fields, nodes)."""
        moved = _times(self.matrix, levels)
        for at, amount, weight, _ in self._corrections(levels, moved, spreads):
            moved[at] += amount * weight
        return moved

    def pull_back(self, levels: Array, spreads: Sequence[Spread | None], seeds: Array) -> Array:
        """The derivative of seeds · `apply(levels)` with respect to the levels."""
        seeds, direct = seeds.copy(), np.zeros_like(levels)
        moved = _times(self.matrix, levels)
        for at, amount, weight, slope in self._corrections(levels, moved, spreads):
            mean = seeds[at] @ weight
            seeds[at] = (seeds[at] - mean * self.new_mass) * (1 + amount * slope)
            direct[at] = mean * self.old_mass
        return _times(self.matrix.T, seeds) + direct

    def _corrections(
        self, levels: Array, moved: Array, spreads: Sequence[Spread | None]
    ) -> Iterator[tuple[tuple[int, int], float, Array, Array]]:
        """The place and the lost amount of each kept field, its weight of integral 1, and slope."""
        for level, row in np.ndindex(*levels.shape[:2]):
            if spread := spreads[row]:
                amount = self.old_mass @ levels[level, row] - self.new_mass @ moved[level, row]
                weight, slope = spread(moved[level, row], amount, self.new_mass)
                total = self.new_mass @ weight
                yield (level, row), amount, weight / total, slope / total


def _times(matrix: sp.sparray, values: Array) -> Array:
    """The matrix applied along the last axis."""
    return (matrix @ values.reshape(-1, values.shape[-1]).T).T.reshape(*values.shape[:-1], -1)


def along_interface(u: Array, amount: float, mass: Array) -> tuple[Array, Array]:
    """A weight that shifts the interface and keeps u within [−1, 1], and its slope in u."""
    weight, slope = np.maximum(1 - u * u, 0), -2 * u
    if mass @ weight <= 2 * abs(amount):  # too little interface: move all towards the bound
        weight, slope = np.maximum(1 - np.sign(amount) * u, 0), np.full_like(u, -np.sign(amount))
    if mass @ weight <= abs(amount):
        return np.ones_like(u), np.zeros_like(u)
    return weight, slope * (weight > 0)


def in_proportion(values: Array, amount: float, mass: Array) -> tuple[Array, Array]:
    """A weight in proportion to the values if there is enough of them, and its slope."""
    if mass @ np.abs(values) > abs(amount):
        return np.abs(values), np.sign(values)
    return np.ones_like(values), np.zeros_like(values)

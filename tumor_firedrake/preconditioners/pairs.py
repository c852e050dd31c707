"""Which fields of a mixed system are Cahn–Hilliard pairs (u, w), and which equations are theirs.

Each equation of a pair diffuses one of the two fields and has a mass term in the other:

    mass balance:   b u + c K w,        chemical potential:   −a K u + m w.

So each equation is first matched with the field that it diffuses. Two fields are then a pair if
each has a mass term in the other's equation. Among rivals, the one with the largest bm/ac wins:
that is the inverse fourth power of a length, and no scaling of an equation or a field changes it.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from scipy.optimize import linear_sum_assignment

from ..support.data import Array
from ..support.errors import InputError
from .symbols import Symbols

_ORDER_WEIGHT = 1e4  # on the logarithm's scale: a term of higher order outweighs any coefficient
_TINY = 1e-150


class Pair(NamedTuple):
    """The numbers of two fields, and those of the test functions of their two equations."""

    u: int
    w: int
    balance: int
    potential: int


class Couplings:
    """The sizes of the terms between the scalar fields of a system.

    Attributes:
        mass, stiffness: by equation and field, ∫|x₀| and ∫|x₁| of the block x₀ M + x₁ K. A
            stiffness term that vanishes only at present is tiny, and not 0.
        equation_of: for each field, the equation that diffuses it; or failing that, its own.
    """

    def __init__(
        self,
        W: WithGeometry,
        blocks: Mapping[tuple[int, int], ufl.Form],
        compiler_parameters: Mapping[str, object] | None,
    ) -> None:
        self._elements = [V.ufl_element() if _has_gradient(V) else None for V in W]
        places = [place for place in blocks if self._are_alike(*place)]
        self.mass = np.zeros((len(W), len(W)))
        self.stiffness = np.zeros_like(self.mass)
        self._signs = np.zeros((len(W), len(W), 2))
        if places:
            symbols = Symbols([blocks[place] for place in places], compiler_parameters)
            values = symbols.at_vertices()
            sizes = symbols.integrate(np.abs(values))
            signs = np.sign(symbols.integrate(values))
            for n, place in enumerate(places):
                self.mass[place] = sizes[n, 0]
                self.stiffness[place] = max(sizes[n, 1], _TINY) * symbols.has_stiffness[n]
                self._signs[place] = signs[n]
        self.equation_of = self._match()

    def pair(self, u: int, w: int) -> Pair | None:
        """The two fields with their equations, if they have the terms of a pair."""
        pair = Pair(u, w, balance=self.equation_of[w], potential=self.equation_of[u])
        return pair if self._are_alike(u, w) and self._terms(pair).all() else None

    def pairs(self) -> list[Pair]:
        """All pairs, the most tightly coupled first.

        If the strongest has the signs of backward diffusion, it is listed too, to be refused.
        """
        candidates = [self.pair(u, w) for u, w in combinations(range(len(self._elements)), 2)]
        ranked = sorted(filter(None, candidates), key=self._rank, reverse=True)
        found = ranked[:1]
        for pair in ranked[1:]:
            taken = {field for other in found for field in (other.u, other.w)}
            if taken.isdisjoint((pair.u, pair.w)) and self._is_fourth_order(pair):
                found.append(pair)
        return found

    def _are_alike(self, i: int, j: int) -> bool:
        return self._elements[i] is not None and self._elements[i] == self._elements[j]

    def _match(self) -> list[int]:
        """The matching with the largest product of the terms of highest order."""
        score = np.where(self.mass > 0, np.log(np.maximum(self.mass, _TINY)), -_ORDER_WEIGHT)
        diffuses = self.stiffness > 0
        score[diffuses] = _ORDER_WEIGHT + np.log(self.stiffness[diffuses])
        for i, j in np.ndindex(score.shape):
            if i != j and not self._are_alike(i, j):
                score[i, j] = -np.inf
        score += 1e-6 * np.eye(len(score))  # in a tie a field keeps its own test function
        return linear_sum_assignment(score.T, maximize=True)[1].tolist()

    def _terms(self, pair: Pair) -> Array:
        """b, m, c and a."""
        masses = self.mass[[pair.balance, pair.potential], [pair.u, pair.w]]
        stiffnesses = self.stiffness[[pair.balance, pair.potential], [pair.w, pair.u]]
        return np.concatenate([masses, stiffnesses])

    def _rank(self, pair: Pair) -> tuple[bool, float]:
        return self._is_fourth_order(pair), float(np.log(self._terms(pair)) @ [1, 1, -1, -1])

    def _is_fourth_order(self, pair: Pair) -> bool:
        """Whether it is no mere two species that react: by its signs, and by its mass terms."""
        b, m, _, _ = self._terms(pair)
        own_masses = self.mass[pair.balance, pair.w] * self.mass[pair.potential, pair.u]
        rows = [pair.balance, pair.potential] * 2
        signs = self._signs[rows, [pair.u, pair.w, pair.w, pair.u], [0, 0, 1, 1]]
        return bool(signs.prod() <= 0 and b * m > own_masses)


def field_names(W: WithGeometry) -> list[str]:
    """The name of each subspace, or `field0`, `field1`, … where it has none."""
    return [V.name or f"field{number}" for number, V in enumerate(W)]


def named_fields(text: str, names: Sequence[str]) -> list[tuple[int, int]]:
    """The numbers of the fields in the option `pairs`, such as "c,mu" or "0,1,2,3"."""
    numbers = []
    for word in (word.strip() for word in text.split(",") if word.strip()):
        if names.count(word) == 1:
            numbers.append(names.index(word))
        elif word.isdigit() and int(word) < len(names):
            numbers.append(int(word))
        else:
            raise InputError(f"pairs names {word!r}, but the fields are {', '.join(names)}")
    if len(numbers) % 2 or len(set(numbers)) < len(numbers):
        raise InputError(
            f"pairs must name u and then w of each pair, each field once, not {text!r}"
        )
    return list(zip(numbers[::2], numbers[1::2], strict=True))


def _has_gradient(V: WithGeometry) -> bool:
    """Whether it is a space of scalars that are not constant on each cell."""
    return not V.value_shape and V.ufl_element().embedded_superdegree != 0

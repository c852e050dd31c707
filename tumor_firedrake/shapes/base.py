"""The interface of all shapes, and the profile that they have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import ClassVar

import numpy as np

from ..support.data import Array
from ..support.errors import InputError

Bounds = tuple[Sequence[float], Sequence[float]]  # the lower and upper corners of a box


class Shape(ABC):
    """An initial phase field that can be evaluated anywhere, and so afresh on each finer mesh.

    A shape of your own needs only `profile`. With `seeds`, the first mesh also finds parts of it
    that are smaller than a coarse cell.
    """

    name: ClassVar[str] = "initial"

    @abstractmethod
    def profile(self, points: Array, epsilon: float) -> Array:
        """The values of u at an (n, d) array of points."""

    def seeds(self, dimension: int) -> Array:
        """Points on the interface, so that refinement finds features smaller than a coarse cell.

        Some lie outside the domain if its boundary cuts the shape.
        """
        return np.empty((0, dimension))

    def check(self, lower: Sequence[float], upper: Sequence[float]) -> None:
        """Refuse a box of the wrong dimension, or one through which no interface passes.

        A run whose tumor misses the domain or fills it is almost surely a slip in the units or the
        placement. The test looks for a seed in the box, and then for a change of sign on a grid.
        """
        dimension = len(lower)
        if dimension not in self._dimensions():
            raise InputError(
                f"the {self.name} shape has {self._dimensions()[0]} dimensions, "
                f"but the domain has {dimension}"
            )
        if within(self.seeds(dimension), lower, upper).any():
            return
        axes = np.meshgrid(*np.linspace(lower, upper, 33).T)
        inside = self.profile(np.stack(axes, axis=-1).reshape(-1, dimension), 1e-9) > 0
        if inside.all() or not inside.any():
            fault = "covers the whole" if inside.all() else "lies outside the"
            raise InputError(f"the {self.name} shape {fault} domain, {span_text(lower, upper)}")

    def _dimensions(self) -> tuple[int, ...]:
        """The dimensions in which the shape exists."""
        return (2, 3)


def tanh_profile(distance: Array, epsilon: float) -> Array:
    """u = tanh(d / (√2 ε)) at the signed distance d, which is positive in the tumor.

    It is the flat interface in equilibrium under the quartic double-well potential.
    """
    return np.tanh(distance / (np.sqrt(2) * epsilon))


def looks_like_fraction(low: float, high: float) -> bool:
    """Whether values with these extremes have healthy tissue at 0, as a mask does, not at −1."""
    return 0 <= low < 0.1 and high > 0.5


def within(points: Array, lower: Sequence[float], upper: Sequence[float]) -> Array:
    """Whether each of the (n, d) points lies in the closed box with these corners."""
    return np.asarray(((points >= lower) & (points <= upper)).all(axis=1))


def point_text(coordinates: Iterable[float]) -> str:
    """A point for a message, as in (0.5, 2)."""
    return f"({', '.join(f'{x:g}' for x in coordinates)})"


def span_text(lower: Iterable[float], upper: Iterable[float]) -> str:
    """The clause of a message that gives a box's corners."""
    return f"which reaches from {point_text(lower)} to {point_text(upper)}"

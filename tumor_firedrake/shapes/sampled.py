"""Shapes given by values on a regular grid."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..support.data import Array
from ..support.errors import InputError
from ..support.warning import WarningText
from .base import Shape


class Sampled(Shape):
    """A shape on a regular grid, such as an image: the base of masks and fields.

    `values[i, j(, k)]` belongs to the point `affine @ (i, j(, k), 1)` of the domain.
    """

    description = ""  # one line on what was read, if it came from a file
    warnings: list[WarningText]  # what had to be guessed in reading it

    def __init__(self, values: Array, affine: Array) -> None:
        if values.ndim not in (2, 3) or values.size == 0:
            raise InputError(f"a {self.name} must have 2 or 3 axes, not the shape {values.shape}")
        self.values = values
        self.warnings = []
        self.affine = np.asarray(affine, dtype=float)

    def profile(self, points: Array, epsilon: float) -> Array:
        """The values, interpolated linearly. They are u already, so ε plays no part."""
        return interpolate(self.values, self.indices(points))

    def points(self, indices: Array | None = None) -> Array:
        """Where (n, d) indices lie in the domain; by default all, in the order of `values.flat`."""
        if indices is None:
            indices = np.indices(self.values.shape).reshape(self.values.ndim, -1).T
        return indices @ self.affine[:-1, :-1].T + self.affine[:-1, -1]

    def indices(self, points: Array) -> Array:
        """The fractional indices of (n, d) points of the domain."""
        return (points - self.affine[:-1, -1]) @ np.linalg.inv(self.affine[:-1, :-1]).T

    def contains(self, points: Array) -> Array:
        """For a mask, whether each of the (n, d) points lies in a true pixel."""
        at = np.floor(self.indices(points) + 0.5).astype(int)
        clipped = np.clip(at, 0, np.subtract(self.values.shape, 1))
        return np.asarray(self.values[tuple(clipped.T)] & (at == clipped).all(axis=1))

    @property
    def pixel_sizes(self) -> Array:
        """The lengths of a pixel's edges in the domain, by axis of `values`."""
        return np.asarray(np.linalg.norm(self.affine[:-1, :-1], axis=0))

    def _dimensions(self) -> tuple[int, ...]:
        return (self.values.ndim,)


class Field(Sampled):
    """Values of u on a regular grid from the corner `lower` to `upper`, interpolated linearly.

    It starts a run from a diffuse state, such as noise or another program's result. `values` is
    indexed [x, y] or [x, y, z], and must be finite.
    """

    name = "field"

    def __init__(self, values: Array, lower: Sequence[float], upper: Sequence[float]) -> None:
        values = np.asarray(values, dtype=float)
        if values.ndim != len(lower) or min(values.shape) < 2:
            raise InputError(
                f"the field must have {len(lower)} axes, like the domain, and at least 2 points "
                f"along each, not the shape {values.shape}"
            )
        if not np.isfinite(values).all():
            raise InputError("the field holds NaN or infinite values")
        affine = np.diag([*np.subtract(upper, lower) / np.subtract(values.shape, 1), 1.0])
        affine[:-1, -1] = lower
        super().__init__(values, affine)

    def seeds(self, dimension: int) -> Array:
        """Points at which u changes sign between neighbours of the grid."""
        return self.points(thin_out(np.concatenate([at for _, at in crossings(self.values)])))

    def check(self, lower: Sequence[float], upper: Sequence[float]) -> None:
        """Refuse only a box of the wrong dimension.

        A field needs no interface: small noise about a constant is a common start.
        """

        if len(lower) != self.values.ndim:
            super().check(lower, upper)


def crossings(values: Array) -> Iterator[tuple[int, Array]]:
    """For each axis, the fractional indices at which the values change sign along it.

    Between neighbours with the values a and b, that is at the fraction a / (a − b) of the way.
    """
    for axis, step in enumerate(np.eye(values.ndim, dtype=int)):
        first = np.argwhere(np.diff(values > 0, axis=axis))
        a = values[tuple(first.T)]
        b = values[tuple((first + step).T)]
        yield axis, first + np.outer(a / (a - b), step)


def thin_out(indices: Array, most: int = 20_000) -> Array:
    """One point in each block of pixels, with blocks just large enough to leave `most` points.

    Unlike a random choice, it keeps a point near every part of an outline, however small.
    """
    block = 1
    while len(indices) > most:
        block *= 2
        blocks = (indices // block).astype(int)
        keys = np.ravel_multi_index(
            tuple((blocks - blocks.min(axis=0)).T), np.ptp(blocks, axis=0) + 1
        )
        indices = indices[np.unique(keys, return_index=True)[1]]
    return indices


def interpolate(values: Array, indices: Array, order: int = 1) -> Array:
    """An array's values at (n, d) fractional indices; beyond its edges, those at the edge."""
    from scipy.ndimage import map_coordinates

    clipped = np.clip(indices, 0, np.subtract(values.shape, 1))
    return map_coordinates(values, clipped.T, output=float, order=order, mode="nearest")

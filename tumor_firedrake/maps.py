"""Coefficients that vary in space, given as values on a regular grid."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .shapes.base import point_text, span_text
from .support import checks
from .support.data import Array
from .support.errors import InputError

OTHER = "other"  # the tissue of all that the named ones leave
_OVERLAP = 1.1  # up to which volume fractions that add up to more than 1 are scaled down


class Map:
    """A coefficient that varies in space, given by its values on a regular grid.

    The grid reaches from the corner `lower` to `upper`, and is interpolated linearly. `values` is
    indexed [x, y] or [x, y, z], with further axes for a vector or a tensor. `outside` is the value
    beyond the grid and in place of NaN; without it, asking for either is an error.
    """

    def __init__(
        self,
        values: ArrayLike,
        lower: Sequence[float],
        upper: Sequence[float],
        *,
        outside: ArrayLike | None = None,
    ) -> None:
        low, high = corners(lower, upper)
        values = _numbers("a map's values", values)
        counts = values.shape[: len(low)]
        if len(counts) < len(low) or min(counts) < 2:
            raise InputError(
                f"a map needs at least 2 points along each of {len(low)} axes, "
                f"not the shape {values.shape}"
            )
        affine = np.diag([*(high - low) / np.subtract(counts, 1), 1.0])
        affine[:-1, -1] = low
        self._place(values, affine, 0.0, outside)

    @classmethod
    def of_pixels(cls, values: Array, affine: Array, *, outside: ArrayLike | None = None) -> Self:
        """The map of an image, whose pixels are centred at `affine @ (i, j(, k), 1)`.

        It extends half a pixel beyond the outermost centres.
        """
        result = cls.__new__(cls)
        result._place(_numbers("a map's values", values), affine, 0.5, outside)
        return result

    def _place(
        self, values: Array, affine: Array, margin: float, outside: ArrayLike | None
    ) -> None:
        """Set the attributes. `margin` is how far the map extends beyond its grid, in pixels."""
        self.dimension = len(affine) - 1
        self.value_shape: tuple[int, ...] = values.shape[self.dimension :]
        if outside is not None:
            outside = _numbers("outside", outside).astype(float)
            if outside.shape not in ((), self.value_shape) or not np.isfinite(outside).all():
                raise InputError(f"outside must be finite, and of the shape {self.value_shape}")
            if values.dtype.kind == "f" and np.isnan(values).any():
                values = np.where(np.isnan(values), outside, values)
        self.values = values
        self.affine = affine
        self.outside = outside
        self._margin = margin

    def at(self, points: ArrayLike) -> Array:
        """The values at (n, d) points, as an array of the shape (n, *value_shape).

        Raises InputError for a point beyond the map or at a NaN, unless the map has a value for
        `outside`.
        """
        points = _numbers("points", points)
        if points.ndim != 2 or points.shape[1] != self.dimension:
            raise InputError(
                f"the map has {self.dimension} dimensions, but the points have the shape "
                f"{points.shape}"
            )
        matrix = self.affine[:-1, :-1]
        origin = self.affine[:-1, -1]
        at = (points - origin) @ np.linalg.inv(matrix).T
        last = np.subtract(self.values.shape[: self.dimension], 1)
        slack = 1e-6 * (last + 1) if self._margin else 1e-9 * last  # Headers hold single precision.
        beyond = ~(np.abs(at - last / 2) <= last / 2 + self._margin + slack).all(axis=1)
        if beyond.any() and self.outside is None:
            centre = matrix @ last / 2 + origin
            half = np.abs(matrix) @ (last / 2 + self._margin)
            raise InputError(
                f"the point {point_text(points[beyond][0])} lies beyond the map, "
                f"{span_text(centre - half, centre + half)}; give the value there as outside="
            )
        at = np.clip(np.nan_to_num(at), 0, last)
        first = at.astype(int)
        result = np.zeros((len(at), *self.value_shape))
        for corner in np.array(list(np.ndindex(*[2] * self.dimension))):
            weight = np.abs(1 - corner - (at - first)).prod(axis=1)
            used = weight > 0
            result[used] += (self.values[tuple((first[used] + corner).T)].T * weight[used]).T
        if beyond.any():
            result[beyond] = self.outside
        bad = np.nonzero(~np.isfinite(result))[0]
        if len(bad):
            raise InputError(
                f"the map is not finite at {point_text(points[bad[0]])}; outside= replaces NaN"
            )
        return result

    def component_at(self, index: tuple[int, ...], points: Array) -> Array:
        """One component at many points, quickly, with NaN wherever `at` would raise.

        `index` picks the component of a vector or tensor, and is () for a scalar.
        """
        from scipy.ndimage import map_coordinates

        at = (points - self.affine[:-1, -1]) @ np.linalg.inv(self.affine[:-1, :-1]).T
        values = self.values[(slice(None),) * self.dimension + index]
        values = values.view(np.uint8) if values.dtype == bool else values
        result = map_coordinates(values, at.T, output=float, order=1, mode="nearest")
        last = np.subtract(values.shape, 1)
        beyond = (np.abs(at - last / 2) > last / 2 + self._margin + 1e-6).any(axis=1)
        outside = np.broadcast_to(
            np.nan if self.outside is None else self.outside, self.value_shape
        )
        return np.where(beyond, outside[index], result)


def corners(lower: Sequence[float] | None, upper: Sequence[float] | None) -> tuple[Array, Array]:
    """The checked corners of a box."""
    low, high = (
        np.array([checks.number(name, x) for x in checks.items(name, corner)])
        for name, corner in (("lower", lower), ("upper", upper))
    )
    if len(low) not in (2, 3) or len(low) != len(high) or (low >= high).any():
        raise InputError("lower and upper must both have 2 or 3 entries, and upper the larger")
    return low, high


def _numbers(name: str, value: ArrayLike) -> Array:
    """The value as an array of real numbers. `name` is for the message if it is none."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} must be an array: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be real numbers, not {array.dtype}")
    return array


class ByTissue:
    """A parameter with a value in each tissue: `ByTissue({"white": 2, "other": 1}, shares)`.

    The value at a point is Σ φᵢ(x) vᵢ. `shares` has a `Map` of each named tissue's volume fraction
    φᵢ, from 0 to 1. What they leave gets the value `other`, by default their mean. A mobility may
    have a map of matrices, `tensor`, as a further factor.
    """

    def __init__(
        self, values: Mapping[str, Any], shares: Mapping[str, Map], tensor: Map | None = None
    ) -> None:
        checks.instance("the values by tissue", values, Mapping)
        checks.instance("shares", shares, Mapping)
        if not values:
            raise InputError("a table by tissue needs at least one value")
        for name in values:
            if name != OTHER and name not in shares:
                known = ", ".join([*shares, OTHER])
                hint = checks.suggestion(str(name), shares)
                raise InputError(f"there is no tissue {name}; there are {known}{hint}")
        self.values = dict(values)
        self.tensor = tensor
        self.shares = {name: shares[name] for name in values if name != OTHER}
        for name, fraction in self.shares.items():
            checks.instance(f"the share of {name}", fraction, Map)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByTissue) and self.values == other.values

    def __hash__(self) -> int:
        return hash(tuple(self.values))

    def __repr__(self) -> str:
        return f"ByTissue({self.values})"

    def with_values(self, changes: Mapping[str, Any]) -> "ByTissue":
        """A copy on the same tissues, with some values changed or added."""
        return ByTissue({**self.values, **changes}, self.shares, self.tensor)

    def weights(self, points: Array) -> dict[str, Array]:
        """The weight of each of the `values` at (n, d) points. At each point they add up to 1.

        Fractions that add up to slightly more than 1, as interpolation leaves them, are scaled
        down. Beyond 1.1 the tissues are taken to overlap, and InputError is raised.
        """
        found = {name: fraction.at(points) for name, fraction in self.shares.items()}
        total = sum(found.values(), np.zeros(len(points)))
        if total.max() > _OVERLAP or any(fraction.min() < -1e-6 for fraction in found.values()):
            raise InputError(
                f"the shares of {', '.join(found)} must be at least 0 and add up to at most 1, "
                f"but reach {total.max():.3g} at {point_text(points[total.argmax()])}"
            )
        found = {name: fraction / np.maximum(total, 1) for name, fraction in found.items()}
        rest = np.maximum(1 - total, 0)
        if OTHER in self.values:
            return found | {OTHER: rest}
        return {name: fraction + rest / len(found) for name, fraction in found.items()}

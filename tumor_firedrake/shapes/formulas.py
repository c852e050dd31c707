"""Shapes given by a formula: the initial tumors of the paper's experiments."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..meshing.geometry import search_tree
from ..support import checks
from ..support.data import Array
from ..support.errors import InputError
from .base import Shape, point_text, span_text, tanh_profile


@dataclass(frozen=True)
class Balls(Shape):
    """One or more discs or balls, with the given `centers` and `radii`.

    u = Σᵢ tanh((rᵢ − |x − cᵢ|) / (√2 ε)) + n − 1, which is −1 outside all n of them. Where balls
    overlap, u is cut off at 1, so that the tumor is their union to within about ε.
    """

    name = "balls"
    REACH = 17  # times ε: beyond this a ball's profile is within 1e-10 of −1
    _FEW = 32

    centers: Sequence[Sequence[float]]
    radii: Sequence[float]

    def __post_init__(self) -> None:
        centers = tuple(
            tuple(checks.number("centers", x) for x in checks.items("centers' entries", center))
            for center in checks.items("centers", self.centers)
        )
        radii = tuple(checks.number("radii", r, above=0) for r in checks.items("radii", self.radii))
        if not centers or len(centers) != len(radii):
            raise InputError(
                "centers and radii must have the same number of entries, at least one, "
                f"not {len(centers)} and {len(radii)}"
            )
        if {len(center) for center in centers} not in ({2}, {3}):
            raise InputError("centers must all have 2 coordinates or all have 3")
        object.__setattr__(self, "centers", centers)
        object.__setattr__(self, "radii", radii)

    def profile(self, points: Array, epsilon: float) -> Array:
        return np.minimum(self._sum_of_profiles(points, epsilon), 1.0)

    def _sum_of_profiles(self, points: Array, epsilon: float) -> Array:
        """u before it is cut off at 1. With many balls, each is evaluated only near itself."""
        centers = np.array(self.centers)
        radii = np.array(self.radii)
        if len(radii) <= self._FEW:
            u = np.full(len(points), len(radii) - 1.0)
            for center, radius in zip(centers, radii, strict=True):
                u += tanh_profile(radius - np.linalg.norm(points - center, axis=1), epsilon)
            return u
        # Each ball adds only to the points near it. Those of like size go together.
        u = np.full(len(points), -1.0)
        tree = search_tree(points)
        for group in np.array_split(np.argsort(radii), len(radii) // self._FEW):
            cutoff = radii[group[-1]] + self.REACH * epsilon
            pairs = search_tree(centers[group]).sparse_distance_matrix(
                tree, cutoff, output_type="ndarray"
            )
            np.add.at(
                u, pairs["j"], 1 + tanh_profile(radii[group][pairs["i"]] - pairs["v"], epsilon)
            )
        return u

    def seeds(self, dimension: int) -> Array:
        """Points all round each ball, or along the axes only if there are very many balls."""
        rays = _directions(dimension)
        if len(self.radii) * len(rays) > 50_000:
            rays = np.vstack([np.eye(dimension), -np.eye(dimension)])
        seeds = np.array(self.centers)[:, None] + np.multiply.outer(self.radii, rays)
        return seeds.reshape(-1, dimension)

    def check(self, lower: Sequence[float], upper: Sequence[float]) -> None:
        """Refuse any ball whose surface does not pass through the box."""
        if len(lower) != len(self.centers[0]):
            raise InputError(
                f"centers have {len(self.centers[0])} coordinates, "
                f"but the domain has {len(lower)} dimensions"
            )
        for center, radius in zip(np.array(self.centers), self.radii, strict=True):
            nearest = np.linalg.norm(center - np.clip(center, lower, upper))
            farthest = np.linalg.norm(np.maximum(center - lower, upper - center))
            if not nearest < radius < farthest:
                fault = "lies outside the" if radius <= nearest else "covers the whole"
                raise InputError(
                    f"centers and radii: the ball of radius {radius:g} at {point_text(center)} "
                    f"{fault} domain, {span_text(lower, upper)}"
                )


@dataclass(frozen=True)
class _StarShaped(Shape):
    """A shape about the origin whose boundary each ray crosses once."""

    radius: float = 2.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", checks.number("radius", self.radius, above=0))


class Superellipse(_StarShaped):
    """The ball of the 5/2-norm about the origin: a rounded square or cube."""

    name = "superellipse"

    def profile(self, points: Array, epsilon: float) -> Array:
        """u = tanh((R − ‖x‖) / (√2 ε)), in the 5/2-norm."""
        return tanh_profile(self.radius - np.linalg.norm(points, ord=2.5, axis=1), epsilon)

    def seeds(self, dimension: int) -> Array:
        """Points all round the outline ‖x‖ = R."""
        rays = _directions(dimension)
        return self.radius * rays / np.linalg.norm(rays, ord=2.5, axis=1, keepdims=True)


class FourFinger(_StarShaped):
    """The plane shape r < R₀(1 + 0.4 cos 4θ + 0.1 cos 8θ), with θ measured from the diagonal."""

    name = "four_finger"

    def profile(self, points: Array, epsilon: float) -> Array:
        """u = tanh((R(θ) − r) / (√2 ε)), where r = R(θ) is the outline."""
        return tanh_profile(self._outline_radius(points) - np.linalg.norm(points, axis=1), epsilon)

    def seeds(self, dimension: int) -> Array:
        """Points of the outline at 64 angles."""
        rays = _directions(dimension)
        return self._outline_radius(rays)[:, None] * rays

    def _outline_radius(self, points: Array) -> Array:
        """R(θ) in the direction of each point."""
        theta = np.arctan2(points[:, 1], points[:, 0]) - np.pi / 4
        return self.radius * (1 + 0.4 * np.cos(4 * theta) + 0.1 * np.cos(8 * theta))

    def _dimensions(self) -> tuple[int, ...]:
        return (2,)


@dataclass(frozen=True)
class Cassini(Shape):
    """The Cassini oval with foci (±a, 0), revolved about the first axis in three dimensions."""

    name = "cassini"

    a: float = 2.0
    b: float = 2.05

    def __post_init__(self) -> None:
        object.__setattr__(self, "a", checks.number("a", self.a, at_least=0, below=1e50))
        object.__setattr__(self, "b", checks.number("b", self.b, above=1e-50, below=1e50))

    def profile(self, points: Array, epsilon: float) -> Array:
        """u = tanh(−C / (√2 ε b²)), with C = (|x|² + a²)² − 4a²x₁² − b⁴."""
        a = self.a
        b = self.b
        C = ((points**2).sum(axis=1) + a**2) ** 2 - 4 * a**2 * points[:, 0] ** 2 - b**4
        return tanh_profile(-C / b**2, epsilon)

    def seeds(self, dimension: int) -> Array:
        """Points all round the oval C = 0, and in three dimensions on its rotated copies."""
        # In the complex plane the oval is |z² − a²| = b².
        half = np.sqrt(self.a**2 + self.b**2 * (_directions(2) @ [1, 1j]))
        z = np.concatenate([half, -half])
        if dimension == 2:
            return np.column_stack([z.real, z.imag])
        rings = _directions(2)[:32:4]
        return np.concatenate([np.column_stack([z.real, np.outer(z.imag, r)]) for r in rings])


def _directions(dimension: int) -> Array:
    """Unit vectors all round, those along the axes among them."""
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    if dimension == 2:
        return circle
    return np.array([(z, r * x, r * y) for z, r in circle[:33:4] for x, y in circle[::4]])

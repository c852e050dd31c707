"""The flat interface of a potential, and what a lattice does to its tension.

Lengths are in units of ε. The profile U minimizes the energy ∫ U′²/2 + ψ(U) ds, so that
U′ = √(2ψ(U)).
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import cached_property, lru_cache

import numpy as np

from ..parameters import ModelParameters
from ..support.data import Array

# The midpoint rule in θ, for u = sin θ, crowds its points towards the wells.
_ANGLES = np.pi * ((np.arange(4000) + 0.5) / 4000 - 0.5)
_U = np.sin(_ANGLES)
_DU = np.cos(_ANGLES) * np.pi / len(_ANGLES)
_OFFSETS = np.arange(8)[:, None] / 8  # of the profile against the nodes, in cells
_RESOLVED = 8.5e-3  # the `deformation` up to which a lattice is said to resolve the profile


class Pattern(Enum):
    """How the cells at an interface are arranged."""

    CORRECTED = "an even lattice, with the leading error taken out of the gradient energy"
    EVEN = "an even lattice"
    ALTERNATING = "a bisected lattice, whose nodal masses repeat only after √2 h"
    IRREGULAR = "cells that lean every way"


@dataclass(frozen=True, eq=False)
class Profile:
    """The interface between the wells at u = ±1. `slope` is U′ at fixed values of u."""

    slope: Array

    @classmethod
    def of(cls, psi: Callable[[Array], Array]) -> "Profile | None":
        """That of a potential; None unless it has two equally deep wells at ±1."""
        left, right = psi(np.array([-1.0, 1.0]))
        excess = psi(_U) - right
        rounding = 1e-9 * np.abs(excess).max()
        equally_deep = abs(left - right) < rounding
        are_minima = excess.min() > -rounding
        if not (np.isfinite(excess).all() and equally_deep and are_minima):
            return None
        return cls(np.sqrt(2 * np.maximum(excess, 1e-7 * rounding)))

    @cached_property
    def tension(self) -> float:
        """γ = ∫ U′² ds, which is 2√2/3 for the double well and π/2 for the obstacle."""
        return float(self.slope @ _DU)

    @cached_property
    def sharpness(self) -> float:
        """κ = ∫ U″² ds / γ, which is 2/5 for the double well and 1 for the obstacle.

        Differences over the spacings hᵢ lower the tension of an interface with the normal n by
        the fraction κ Σ hᵢ² nᵢ⁴ / 24.
        """
        return float((np.gradient(self.slope, _U) ** 2 * self.slope) @ _DU / self.tension)

    def slope_at(self, u: Array) -> Array:
        """U′ where U has some values."""
        return np.asarray(np.interp(u, _U, self.slope))

    def integral(self, weight: Callable[[Array], Array], power: int = 0) -> float:
        """∫ weight(U) U′^power ds, for a weight that vanishes in the wells."""
        return float((weight(_U) * self.slope ** (power - 1)) @ _DU)

    @lru_cache  # noqa: B019
    def barrier(self, spacing: float) -> float:
        """The fraction by which the tension rises and falls as the profile passes the nodes.

        This is the Peierls–Nabarro barrier, which pins a slow interface. For a smooth potential it
        falls exponentially with the spacing. For the obstacle it falls as a power and swings with
        the number of nodes across the profile, so the worst of some nearby spacings is taken.
        """
        swings = [np.ptp(self._chain_energies(h)) for h in spacing * np.linspace(0.8, 1, 5)]
        return float(max(swings) / self.tension)

    def deformation(self, spacing: float, pattern: Pattern) -> float:
        """The fraction of its radius by which a mesh deforms a disc that is left to relax.

        With s = κh²/24, a lattice's term in cos 4θ gives s/4. Irregular cells have one in cos 2θ,
        which gives up to 2s. The next order in s and the barrier remain in any case. Their two
        factors are fitted to the radial solution on the seeds from 1000 on of
        benchmarks/random_tumors.py, and the 2 of irregular cells to one distorted mesh.
        """
        s = self.sharpness * spacing**2 / 24
        leading = {Pattern.CORRECTED: 0.0, Pattern.IRREGULAR: 2 * s}.get(pattern, s / 4)
        period = spacing * (2**0.5 if pattern is Pattern.ALTERNATING else 1)
        return leading + 10 * s**2 + 2 * self.barrier(period)

    @lru_cache  # noqa: B019
    def largest_spacing(self, pattern: Pattern) -> float:
        """The largest h, to a part in a hundred, at which cells resolve the profile."""
        spacing = 2 / self.sharpness**0.5
        while self.deformation(spacing, pattern) > _RESOLVED:
            spacing *= 0.99
        return spacing

    def _chain_energies(self, h: float) -> Array:
        """Σ h ((Uᵢ₊₁ − Uᵢ)²/2h² + ψ(Uᵢ)) on a row of nodes, for several offsets."""
        widths = _DU / self.slope
        places = np.cumsum(widths) - widths / 2  # s at each value of u
        count = min((places[-1] - places[0]) / h, 1e5)
        nodes = places[0] + h * (np.arange(-1, count + 2) + _OFFSETS)
        u = np.interp(nodes, places, _U)
        wells = np.interp(u, _U, self.slope**2 / 2)
        return np.asarray((np.diff(u) ** 2).sum(axis=1) / (2 * h) + h * wells.sum(axis=1))


DOUBLE_WELL = Profile((1 - _U**2) / np.sqrt(2))
OBSTACLE = Profile(np.sqrt(1 - _U**2))


def builtin_profile(parameters: ModelParameters) -> Profile:
    """That of the potential which a model has unless it is given another."""
    return OBSTACLE if getattr(parameters, "potential", None) == "obstacle" else DOUBLE_WELL


def profile_of(parameters: ModelParameters) -> Profile | None:
    """That of a model, if it is known, or of the bare parameters that a case file holds."""
    profile: Profile | None = getattr(parameters, "profile", builtin_profile(parameters))
    return profile

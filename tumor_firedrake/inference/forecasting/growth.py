"""How fast and how far the outline moves if the tumor is a ball: enough to size a run by."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...shapes.scales import radius_of
from ...support import checks
from .model import SPEED_OVER_RATE
from .prior import SLOWING, SPEED
from .series import Series


@dataclass(frozen=True)
class BallGrowth:
    """An untreated ball whose radius obeys R′ = v (1 + q) / (1 + q (R/R₀)ᵈ), from R₀ = `radius`.

    Attributes:
        speed: v, in the tissue where it is greatest.
        slowing: q.
    """

    radius: float
    dimension: int
    speed: float
    slowing: float

    @classmethod
    def of(cls, series: Series, rates: Mapping[str, float]) -> "BallGrowth":
        """That of the latest tumor under some rates, or under a proliferation that is set."""
        radius = radius_of(series.latest_tumor())
        slowing = rates.get(SLOWING, 0.0)
        if SPEED in rates:
            factors = [factor for name, factor in rates.items() if name.startswith("tissue")]
            return cls(radius, series.dimension, rates[SPEED] * max([1.0, *factors]), slowing)
        given = series.tables["parameters"]["proliferation"]
        values = given.values() if isinstance(given, dict) else [given]
        fastest = max(checks.number("parameters.proliferation", x, at_least=0) for x in values)
        return cls(radius, series.dimension, fastest * SPEED_OVER_RATE / (1 + slowing), slowing)

    def speed_at(self, radius: float) -> float:
        """R′ at this radius."""
        volume = (radius / self.radius) ** self.dimension
        return float(self.speed * (1 + self.slowing) / (1 + self.slowing * volume))

    def travel(self, time: float) -> float:
        """R − R₀ after a time. With ρ = R/R₀ it is the one positive root of

        ρ − 1 + q (ρᵈ⁺¹ − 1)/(d + 1) = v (1 + q) t / R₀.
        """
        power = self.dimension + 1
        coefficients = np.zeros(power + 1)
        coefficients[0] = self.slowing / power
        coefficients[-2] = 1.0
        unslowed = self.speed * (1 + self.slowing) * time / self.radius
        coefficients[-1] = -1 - self.slowing / power - unslowed
        roots = np.roots(coefficients)
        return max(self.radius * (float(roots[np.isreal(roots)].real.max()) - 1), 0.0)

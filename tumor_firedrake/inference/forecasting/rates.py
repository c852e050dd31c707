"""What a forecast fits, in logarithms: their priors, and the case's numbers that they stand for."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ...case import Case
from ...case.tissues import TENSOR
from ...maps import OTHER, ByTissue
from ...shapes import Sampled
from ...shapes.scales import volume_of
from ...support.data import Array
from ...treatments import Course
from ..unknowns import values_of, with_values
from .scales import SPEED_OVER_RATE, conductance, typical_speed

SPEED, SLOWING = "speed", "slowing"

# The priors of the logarithms are Student's, so that clear data overrule them.
_SPREADS = {SPEED: 0.3, SLOWING: 0.8, "tissue": 0.35, "response": 0.4}
_FREEDOM = 3.0


class Rates:
    """The speed of the `last` tumor's outline, its slowing, and factors for tissues and responses.

    The parameters in `fixed`, which a user has set, stay as the case has them.
    """

    def __init__(self, case: Case, last: Sampled, span: float, fixed: Collection[str]) -> None:
        self._fixed, self._per_slowing = fixed, conductance(case, last) / volume_of(last)
        shares = {name: one for name, one in case.tissues.items() if name != TENSOR}
        medians = {}
        if "proliferation" not in fixed:
            medians[SPEED] = typical_speed(last, span)
            medians |= {f"tissue {name}": 1.0 for name in shares}
            if shares:
                table = ByTissue(dict.fromkeys([*shares, OTHER], 1.0), shares)
                case = replace(case, parameters=replace(case.parameters, proliferation=table))  # type: ignore[arg-type]
        if "consumption" not in fixed:
            assert case.organ is not None  # One that fills its organ is expected at half the speed.
            medians[SLOWING] = volume_of(last) / volume_of(case.organ.voxels)
        kinds = dict.fromkeys(one.kind for one in case.treatments if isinstance(one, Course))
        medians |= {f"response to {kind}": 1.0 for kind in kinds}
        self.case, self.names, self._given = case, list(medians), values_of(case)
        self.centre = np.log([*medians.values()])
        self.spread = np.array([_SPREADS[name.split()[0]] for name in self.names])

    def values(self, logarithms: Array, names: list[str] | None = None) -> dict[str, float]:
        """The case's numbers. `names` are those of the logarithms, if they are another's."""
        rates = dict(
            zip(self.names if names is None else names, np.exp(logarithms).tolist(), strict=True)
        )
        given, found = self._given, {}
        if SLOWING in rates:
            found["consumption"] = rates[SLOWING] * self._per_slowing
        slowing = rates.get(SLOWING, np.mean(_under(given, "consumption")) / self._per_slowing)
        for name, value in given.items():
            first, *rest = name.split(".")
            if first == "proliferation" and SPEED in rates:
                factor = rates.get(f"tissue {''.join(rest)}", 1.0)
                found[name] = float(rates[SPEED] * (1 + slowing) * factor / SPEED_OVER_RATE)
            elif first == "treatment":
                kind = self.case.treatments[int(rest[0]) - 1].kind
                found[name] = value * rates.get(f"response to {kind}", 1.0)
        return found

    def surprise(self, logarithms: Array) -> float:
        """Minus twice the logarithm of the prior's density, but for a constant."""
        return float(
            (_FREEDOM + 1) * np.log(self.variances(logarithms) / self.variances(self.centre)).sum()
        )

    def variances(self, logarithms: Array) -> Array:
        """Those of the normal law whose logarithm has the prior's slope there."""
        return np.asarray(
            (_FREEDOM * self.spread**2 + (logarithms - self.centre) ** 2) / (_FREEDOM + 1)
        )

    def fitted_case(self, values: dict[str, float]) -> Case:
        return with_values(self.case, values)


def _under(values: dict[str, float], parameter: str) -> list[float]:
    return [value for name, value in values.items() if name.partition(".")[0] == parameter]

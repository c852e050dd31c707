"""From the rates that a forecast fits to the numbers of a case that they stand for."""

from collections.abc import Mapping

import numpy as np

from ...case import Case
from ...shapes.scales import volume_of
from ..unknowns import values_of, with_values
from .model import SPEED_OVER_RATE, conductance
from .prior import SLOWING, SPEED
from .series import Series


class Rates:
    """Turns rates, by their names in `prior`, into the numbers of one case.

    Args:
        case: from `case_for`.
        count: the number of scans that are known. The rates are those of their latest tumor.
    """

    def __init__(self, case: Case, series: Series, count: int) -> None:
        last = series.latest_tumor(count)
        self._consumption_per_slowing = conductance(case, last) / volume_of(last)
        self._fixed = series.tables.get("parameters", {})
        self.case = case
        self._given = values_of(case)

    def case_values(self, rates: Mapping[str, float]) -> dict[str, float]:
        """The case's numbers that the rates stand for, by their names in `unknowns`.

            consumption = q G / V_last,   proliferation = v (1 + q) f / c,   mobility = v ε²,

        where G is the `conductance`, f a tissue's factor, and c is `SPEED_OVER_RATE`. A response
        that is not among the rates keeps its given value.
        """
        values = {}
        if SLOWING in rates:
            slowing = rates[SLOWING]
            values["consumption"] = slowing * self._consumption_per_slowing
        else:
            slowing = _mean_over_tissues(self._given, "consumption") / self._consumption_per_slowing
        for name, given in self._given.items():
            first, *rest = name.split(".")
            if first == "proliferation" and SPEED in rates:
                factor = rates.get(f"tissue {''.join(rest)}", 1.0)
                values[name] = rates[SPEED] * (1 + slowing) * factor / SPEED_OVER_RATE
            elif first == "mobility" and SPEED in rates and first not in self._fixed:
                values[name] = rates[SPEED] * self._given["epsilon"] ** 2
            elif first == "treatment":
                kind = self.case.treatments[int(rest[0]) - 1].kind
                values[name] = given * rates.get(f"response to {kind}", 1.0)
        return values

    def case_with(self, rates: Mapping[str, float]) -> Case:
        """The case with those `case_values`."""
        return with_values(self.case, self.case_values(rates))


def _mean_over_tissues(values: Mapping[str, float], parameter: str) -> float:
    return float(np.mean([x for name, x in values.items() if name.partition(".")[0] == parameter]))

"""What a forecast fits: a few rates, their prior, and the case's numbers that they stand for."""

from collections.abc import Collection, Mapping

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

SPEED = "speed"
SLOWING = "slowing"

_PRIOR_SCALES = {SPEED: 0.3, SLOWING: 0.8, "tissue": 0.35, "response": 0.4}  # of the logarithms
_DEGREES_OF_FREEDOM = 3.0


class Rates:
    """The unknowns of a forecast, chosen so that each has a meaning that a scan can show.

    - `speed`, v: that of the `last` tumor's outline.
    - `slowing`, q: a tumor of volume V grows 1 + qV/V_last times more slowly than a small one.
    - `tissue NAME`: a factor on the speed in that tissue.
    - `response to KIND`: a factor on the responses of all treatments of that kind.

    Their logarithms x have independent Student's t priors with ν = 3 degrees of freedom, whose
    heavy tails let clear data overrule them:

        p(xᵢ) ∝ (1 + (xᵢ − μᵢ)² / (ν sᵢ²))^(−(ν + 1)/2).

    Args:
        last: the last scan that the fit may know of.
        span: the time from the first scan to the day that is asked for.
        fixed: the parameters that a user has set, which stay as the case has them.

    Attributes:
        case: the given one, with a proliferation for each tissue if those are fitted.
        names: of the rates, in the order of every array of logarithms.
        prior_location: μ, the logarithms of the prior's medians.
        prior_scale: s.
    """

    def __init__(self, case: Case, last: Sampled, span: float, fixed: Collection[str]) -> None:
        self._consumption_per_slowing = conductance(case, last) / volume_of(last)
        medians = {}
        if "proliferation" not in fixed:
            tissues = {name: one for name, one in case.tissues.items() if name != TENSOR}
            medians[SPEED] = typical_speed(last, span)
            medians |= {f"tissue {name}": 1.0 for name in tissues}
            if tissues:
                table = ByTissue(dict.fromkeys([*tissues, OTHER], 1.0), tissues)
                case = with_values(case, {"proliferation": table})
        if "consumption" not in fixed:
            assert case.organ is not None
            # A tumor that fills its organ is expected at half the speed.
            medians[SLOWING] = volume_of(last) / volume_of(case.organ.voxels)
        kinds = dict.fromkeys(one.kind for one in case.treatments if isinstance(one, Course))
        medians |= {f"response to {kind}": 1.0 for kind in kinds}

        self.case = case
        self._given = values_of(case)
        self.names = list(medians)
        self.prior_location = np.log([*medians.values()])
        self.prior_scale = np.array([_PRIOR_SCALES[name.split()[0]] for name in self.names])

    def case_values(self, logarithms: Array, names: list[str] | None = None) -> dict[str, float]:
        """The case's numbers that the rates stand for, by their names in `unknowns`.

            consumption = q G / V_last,   proliferation = v (1 + q) f / c,

        where G is the `conductance`, f a tissue's factor, and c is `SPEED_OVER_RATE`.

        `names` are those of the logarithms, if they were fitted under another schedule. A response
        that is not among them keeps its given value.
        """
        names = self.names if names is None else names
        rates = dict(zip(names, np.exp(logarithms).tolist(), strict=True))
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
                values[name] = float(rates[SPEED] * (1 + slowing) * factor / SPEED_OVER_RATE)
            elif first == "treatment":
                kind = self.case.treatments[int(rest[0]) - 1].kind
                values[name] = given * rates.get(f"response to {kind}", 1.0)
        return values

    def case_with(self, logarithms: Array, names: list[str] | None = None) -> Case:
        """The case with those `case_values`."""
        return with_values(self.case, self.case_values(logarithms, names))

    def minus_two_log_prior(self, logarithms: Array) -> float:
        """−2 log(p(x) / p(μ)) = (ν + 1) Σᵢ log(1 + (xᵢ − μᵢ)² / (ν sᵢ²))."""
        ratios = self.prior_variances(logarithms) / self.prior_variances(self.prior_location)
        return float((_DEGREES_OF_FREEDOM + 1) * np.log(ratios).sum())

    def prior_variances(self, logarithms: Array) -> Array:
        """The variances (ν sᵢ² + (xᵢ − μᵢ)²) / (ν + 1) of a normal stand-in for the prior at x.

        Its log density has the prior's gradient there. These are the weights of iteratively
        reweighted least squares.
        """
        deviations = logarithms - self.prior_location
        return np.asarray(
            (_DEGREES_OF_FREEDOM * self.prior_scale**2 + deviations**2) / (_DEGREES_OF_FREEDOM + 1)
        )


def _mean_over_tissues(values: Mapping[str, float], parameter: str) -> float:
    return float(np.mean([x for name, x in values.items() if name.partition(".")[0] == parameter]))

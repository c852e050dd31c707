"""What a forecast has found, and its account in forecast.json."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...case import Case
from ...support.data import Array
from ..unknowns import values_of
from .ensemble import LEVEL, MEMBERS, Ensemble
from .posterior import Posterior
from .rates import Rates
from .region import Canvas
from .scales import Scales
from .series import Series

FORMAT = 1
NOTICE = "This is research software, and not for clinical decisions."
NAMES = {"forecast": "the forecast", "no_change": "no change", "dilation": "dilation"}

_POOR = 0.7  # Dice
_DIMENSIONS = {
    "speed": "{L}/day",
    "epsilon": "{L}",
    "proliferation": "{L}/day",
    "regularization": "{L}",
    "mobility": "{L}³/day",
    "diffusivity": "{L}²/day",
    "vascular_supply": "1/day",
    "consumption": "1/day",
    "alpha": "1/Gy",
    "beta": "1/Gy²",
    "kill": "1/(dose day)",
}


@dataclass(frozen=True, eq=False)
class Outcome:
    """The forecast under one schedule."""

    case: Case
    mask: Array
    ensemble: Ensemble


@dataclass(frozen=True, eq=False)
class Findings:
    """`fitted` has the mask at the end of each interval, and `tested` those of the self-test."""

    series: Series
    canvas: Canvas
    scales: Scales
    rates: Rates
    posterior: Posterior
    start: dict[str, float]
    fitted: list[Array]
    tested: dict[str, Array]
    baselines: dict[str, Array]
    outcomes: list[Outcome]
    warnings: list[str] = field(default_factory=list)

    def account(self) -> dict[str, Any]:
        series, canvas, first = self.series, self.canvas, self.outcomes[0]
        fits = [canvas.scores(*pair) for pair in zip(self.fitted, canvas.scans[1:], strict=True)]
        scans = [
            {"day": day, "file": str(mask.path), "volume": canvas.volume(scan), "fit": fit}
            for day, mask, scan, fit in zip(
                series.days, series.masks, canvas.scans, [None, *fits], strict=True
            )
        ]
        test, units = self._self_test(), series.units
        return {
            "format": FORMAT,
            "notice": NOTICE,
            "units": {
                "length": units.length,
                "time": "day",
                "volume": units.volume(series.dimension),
            },
            "start": units.start and units.start.isoformat(),
            "day": series.day,
            "volume": self._volume(first),
            "baselines": {name: {"volume": canvas.volume(m)} for name, m in self.baselines.items()},
            "self_test": test,
            "comparison": self._comparison(),
            "scans": scans,
            "rates": self._rates(),
            "parameters": self._parameters(),
            "scales": {
                "speed": self.scales.speed,
                "epsilon": first.case.parameters.epsilon,
                "cell": self.scales.cell,
                "step": first.case.time.step,
                "start": self.start,
            },
            "noise": {"offset": self.posterior.offset, "jitter": self.posterior.jitter},
            "converged": self.posterior.converged,
            "members": MEMBERS - first.ensemble.failures,
            "warnings": list(dict.fromkeys([*self._doubts(test, fits), *self.warnings])),
        }

    def _volume(self, outcome: Outcome) -> dict[str, float]:
        low, high = outcome.ensemble.interval
        return {
            "forecast": self.canvas.volume(outcome.mask),
            "low": low,
            "high": high,
            "level": LEVEL,
        }

    def _self_test(self) -> dict[str, Any] | None:
        if not self.tested:
            return None
        scores: dict[str, Any] = {
            name: self.canvas.scores(m, self.canvas.scans[-1]) for name, m in self.tested.items()
        }
        best = max(("no_change", "dilation"), key=lambda name: scores[name]["dice"])
        ours, theirs = scores["forecast"]["dice"], scores[best]["dice"]
        verdict = "loses to" if ours < theirs else "beats" if ours > theirs else "ties with"
        return scores | {
            "day": self.series.days[-1],
            "loses": ours < theirs,
            "verdict": f"In its test on the last scan the forecast {verdict} {NAMES[best]}: "
            f"Dice {ours:.3f} against {theirs:.3f}.",
        }

    def _comparison(self) -> dict[str, Any] | None:
        if len(self.outcomes) < 2:
            return None
        first, second = (outcome.ensemble for outcome in self.outcomes)
        found: dict[str, Any] = {"volume": self._volume(self.outcomes[1]), "difference": None}
        if not first.failures and not second.failures:
            changes = second.courses[:, -1] - first.courses[:, -1]
            low, high = np.quantile(changes, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], method="hazen")
            change = found["volume"]["forecast"] - self.canvas.volume(self.outcomes[0].mask)
            found["difference"] = {"forecast": change, "low": float(low), "high": float(high)}
        return found

    def _rates(self) -> dict[str, dict[str, Any]]:
        rates, posterior = self.rates, self.posterior
        reach = 1.645 * np.sqrt(posterior.covariance.diagonal())
        columns = np.exp(
            [posterior.mean, posterior.mean - reach, posterior.mean + reach, rates.centre]
        )
        return {
            name: dict(zip(("value", "low", "high", "prior"), numbers, strict=True))
            | {"unit": self._unit(name)}
            for name, numbers in zip(rates.names, columns.T.tolist(), strict=True)
        }

    def _parameters(self) -> dict[str, dict[str, Any]]:
        return {
            name: {"value": value, "unit": self._unit(name), "fitted": name in self.start}
            for name, value in values_of(self.outcomes[0].case).items()
            if name not in ("alpha1", "alpha2")  # only the paper's scheme has them
        }

    def _unit(self, name: str) -> str:
        key = name.split(".")[-1 if name.startswith("treatment.") else 0]
        return _DIMENSIONS.get(key, "").format(L=self.series.units.length)

    def _doubts(self, test: dict[str, Any] | None, fits: list[Any]) -> list[str]:
        series, found = self.series, []
        if test is None:
            found.append("With two scans the forecast cannot test itself.")
        elif test["loses"]:
            found.append(test["verdict"])
        found += [
            f"The model fits the scan of {series.text_of(day)} poorly: Dice {fit['dice']:.2f}."
            for day, fit in zip(series.days[1:], fits, strict=True)
            if fit["dice"] < _POOR
        ]
        if not self.posterior.converged:
            found.append("The fit has not converged.")
        ahead, behind = series.day - series.days[-1], series.days[-1] - series.days[0]
        if ahead > 3 * behind:
            found.append(
                f"The forecast looks {ahead / behind:.2g} times as far ahead as the scans reach "
                "back, so it rests much on the priors."
            )
        first, last = (self.canvas.volume(self.canvas.scans[k]) for k in (0, -1))
        if last < 0.95 * first and not self.outcomes[0].case.treatments:
            found.append("The tumor has shrunk, which the model does only under a treatment.")
        if failures := sum(outcome.ensemble.failures for outcome in self.outcomes):
            found.append(f"{failures} runs of the ensemble failed, so its interval is too narrow.")
        return found

"""A forecast's findings as plain numbers: what forecast.json holds and `forecast` returns."""

from typing import Any

import numpy as np

from ..unknowns import values_of
from .ensemble import LEVEL, QUANTILES
from .findings import Findings, Prediction
from .quality import forecast_warnings

Summary = dict[str, Any]  # a JSON object

FORMAT = 1
NOTICE = "This is research software, and not for clinical decisions."

_NORMAL_QUANTILE = 1.645  # of 95%, for an interval of 90%
_UNITS = {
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


def summarize(findings: Findings) -> Summary:
    """The content of forecast.json, whose keys docs/forecast.md lists."""
    series = findings.series
    units = series.units
    region = findings.region
    posterior = findings.posterior
    first = findings.predictions[0]
    scans = zip(series.days, series.masks, region.scans, [None, *findings.fit_scores], strict=True)
    return {
        "format": FORMAT,
        "notice": NOTICE,
        "units": {"length": units.length, "time": "day", "volume": units.volume(series.dimension)},
        "start": units.start.isoformat() if units.start else None,
        "day": series.day,
        "volume": _volume(findings, first),
        "baselines": {name: {"volume": region.volume(m)} for name, m in findings.baselines.items()},
        "self_test": _self_test(findings),
        "comparison": _comparison(findings),
        "scans": [
            {"day": day, "file": str(mask.path), "volume": region.volume(scan), "fit": fit}
            for day, mask, scan, fit in scans
        ],
        "rates": _rates(findings),
        "parameters": _parameters(findings),
        "scales": {
            "speed": findings.scales.speed,
            "epsilon": first.case.parameters.epsilon,
            "cell": findings.scales.cell,
            "step": first.case.time.step,
            "start": findings.start,
        },
        "noise": {"offset": posterior.noise.offset, "jitter": posterior.noise.jitter},
        "converged": posterior.converged,
        "members": len(first.ensemble.volume_curves),
        "warnings": forecast_warnings(findings),
    }


def _volume(findings: Findings, prediction: Prediction) -> dict[str, float]:
    """The forecast's volume, with its prediction interval."""
    low, high = prediction.ensemble.interval
    volume = findings.region.volume(prediction.mask)
    return {"forecast": volume, "low": low, "high": high, "level": LEVEL}


def _self_test(findings: Findings) -> Summary | None:
    """Each method's scores on the last scan, and the verdict."""
    test = findings.self_test
    if test is None:
        return None
    day = findings.series.days[-1]
    return {**test.scores, "day": day, "loses": test.loses, "verdict": test.verdict}


def _comparison(findings: Findings) -> Summary | None:
    """The volume under the second schedule, and that less the first's.

    The difference's interval is from paired members, so there is none if any member failed.
    """
    if len(findings.predictions) < 2:
        return None
    first, second = findings.predictions
    volume = _volume(findings, second)
    difference = None
    if not first.ensemble.failures and not second.ensemble.failures:
        paired = second.ensemble.volume_curves[:, -1] - first.ensemble.volume_curves[:, -1]
        low, high = np.quantile(paired, QUANTILES, method="hazen")
        change = volume["forecast"] - findings.region.volume(first.mask)
        difference = {"forecast": change, "low": float(low), "high": float(high)}
    return {"volume": volume, "difference": difference}


def _rates(findings: Findings) -> dict[str, Summary]:
    """Each rate's most likely value, its 90% credible interval, and its prior's median."""
    mean = findings.posterior.mean
    half_width = _NORMAL_QUANTILE * np.sqrt(findings.posterior.covariance.diagonal())
    rows = np.exp([mean, mean - half_width, mean + half_width, findings.rates.prior_location]).T
    rates = {}
    for name, (value, low, high, prior) in zip(findings.rates.names, rows.tolist(), strict=True):
        unit = _unit(findings, name)
        rates[name] = {"value": value, "low": low, "high": high, "prior": prior, "unit": unit}
    return rates


def _parameters(findings: Findings) -> dict[str, Summary]:
    """The numbers of forecast.toml, and whether each comes from the fit."""
    return {
        name: {"value": value, "unit": _unit(findings, name), "fitted": name in findings.start}
        for name, value in values_of(findings.predictions[0].case).items()
        if name not in ("alpha1", "alpha2")  # only the paper's scheme has them
    }


def _unit(findings: Findings, name: str) -> str:
    """The unit of a rate or of a case's number; empty if it has none."""
    parts = name.split(".")
    quantity = parts[-1] if parts[0] == "treatment" else parts[0]
    return _UNITS.get(quantity, "").format(L=findings.series.units.length)

"""A forecast's findings as plain numbers: what forecast.json holds and `forecast` returns."""

from typing import Any

import numpy as np

from ...shapes.scales import volume_of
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
    posterior = findings.fit.posterior
    first = findings.predictions[0]
    scans = zip(series.days, series.masks, [None, *findings.fit_scores], strict=True)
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
            {"day": day, "file": str(mask.path), "volume": volume_of(mask), "fit": fit}
            for day, mask, fit in scans
        ],
        "aligned": series.is_aligned,
        "whole": _whole_grid(findings),
        "rates": _rates(findings),
        "parameters": _parameters(findings),
        "scales": {
            "speed": findings.fit.scales.speed,
            "epsilon": first.case.parameters.epsilon,
            "cell": findings.scales.cell,
            "step": first.case.time.step,
            "start": findings.fit.start,
        },
        "noise": {"offset": posterior.noise.offset, "jitter": posterior.noise.jitter},
        "converged": posterior.converged,
        "members": 0 if series.masks[-1].is_empty else len(first.ensemble.volume_curves),
        "warnings": forecast_warnings(findings),
    }


def _volume(findings: Findings, prediction: Prediction) -> dict[str, float]:
    """The forecast's volume, with its prediction interval."""
    low, high = prediction.ensemble.interval
    volume = findings.region.volume(prediction.mask)
    return {"forecast": volume, "low": low, "high": high, "level": LEVEL}


def _whole_grid(findings: Findings) -> Summary | None:
    """The grid of the files that end in _whole, if the result needs more than the last scan's."""
    region = findings.region
    masks = (one.mask | (one.ensemble.probability >= QUANTILES[0]) for one in findings.predictions)
    if not any(map(region.beyond_scan, masks)):
        return None
    return {"first_index": region.first.tolist(), "shape": list(region.values.shape)}


def _self_test(findings: Findings) -> Summary | None:
    """Each method's scores on the last scan, and the verdict."""
    test = findings.self_test
    if test is None:
        return None
    day = findings.series.days[-1]
    return {**test.scores, "day": day, "loses": test.loses, "verdict": test.verdict}


def _comparison(findings: Findings) -> Summary | None:
    """The volume under the second schedule, and that less the first's.

    The difference's interval is from paired members, so there is none if any member failed. It is
    widened to hold the forecast's own difference, which counts whole pixels.
    """
    if len(findings.predictions) < 2:
        return None
    first, second = findings.predictions
    volume = _volume(findings, second)
    difference = None
    if not first.ensemble.failures and not second.ensemble.failures:
        curves = first.ensemble.volume_curves
        paired = [second.ensemble.volume_curves[n][-1] - curves[n][-1] for n in curves]
        low, high = np.quantile(paired, QUANTILES, method="hazen")
        change = volume["forecast"] - findings.region.volume(first.mask)
        difference = {
            "forecast": change,
            "low": float(min(low, change)),
            "high": float(max(high, change)),
        }
    return {"volume": volume, "difference": difference}


def _rates(findings: Findings) -> dict[str, Summary]:
    """Each rate's most likely value, its 90% credible interval, and its prior's median."""
    prior = findings.fit.prior
    posterior = findings.fit.posterior
    mean = posterior.mean
    half_width = _NORMAL_QUANTILE * np.sqrt(posterior.covariance.diagonal())
    rows = np.exp([mean, mean - half_width, mean + half_width, prior.location]).T
    rates = {}
    for name, (value, low, high, median) in zip(prior.names, rows.tolist(), strict=True):
        unit = _unit(findings, name)
        rates[name] = {"value": value, "low": low, "high": high, "prior": median, "unit": unit}
    return rates


def _parameters(findings: Findings) -> dict[str, Summary]:
    """The numbers of forecast.toml, and whether each comes from the fit."""
    return {
        name: {"value": value, "unit": _unit(findings, name), "fitted": name in findings.fit.start}
        for name, value in values_of(findings.predictions[0].case).items()
        if name not in ("alpha1", "alpha2")  # only the paper's scheme has them
    }


def _unit(findings: Findings, name: str) -> str:
    """The unit of a rate or of a case's number; empty if it has none."""
    parts = name.split(".")
    quantity = parts[-1] if parts[0] == "treatment" else parts[0]
    return _UNITS.get(quantity, "").format(L=findings.series.units.length)

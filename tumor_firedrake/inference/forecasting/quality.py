"""The warnings that only the runs of a forecast can give. `screening` has those of its input."""

import math
from collections.abc import Iterator

import numpy as np

from ...shapes import Sampled
from ...support.warning import WarningText
from ...treatments import Course, Resection
from .findings import Findings, Prediction
from .schedules import acts_between
from .screening import NO_SELF_TEST, cell_warnings, lesions_text

_LEAST_DICE = 0.7


def forecast_warnings(findings: Findings) -> list[WarningText]:
    """All warnings: first those of the self-test and the fit, then the input's and the result's."""
    of_input = findings.plan.warnings
    warnings = [one for one in of_input if one.kind == NO_SELF_TEST]
    warnings += [*_of_fit(findings), *of_input]
    warnings += cell_warnings(findings.series, findings.fit.scales, findings.scales)
    of_first, *of_others = (list(_of_prediction(findings, one)) for one in findings.predictions)
    warnings += of_first
    for found in of_others:
        warnings += [one.about("the second schedule") for one in found if one not in of_first]
    return list(dict.fromkeys(warnings))


def _of_fit(findings: Findings) -> Iterator[WarningText]:
    """Signs that the model does not explain the scans."""
    series = findings.series
    if findings.self_test and findings.self_test.loses:
        yield WarningText("baseline-wins", findings.self_test.verdict)
    for day, before, scores in zip(
        series.days[1:], series.masks, findings.fit_scores, strict=False
    ):
        dice = scores["dice"]
        if dice < _LEAST_DICE and not before.is_empty:  # An empty one has had its own warning.
            text = f"The model fits the scan of {series.text_of(day)} poorly: Dice {dice:.2f}."
            yield WarningText("poor-fit", text)
    if not findings.fit.posterior.converged:
        yield WarningText("not-converged", "The fit has not converged.")
    if not findings.fit.is_resolved:
        yield WarningText(
            "coarse-fit",
            "The fitted rates are far above those for which the fit's steps and mesh were chosen, "
            "even after it was repeated. They may be biased, and the forecast with them.",
        )


def _of_prediction(findings: Findings, prediction: Prediction) -> Iterator[WarningText]:
    """What is missing from one schedule's forecast, from its files, or from its ensemble."""
    region = findings.region
    yield from _lost_lesions(findings, prediction)
    beyond = region.beyond_scan(prediction.mask)
    if beyond:
        yield WarningText(
            "beyond-scan",
            f"{100 * beyond / prediction.mask.sum():.2g}% of the forecast lies beyond the edge of "
            f"the field of view of {findings.series.masks[-1].path.name}. The volumes count it. "
            "forecast_mask and probability are cut there; the files that end in _whole are not.",
        )
    if prediction.ensemble.failures:
        yield WarningText(
            "failed-members",
            f"{prediction.ensemble.failures} runs of the ensemble failed, so its interval is too "
            "narrow.",
        )
    for warning in prediction.warnings:
        yield _coarse_outline(findings) if warning.kind == "outline" else warning


def _coarse_outline(findings: Findings) -> WarningText:
    """A run's doubt of its outline, with advice that a forecast can take: it has no `accuracy`."""
    scales = findings.scales
    return WarningText(
        "outline",
        f"Cells of {scales.cell:.3g} {findings.series.units.length} are coarse beside this tumor's "
        "detail or the distance that it moves, so they may deform its outline. Set "
        f"parameters.epsilon={scales.epsilon / 2:.3g} to see by how much.",
    )


def _lost_lesions(findings: Findings, prediction: Prediction) -> Iterator[WarningText]:
    """A warning of the last scan's lesions that have no pixel in the forecast, and were not cut."""
    series = findings.series
    last = series.masks[-1]
    if last.is_empty:
        return
    pieces = last.pieces
    points = last.points(pieces.pixels)
    accounted = Sampled(prediction.mask, findings.region.affine).contains(points)
    end = math.nextafter(series.horizon, math.inf)
    acting = [one for one in prediction.case.treatments if acts_between(one, 0.0, end)]
    for one in acting:
        if isinstance(one, Resection) and isinstance(one.region, Sampled):
            accounted |= one.region.contains(points)
    lost = np.bincount(pieces.numbers, accounted) == 0
    if lost.any():
        cause = "The model dissolves what is not much larger than its cells"
        if any(isinstance(one, Course) for one in acting):
            cause += ", so this may overstate the treatment's effect"
        text = f"Lost from the forecast: {lesions_text(series, lost)}. {cause}."
        yield WarningText("lost-lesions", text)

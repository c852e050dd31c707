"""The warnings of a forecast: all that should make a reader trust it less."""

from collections.abc import Iterator

from ...case import Case
from ...support.warning import WarningText
from ...treatments import timeline
from .findings import Findings

_LEAST_DICE = 0.7
_FARTHEST_HORIZON = 3  # times the span of the scans
_SHRUNK = 0.95  # of the first scan's volume


def forecast_warnings(findings: Findings) -> list[WarningText]:
    """Those of the result, which matter most, and then those of the input and of the runs."""
    warnings = [*_of_fit(findings), *_of_prediction(findings), *findings.series.warnings]
    for prediction in findings.predictions:
        warnings += prediction.warnings
    first, *others = (_past_treatments(prediction.case) for prediction in findings.predictions)
    if any(past != first for past in others):
        text = "The two schedules differ before the last scan; the fit goes by the first alone."
        warnings.append(WarningText("pasts-differ", text))
    return list(dict.fromkeys(warnings))


def _of_fit(findings: Findings) -> Iterator[WarningText]:
    """Signs that the model does not explain the scans."""
    series = findings.series
    if findings.self_test is None:
        yield WarningText("no-self-test", "With two scans the forecast cannot test itself.")
    elif findings.self_test.loses:
        yield WarningText("baseline-wins", findings.self_test.verdict)
    for day, scores in zip(series.days[1:], findings.fit_scores, strict=True):
        dice = scores["dice"]
        if dice < _LEAST_DICE:
            text = f"The model fits the scan of {series.text_of(day)} poorly: Dice {dice:.2f}."
            yield WarningText("poor-fit", text)
    if not findings.posterior.converged:
        yield WarningText("not-converged", "The fit has not converged.")


def _of_prediction(findings: Findings) -> Iterator[WarningText]:
    """Signs that even a good fit says little of the day that is asked for."""
    series = findings.series
    region = findings.region
    horizon = series.day - series.days[-1]
    span = series.days[-1] - series.days[0]
    if horizon > _FARTHEST_HORIZON * span:
        yield WarningText(
            "long-horizon",
            f"The forecast looks {horizon / span:.2g} times as far ahead as the scans reach "
            "back, so it rests much on the priors.",
        )
    has_shrunk = region.volume(region.scans[-1]) < _SHRUNK * region.volume(region.scans[0])
    if has_shrunk and not findings.predictions[0].case.treatments:
        text = "The tumor has shrunk, which the model does only under a treatment."
        yield WarningText("untreated-shrinkage", text)
    failures = sum(prediction.ensemble.failures for prediction in findings.predictions)
    if failures:
        text = f"{failures} runs of the ensemble failed, so its interval is too narrow."
        yield WarningText("failed-members", text)


def _past_treatments(case: Case) -> list[tuple[str, float]]:
    """The kind and time of each treatment before the last scan, which is the case's time 0."""
    events = [(one["kind"], time) for one in timeline(case.treatments) for time in one["times"]]
    return sorted((kind, time) for kind, time in events if time < 0)

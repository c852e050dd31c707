"""What a calibration returns, and the files that it writes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

from ...case import Case
from ...shapes import Shape
from ...support.data import Snapshot
from ...support.warning import WarningText
from ..results import write_json
from ..unknowns import with_values
from .overlay import draw_overlay

FORMAT = 1
FIT = "fit.json"
FORECAST = "forecast.toml"


@dataclass(frozen=True, kw_only=True)
class Fit:
    """The best parameters found, and how far to trust them. fit.json holds all but `forecast`.

    Attributes:
        parameters: the fitted values, by name.
        start: the values that the search began with.
        bounds: the range that it could search.
        spread: the change in each logarithm that doubles the misfit while the others adapt. It is
            empty if the search was interrupted, or if the runs next to the fit fail.
        misfit: at the fitted values.
        start_misfit: at the first ones.
        dice: the Dice coefficient at each time of an observed shape.
        warnings: of the input and then of the fit. Each is a string with a `kind`.
        converged: whether the optimizer met its test.
        iterations: of the optimizer.
        evaluations: of the misfit with its gradient.
        failures: the evaluations whose run failed.
        nodes: of the mesh that all runs share.
        steps: in each run.
        forecast: the case with the fitted values.
        volumes: the observed and the fitted volume at each time of an observed one.
    """

    parameters: dict[str, float]
    start: dict[str, float]
    bounds: dict[str, tuple[float, float]]
    spread: dict[str, float]
    misfit: float
    start_misfit: float
    dice: dict[float, float]
    warnings: list[WarningText]
    converged: bool
    iterations: int
    evaluations: int
    failures: int
    nodes: int
    steps: int
    forecast: Case
    volumes: dict[float, tuple[float, float]] = field(default_factory=dict)


def forecast_case(case: Case, parameters: Mapping[str, float], times: Sequence[float]) -> Case:
    """The case with the fitted parameters, which stops at each observed time."""
    return replace(
        with_values(case, parameters),
        time=replace(case.time, end=max(case.time.end, *times)),
        output=replace(case.output, times=(*case.output.times, *times)),
    )


def result_files(folder: Path) -> list[Path]:
    """The files that a calibration has written in a folder."""
    overlays = [p for p in folder.glob("overlay_*.png") if p.stem.partition("_")[2].isdecimal()]
    return [path for path in (folder / FIT, folder / FORECAST, *overlays) if path.exists()]


def write_result(
    folder: Path, fit: Fit, observed: Mapping[float, Shape], snapshots: Sequence[Snapshot]
) -> None:
    """Replace an earlier result. The pictures come last, since the numbers took the time."""
    overlays = [f"overlay_{number}.png" for number in range(1, len(observed) + 1)]
    content: dict[str, object] = {"format": FORMAT}
    content |= {one.name: getattr(fit, one.name) for one in fields(fit)}
    del content["dice"]  # It goes with each observation.
    content["forecast"] = FORECAST
    content["volumes"] = [
        {"time": time, "observed": seen, "fitted": fitted}
        for time, (seen, fitted) in fit.volumes.items()
    ]
    content["observations"] = [
        {
            "time": time,
            "file": str(shape.path) if hasattr(shape, "path") else None,
            "dice": None if math.isnan(fit.dice[time]) else fit.dice[time],
            "overlay": overlay,
        }
        for (time, shape), overlay in zip(observed.items(), overlays, strict=True)
    ]
    for path in result_files(folder):
        path.unlink()
    fit.forecast.save(folder, FORECAST)
    write_json(folder / FIT, content)
    for overlay, snapshot in zip(overlays, snapshots, strict=True):
        time = snapshot.time
        draw_overlay(folder / overlay, fit.forecast, snapshot, observed[time], fit.dice[time])

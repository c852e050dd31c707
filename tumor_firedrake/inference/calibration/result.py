"""What a calibration returns, and the folder that it writes."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np

from ...case import Case, dice
from ...files.writing import atomic
from ...shapes import Bounds, Field, Sampled, Shape
from ...support.data import Snapshot
from ...support.errors import InputError
from ..unknowns import with_values
from .overlay import draw_overlay

FORMAT = 1
FIT, FORECAST = "fit.json", "forecast.toml"


@dataclass(frozen=True, kw_only=True)
class Fit:
    """The best parameters found, and how far to trust them. fit.json holds all but `forecast`."""

    parameters: dict[str, float]
    start: dict[str, float]
    bounds: dict[str, tuple[float, float]]
    spread: dict[str, float]
    misfit: float
    start_misfit: float
    dice: dict[float, float]
    warnings: list[str]
    converged: bool
    iterations: int
    evaluations: int
    failures: int
    nodes: int
    steps: int
    forecast: Case
    volumes: dict[float, tuple[float, float]] = field(default_factory=dict)  # observed, fitted


def forecast_case(case: Case, parameters: Mapping[str, float], times: Sequence[float]) -> Case:
    """The case with the fitted parameters, which stops at each observed time."""
    return replace(
        with_values(case, parameters),
        time=replace(case.time, end=max(case.time.end, *times)),
        output=replace(case.output, times=(*case.output.times, *times)),
    )


def score(snapshot: Snapshot, shape: Shape, bounds: Bounds, epsilon: float) -> float:
    """The Dice score. A formula, which has no pixels, is given some."""
    if not isinstance(shape, Sampled):
        lower, upper = bounds
        count = 512 if len(lower) == 2 else 96
        points = np.stack(np.meshgrid(*np.linspace(lower, upper, count).T, indexing="ij"), axis=-1)
        u = shape.profile(points.reshape(-1, len(lower)), epsilon)
        shape = Field(u.reshape(points.shape[:-1]), lower, upper)
    return dice(snapshot, shape)


def refuse_existing(folder: Path) -> None:
    if found := _results(folder):
        raise InputError(
            f"{folder} already holds a result ({found[0].name}); choose another folder, "
            "or replace it with --overwrite (overwrite=True in Python)"
        )


def write(
    folder: Path, fit: Fit, observed: Mapping[float, Shape], snapshots: Sequence[Snapshot]
) -> None:
    """Replace an earlier result. The pictures come last, since the numbers took the time."""
    dates = [
        {
            "time": time,
            "file": str(shape.path) if hasattr(shape, "path") else None,
            "dice": None if math.isnan(fit.dice[time]) else fit.dice[time],
            "overlay": f"overlay_{number}.png",
        }
        for number, (time, shape) in enumerate(observed.items(), start=1)
    ]
    numbers = asdict(replace(fit, forecast=None))  # type: ignore[arg-type]
    del numbers["dice"]
    numbers["volumes"] = [
        {"time": time, "observed": seen, "fitted": fitted}
        for time, (seen, fitted) in fit.volumes.items()
    ]
    content = {"format": FORMAT, **numbers, "forecast": FORECAST, "observations": dates}
    for path in _results(folder):
        path.unlink()
    fit.forecast.save(folder, FORECAST)
    with atomic(folder / FIT) as partial:
        partial.write_text(json.dumps(content, indent=2) + "\n")
    for date, snapshot in zip(dates, snapshots, strict=True):
        time = snapshot.time
        path = folder / str(date["overlay"])
        draw_overlay(path, fit.forecast, snapshot, observed[time], fit.dice[time])


def _results(folder: Path) -> list[Path]:
    overlays = [p for p in folder.glob("overlay_*.png") if p.stem.partition("_")[2].isdecimal()]
    return [path for path in (folder / FIT, folder / FORECAST, *overlays) if path.exists()]

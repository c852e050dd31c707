"""The forecast against its baselines, and its interval against the truth.

    python benchmarks/forecast.py OUT [--seeds FIRST BEYOND]
    python benchmarks/forecast.py OUT --series FOLDER [--align]
    python benchmarks/forecast.py OUT --brain

The defaults were chosen on seeds below 1000. Those from 1000 on are kept for the report. A FOLDER
has a folder for each series, with masks named day0.png, day2.png and so on.
"""

import argparse
import json
import logging
import re
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy.ndimage import center_of_mass, distance_transform_edt, shift
from series import series

from tumor_firedrake import forecast
from tumor_firedrake.shapes.scales import ball_radius


class Score(NamedTuple):
    """The Dice of three methods on one series, and whether the 90% interval held its volume."""

    forecast: float
    dilation: float
    no_change: float
    held: bool
    seconds: float


def dice(a: np.ndarray, b: np.ndarray) -> float:
    """The Dice coefficient 2|A ∩ B| / (|A| + |B|)."""
    return float(2 * (a & b).sum() / (a.sum() + b.sum()))


def dilation(masks: dict[int, np.ndarray], day: int, organ: np.ndarray) -> np.ndarray:
    """The last mask, grown inside the organ at the fitted speed of the masks' radius."""
    radii = [ball_radius(mask.sum(), mask.ndim) for mask in masks.values()]
    speed = np.polyfit(list(masks), radii, 1)[0]
    last = masks[max(masks)]
    return (distance_transform_edt(~last) - 0.5 <= max(speed, 0) * (day - max(masks))) & organ


def score(
    masks: dict[int, np.ndarray], organ: np.ndarray | None, folder: Path, align: bool = False
) -> Score:
    """Forecast the last mask from the others. With `align` it is scored about their centroid."""
    day, truth = masks.popitem()
    last = masks[max(masks)]
    volume = truth.sum()
    if align:
        truth = shift(truth, np.subtract(center_of_mass(last), center_of_mass(truth)), order=0)
    folder.mkdir(parents=True, exist_ok=True)
    scans = {when: folder / f"{when}.npy" for when in masks}
    for when, mask in masks.items():
        np.save(scans[when], mask)
    organ_file = None
    if organ is None:
        organ = np.ones_like(last)
    else:
        organ_file = folder / "organ.npy"
        np.save(organ_file, organ)
    started = time.perf_counter()
    found = forecast(scans, day, folder, organ=organ_file, align=align, overwrite=True)["volume"]
    result = Score(
        forecast=dice(np.load(folder / "forecast_mask.npy"), truth),
        dilation=dice(dilation(masks, day, organ), truth),
        no_change=dice(last, truth),
        held=found["low"] <= volume <= found["high"],
        seconds=time.perf_counter() - started,
    )
    print(
        f"{folder.name}, day {day}: Dice {result.forecast:.3f}, dilation {result.dilation:.3f}; "
        f"{volume} pixels, forecast {found['forecast']:.0f} ({found['low']:.0f} to "
        f"{found['high']:.0f}); {result.seconds:.0f} s",
        flush=True,
    )
    return result


def read_series(folder: Path) -> dict[int, np.ndarray]:
    """The masks of a folder, by rising day."""
    files = {int(re.sub(r"\D", "", file.stem)): file for file in folder.glob("day*.png")}
    return {day: np.array(Image.open(files[day]).convert("L")) > 0 for day in sorted(files)}


def print_means(name: str, scores: list[Score]) -> None:
    """The means over some series, and the gain over dilation with its standard error."""
    means = dict(zip(Score._fields, np.mean(scores, axis=0).round(3).tolist(), strict=True))
    gain = np.array([one.forecast - one.dilation for one in scores])
    print(
        f"{name}: {json.dumps(means)}; the forecast wins {(gain > 0).sum()} of {len(gain)}, "
        f"by {gain.mean():.4f} ± {gain.std(ddof=1) / np.sqrt(len(gain)):.4f} on average"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--seeds", type=int, nargs=2, default=(1000, 1090))
    parser.add_argument("--series", type=Path, help="score the series in this folder instead")
    parser.add_argument("--align", action="store_true", help="for series that float")
    parser.add_argument("--brain", action="store_true", help="time one treated series in 3D")
    arguments = parser.parse_args()
    sys.argv[1:] = []
    if arguments.brain:
        from treated_brain import measure

        return measure(arguments.out)
    logging.basicConfig(level=logging.ERROR)
    logging.getLogger("tumor_firedrake").setLevel(logging.ERROR)
    scores: dict[str, list[Score]] = {}
    if arguments.series:
        folders = sorted(path for path in arguments.series.iterdir() if path.is_dir())
        scores[arguments.series.name] = [
            score(read_series(path), None, arguments.out / path.name, arguments.align)
            for path in folders
        ]
    else:
        for seed in range(*arguments.seeds):
            family, organ, masks = series(seed)
            scores.setdefault(family, []).append(score(masks, organ, arguments.out / str(seed)))
        scores["all"] = [one for family in scores.values() for one in family]
    for name, of_family in scores.items():
        print_means(name, of_family)


if __name__ == "__main__":
    main()

"""The forecast against its baselines, and its interval against the truth, on synthetic series.

    python benchmarks/forecast.py OUT [--seeds FIRST BEYOND]
    python benchmarks/forecast.py OUT --brain

The defaults were chosen on the seeds 0 to 59. The seeds 100 to 159 are kept for the report.
It needs scikit-image: pip install -e ".[benchmarks]".
"""

import argparse
import importlib
import json
import logging
import sys
import time
from pathlib import Path
from resource import RUSAGE_SELF, getrusage

import nibabel
import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter
from series import series
from skimage.graph import MCP_Geometric

from tumor_firedrake import forecast
from tumor_firedrake.shapes.scales import ball_radius

COLUMNS = ("forecast", "dilation", "no change", "held", "seconds")


def dice(a: np.ndarray, b: np.ndarray) -> float:
    """The Dice coefficient 2|A ∩ B| / (|A| + |B|)."""
    return float(2 * (a & b).sum() / (a.sum() + b.sum()))


def dilation(masks: dict[int, np.ndarray], day: int, organ: np.ndarray) -> np.ndarray:
    """The last mask, grown inside the organ at the fitted speed of the masks' radius."""
    radii = [ball_radius(mask.sum(), mask.ndim) for mask in masks.values()]
    speed = np.polyfit(list(masks), radii, 1)[0]
    last = masks[max(masks)]
    return (distance_transform_edt(~last) - 0.5 <= max(speed, 0) * (day - max(masks))) & organ


def score(seed: int, folder: Path) -> list[float]:
    """Forecast the last mask of one series from the others. Returns a row of `COLUMNS`."""
    organ, masks = series(seed)
    day, truth = masks.popitem()
    folder.mkdir(parents=True, exist_ok=True)
    for name, mask in {"organ": organ, **masks}.items():
        np.save(folder / f"{name}.npy", mask)
    scans = {d: folder / f"{d}.npy" for d in masks}
    started = time.perf_counter()
    volume = forecast(scans, day, folder, organ=folder / "organ.npy", overwrite=True)["volume"]
    seconds = time.perf_counter() - started
    found = np.load(folder / "forecast_mask.npy"), dilation(masks, day, organ), masks[max(masks)]
    row = [*(dice(mask, truth) for mask in found), volume["low"] <= truth.sum() <= volume["high"]]
    print(
        f"seed {seed}, day {day}: Dice {row[0]:.3f}, dilation {row[1]:.3f}; {truth.sum()} pixels, "
        f"forecast {volume['forecast']:.0f} ({volume['low']:.0f} to {volume['high']:.0f}), "
        f"dilation {found[1].sum()}; {seconds:.0f} s",
        flush=True,
    )
    return [*map(float, row), seconds]


def brain(folder: Path) -> None:
    """Three scans of 240 × 240 × 155 voxels, of a front that is faster in the white matter."""
    sys.path.append(str(Path(__file__).parents[1] / "demos"))
    importlib.import_module("synthetic_brain").write(folder, 1.0)
    image, first = (nibabel.load(folder / f"{name}.nii.gz") for name in ("tissues", "tumor"))
    labels = np.asarray(image.dataobj)
    first = np.asarray(first.dataobj) > 0
    slowness = np.array([-1, 1 / 0.06, 1 / 0.12])[labels]
    arrival = MCP_Geometric(slowness).find_costs(np.argwhere(first))[0]
    random = np.random.default_rng(0)
    masks = {}
    for day in (0, 30, 60, 120):
        noise = gaussian_filter(random.normal(size=labels.shape), 3)
        masks[day] = (arrival <= 15 + day + 6 * noise / noise.std()) & (labels > 0)
        nibabel.Nifti1Image(masks[day].view("u1"), image.affine).to_filename(
            folder / f"{day}.nii.gz"
        )
    day, truth = masks.popitem()
    tissues = folder / "tissues.nii.gz"
    started = time.perf_counter()
    scans = {d: folder / f"{d}.nii.gz" for d in masks}
    volume = forecast(scans, day, folder, organ=tissues, tissue=tissues, overwrite=True)["volume"]
    seconds = time.perf_counter() - started
    memory = getrusage(RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    found = np.asarray(nibabel.load(folder / "forecast_mask.nii.gz").dataobj) > 0
    print(
        f"{seconds:.0f} s, {memory:.1f} GB; Dice {dice(found, truth):.3f}, dilation "
        f"{dice(dilation(masks, day, labels > 0), truth):.3f}; {truth.sum()} mm³ against {volume}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--seeds", type=int, nargs=2, default=(100, 160))
    parser.add_argument("--brain", action="store_true", help="time one series in 3D")
    arguments = parser.parse_args()
    sys.argv[1:] = []
    if arguments.brain:
        return brain(arguments.out)
    logging.basicConfig(level=logging.ERROR)
    logging.getLogger("tumor_firedrake").setLevel(logging.ERROR)
    seeds = np.arange(*arguments.seeds)
    rows = np.array([score(int(seed), arguments.out / str(seed)) for seed in seeds])
    for name, part in {
        "Fisher–KPP": seeds % 2 == 0,
        "front": seeds % 2 == 1,
        "all": seeds >= 0,
    }.items():
        means = dict(zip(COLUMNS, rows[part].mean(axis=0).round(3).tolist(), strict=True))
        gain = rows[part, 0] - rows[part, 1]
        print(
            f"{name}: {json.dumps(means)}; the forecast wins {(gain > 0).sum()} of {len(gain)}, "
            f"by {gain.mean():.4f} ± {gain.std(ddof=1) / np.sqrt(len(gain)):.4f} on average"
        )


if __name__ == "__main__":
    main()

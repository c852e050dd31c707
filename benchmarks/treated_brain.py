"""The time that a forecast takes in 3D under treatment: `benchmarks/forecast.py OUT --brain`.

The scans have 240 × 240 × 155 voxels of 1 mm, and the organ has two tissues. Six weeks of radiation
lie between the second scan and the third. A drug is taken daily from their start to the forecast.
Run it under mpiexec for several ranks.
"""

import importlib
import sys
import time
from pathlib import Path
from resource import RUSAGE_SELF, getrusage

import nibabel
import numpy as np
from forecast import dice, dilation
from mpi4py import MPI
from scipy.ndimage import distance_transform_edt, gaussian_filter

from tumor_firedrake import Drug, Radiation, forecast
from tumor_firedrake.shapes.scales import ball_radius

SCANS = (0, 30, 90)
DAY = 150
SPEED = 0.12  # mm a day, in the white matter
FRACTIONS = [35 + 7 * week + day for week in range(6) for day in range(5)]
RADIATION = {"times": FRACTIONS, "dose": 2, "alpha": 0.015, "beta": 0.0015, "duration": 1}
DRUG = {"times": list(range(35, DAY)), "dose": 1, "half_life": 0.075, "kill": 0.03}
SCHEDULE = "".join(
    f"[[treatment]]\nkind = '{kind}'\n" + "".join(f"{key} = {x}\n" for key, x in keys.items())
    for kind, keys in {"radiation": RADIATION, "drug": DRUG}.items()
)


def write_series(folder: Path) -> None:
    """Noisy scans of a front that is half as fast in the grey matter, and retreats as cells die."""
    sys.path.append(str(Path(__file__).parents[1] / "demos"))
    importlib.import_module("synthetic_brain").write(folder, 1.0)
    image = nibabel.load(folder / "tissues.nii.gz")
    labels = np.asarray(image.dataobj)
    first = np.asarray(nibabel.load(folder / "tumor.nii.gz").dataobj) > 0
    distance = distance_transform_edt(~first) - distance_transform_edt(first)
    depth = distance * gaussian_filter(np.where(labels == 1, 2.0, 1.0), 4)
    depth[labels == 0] = np.inf
    depth[: labels.shape[0] // 2] = np.inf  # the other hemisphere
    depths = np.sort(depth[np.isfinite(depth)])
    courses = Radiation(**RADIATION), Drug(**DRUG)
    random = np.random.default_rng(0)
    travel = 0.0
    for day in range(DAY + 1):
        if day in (*SCANS, DAY):
            noise = gaussian_filter(random.normal(size=labels.shape), 3)
            mask = depth <= travel + 0.6 * noise / noise.std()
            nibabel.Nifti1Image(mask.view("u1"), image.affine).to_filename(folder / f"{day}.nii.gz")
        hazard = sum(one.peak_hazard(day + 1) - one.peak_hazard(day) for one in courses)
        travel += SPEED - hazard * ball_radius(np.searchsorted(depths, travel), 3) / 3
    (folder / "schedule.toml").write_text(SCHEDULE)


def measure(folder: Path) -> None:
    """Print the wall time, each rank's CPU time and memory, and the scores."""
    comm = MPI.COMM_WORLD
    if comm.rank == 0:
        write_series(folder)
    comm.barrier()
    tissues = folder / "tissues.nii.gz"
    scans = {day: folder / f"{day}.nii.gz" for day in SCANS}
    keys = {"organ": tissues, "tissue": tissues, "treatment": folder / "schedule.toml"}
    wall = time.perf_counter()
    cpu = time.process_time()
    volume = forecast(scans, DAY, folder, **keys, overwrite=True)["volume"]
    wall = time.perf_counter() - wall
    memory = getrusage(RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    by_rank = comm.gather(f"{time.process_time() - cpu:.0f} s of CPU and {memory:.1f} GB")
    if comm.rank:
        return

    def read(name: object) -> np.ndarray:
        return np.asarray(nibabel.load(folder / f"{name}.nii.gz").dataobj) > 0

    truth = read(DAY)
    dilated = dilation({day: read(day) for day in SCANS}, DAY, read("tissues"))
    print(
        f"{wall:.0f} s; by rank {', '.join(by_rank)}; "
        f"Dice {dice(read('forecast_mask'), truth):.3f}, "
        f"dilation {dice(dilated, truth):.3f}; {truth.sum()} mm³ against {volume}"
    )

"""The race with the rival: CPU time to an outline, and that outline's error.

    python benchmarks/time_to_outline.py OUT [NAME ...] [--against COMMIT]

Each side is one whole process on one core, after a short run has compiled its kernels. The package
runs with `--accuracy standard`, and so does that of another commit, if one is given. The error is
the outline's largest distance from that of a finer run, which OUT keeps.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rival.outline import outline_of

from tumor_firedrake.accuracy.outlines import separation
from tumor_firedrake.meshing.geometry import distances_to
from tumor_firedrake.output import fields

BENCHMARKS = Path(__file__).resolve().parent
CHECKOUT = BENCHMARKS.parent
QUADRANT = "domain.lower=[0,0] domain.cells=[32,32] domain.symmetry=['x','y']"
OCTANT = "domain.lower=[0,0,0] domain.cells=[7,7,7] domain.symmetry=['x','y','z']"
_MOST_POINTS = 20_000  # of an outline, from which distances are taken


class Race(NamedTuple):
    """A built-in case with its keys, the rival's arguments, and how to get the finer run.

    `finer` has other arguments of the rival, or is `high` for that accuracy, or is `revolved` for
    the body of revolution in the half plane.
    """

    case: str
    keys: str
    rival: str | None
    finer: str


def disc_in_box(side: int) -> Race:
    """One small tumor in the box [−side, side]².

    The rival has the widest cells and longest steps found to be as accurate as the package.
    Without the cutoff the whole healthy phase would begin to grow, and the box would matter.
    """
    keys = f"domain.lower=[-{side},-{side}] domain.upper=[{side},{side}] time.end=0.02"
    keys += " initial.centers=[[0,0]] initial.radii=[0.3] parameters.cutoff=0.1"
    rival = f"disc --side {side} --cells {128 * side} --step 8e-4"
    return Race("hknz_three", keys, rival, "disc --side 4 --cells 1024 --step 4e-5")


RACES = {
    "cassini": Race(
        "glss_cassini", f"{QUADRANT} time.end=7", "cassini --cells 288 --step 4e-2", "high"
    ),
    "hknz_three": Race(
        "hknz_three",
        "",
        "hknz_three --cells 128 --step 2e-4",
        "hknz_three --cells 320 --step 2e-5 --double",
    ),
    "hknz_two_3d": Race(
        "hknz_two_3d",
        "time.end=0.03",
        "hknz_two_3d --cells 48 --step 2.5e-4",
        "hknz_two_3d --cells 96 --step 4e-5",
    ),
    "cassini_3d": Race("glss_cassini_3d", f"{OCTANT} time.end=0.1", None, "revolved"),
    **{f"disc_{side}": disc_in_box(side) for side in (4, 8, 12, 16)},
}


def timed(code: Path, *arguments: object) -> float:
    """The CPU seconds that Python takes on one core."""
    core = max(os.sched_getaffinity(0))
    command = ["taskset", "-c", str(core), sys.executable, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(code), "OMP_NUM_THREADS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(command, cwd=code, env=environment, stderr=log)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            log.seek(0)
            raise SystemExit(log.read().decode())
    return usage.ru_utime + usage.ru_stime


def run_package(code: Path, race: Race, out: Path, *flags: str) -> float:
    keys = [f"--set={key}" for key in race.keys.split()]
    command = ["-m", "tumor_firedrake", "run", race.case, "--out", out, "--overwrite", "--no-plot"]
    return timed(code, *command, *keys, *flags)


def run_rival(arguments: str, out: Path) -> float:
    return timed(BENCHMARKS, "-m", "rival", *arguments.split(), "--out", out)


def finer_run(race: Race, out: Path) -> Path:
    """The result that stands for the truth. It is made unless it is there."""
    path = out / "_".join([race.case, *race.finer.replace("--", "").split()])
    if race.finer not in ("high", "revolved"):
        path = path.with_name(f"{path.name}.npz")
        if not path.exists():
            run_rival(race.finer, path)
    elif not (path / fields.FINAL).exists():
        if race.finer == "high":
            run_package(CHECKOUT, race, path, "--accuracy=high")
        else:
            timed(CHECKOUT, BENCHMARKS / "revolved.py", path)
    return path


def outline(result: Path, race: Race, snapshot: int = -1) -> np.ndarray:
    """That of either side. A body of revolution is turned about the x axis into the half plane."""
    from tumor_firedrake.verification import pieces  # it starts PETSc, which reads the flags

    if result.suffix == ".npz":
        return outline_of(result)
    found = pieces(fields.read_snapshot(result, fields.read_index(result)[snapshot]))
    if race.finer != "revolved" or found.shape[-1] == 2:
        return found
    turned = np.stack([found[..., 0], np.hypot(found[..., 1], found[..., 2])], axis=-1)
    return np.concatenate([turned[:, side] for side in ([0, 1], [1, 2], [2, 0])])


def distance(first: np.ndarray, second: np.ndarray) -> float:
    """The Hausdorff distance, from an even sample of the corners if there are very many."""
    if not (len(first) and len(second)):
        raise SystemExit("a run has ended without an outline")
    if max(len(first), len(second)) <= _MOST_POINTS:
        return separation(first, second)[0]
    sides = ((first, second), (second, first))
    return max(distances_to(a[:: 1 + len(a) // _MOST_POINTS, 0], b).max() for a, b in sides)


def run_race(name: str, codes: dict[str, Path], out: Path) -> None:
    race = RACES[name]
    truth = outline(finer_run(race, out), race)
    results = {}
    for side, code in codes.items():
        folder = out / f"{name}_{side}"
        run_package(code, race, folder, "--accuracy=standard", "--steps=2")
        results[side] = folder, run_package(code, race, folder, "--accuracy=standard")
    if race.rival:
        file = out / f"{name}_rival.npz"
        results["rival"] = file, min(run_rival(race.rival, file) for _ in range(2))

    start, ours = results["package"]
    print(f"{name}: the outline moves {distance(outline(start, race, 0), truth):.3g}")
    for side, (result, seconds) in results.items():
        error = distance(outline(result, race), truth)
        cost = f"{seconds:.1f} s, {seconds / ours:.3g} of the package's"
        print(f"  {side}: {cost}; error {error:.2g}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(RACES)}")
    parser.add_argument("--against", metavar="COMMIT")
    given = parser.parse_args()
    del sys.argv[1:]
    given.out.mkdir(parents=True, exist_ok=True)
    codes = {"package": CHECKOUT}
    with tempfile.TemporaryDirectory() as other:
        if given.against:
            archive = subprocess.check_output(["git", "-C", CHECKOUT, "archive", given.against])
            with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
                tar.extractall(other, filter="data")
            codes[given.against] = Path(other)
        for name in given.names or RACES:
            run_race(name, codes, given.out.resolve())


if __name__ == "__main__":
    main()

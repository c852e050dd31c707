"""CPU time to an outline of known error: this checkout beside an earlier commit.

    python benchmarks/time_to_outline.py OUT [NAME ...] [--against COMMIT]

Each side is one `tumor-firedrake run --accuracy standard` on a core of its own, timed as a whole
process after a short run has compiled its kernels. The errors are distances from a finer run,
which OUT keeps. For the body of revolution that run is in the half plane.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tumor_firedrake.accuracy.outlines import gaps_between, separation
from tumor_firedrake.output import fields
from tumor_firedrake.verification import pieces

CHECKOUT = Path(__file__).resolve().parents[1]


class Race(NamedTuple):
    """A built-in case, and keys for both sides and for the finer run."""

    case: str
    both: str
    finer: str
    smaller: tuple[str, ...] = ()  # flags for the run that compiles the kernels


QUADRANT = "domain.lower=[0,0] domain.cells=[32,32] domain.symmetry=['x','y']"
OCTANT = "domain.lower=[0,0,0] domain.cells=[7,7,7] domain.symmetry=['x','y','z']"
BDF2, BAND = "time.scheme=second_order", "refinement.ahead=true refinement.grading=3"
RACES = {
    "cassini": Race(
        "glss_cassini",
        f"{QUADRANT} time.end=7",
        "accuracy=high",
    ),
    "obstacle": Race(
        "glss_obstacle",
        QUADRANT,
        f"domain.cells=[44,44] refinement.levels=6 {BAND} {BDF2} time.tolerance=1e-3 "
        "time.leeway=0.02",
    ),
    "cassini_3d": Race(
        "glss_cassini_3d",
        f"{OCTANT} time.end=0.1",
        "",
        ("--set=refinement.levels=2",),
    ),
    "hknz_three": Race(
        "hknz_three",
        "",
        "accuracy=high",
    ),
}


def run(code: Path, core: int, case: str, keys: str, out: Path, *flags: str) -> tuple[float, float]:
    """The CPU seconds that a run takes, and its peak memory in GB."""
    command = ["taskset", "-c", str(core), sys.executable, "-m", "tumor_firedrake", "run", case]
    command += ["--out", str(out), "--overwrite", *flags, *(f"--set={k}" for k in keys.split())]
    environment = os.environ | {"PYTHONPATH": str(code), "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(command, cwd=code, env=environment, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode, seconds = status, usage.ru_utime + usage.ru_stime
        if status:
            log.seek(0)
            raise SystemExit(log.read().decode())
    return seconds, usage.ru_maxrss * 1024 / 1e9


def outline(folder: Path, which: int = -1) -> object:
    """As segments in the plane, or turned about the x axis into the half plane."""
    found = pieces(fields.read_snapshot(folder, fields.read_index(folder)[which]))
    if found.shape[-1] == 2:
        return found
    turned = np.stack([found[..., 0], np.hypot(found[..., 1], found[..., 2])], axis=-1)
    return np.concatenate([turned[:, side] for side in ([0, 1], [1, 2], [2, 0])])


def converge(name: str, core: int, truth: Path) -> None:
    case, both, finer, _ = RACES[name]
    if (truth / fields.FINAL).exists():
        return
    if finer:
        run(CHECKOUT, core, case, f"{both} {finer} limits.nodes=1e7", truth, "--no-plot")
    else:
        script = Path(__file__).with_name("revolved.py")
        subprocess.check_call(["taskset", "-c", str(core), sys.executable, script, truth])


def race(name: str, release: Path, out: Path) -> None:
    case, both, _, smaller = RACES[name]
    cores, truth = sorted(os.sched_getaffinity(0)), out / f"{name}_finer"
    sides = {
        "release": (release, cores[0], case, f"{both} accuracy=standard", out / f"{name}_release"),
        "today": (CHECKOUT, cores[-1], case, f"{both} accuracy=standard", out / f"{name}_today"),
    }
    with ThreadPoolExecutor(len(cores)) as pool:
        list(pool.map(lambda side: run(*side, "--steps=2", "--no-plot", *smaller), sides.values()))
        running = {side: pool.submit(run, *arguments) for side, arguments in sides.items()}
        running["today"].result()
        converge(name, cores[-1], truth)
    costs = {side: job.result() for side, job in running.items()}
    moved = separation(outline(truth, 0), outline(truth))[0]
    print(f"{name}: {costs['release'][0] / costs['today'][0]:.1f}x; the outline moves {moved:.3g}")
    for side, (seconds, memory) in costs.items():
        print(f"  {side}: {seconds:.1f} s, {memory:.2f} GB, {errors(sides[side][-1], truth)}")
    sys.stdout.flush()


def errors(folder: Path, truth: Path) -> str:
    gaps = gaps_between(outline(folder), outline(truth))[1]
    return f"error {gaps.max():.3g}, of nine points in ten under {np.quantile(gaps, 0.9):.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(RACES)}")
    parser.add_argument("--against", default="55c649a", metavar="COMMIT")
    arguments = parser.parse_args()
    archive = subprocess.check_output(["git", "-C", CHECKOUT, "archive", arguments.against])
    with tempfile.TemporaryDirectory() as release, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(release, filter="data")
        for name in arguments.names or RACES:
            race(name, Path(release), arguments.out.resolve())


if __name__ == "__main__":
    main()

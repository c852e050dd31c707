"""What each accelerator gains: the CPU time of whole processes without it, over that with all.

    python benchmarks/accelerators.py [NAME ...] [--repeats N]

Each entry is the least of N runs, after one on each path has compiled the kernels.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile

from time_to_outline import OCTANT, QUADRANT

from tumor_firedrake.support.plain import ACCELERATORS, VARIABLE


def case(name, keys, *flags):
    settings = [f"--set={key}" for key in keys.split()]
    return ["-m", "tumor_firedrake", "run", name, "--no-plot", *settings, *flags]


RUNS = {
    "cassini": case("glss_cassini", f"{QUADRANT} time.end=3 accuracy=standard"),
    "cassini_3d": case("glss_cassini_3d", f"{OCTANT} refinement.levels=3", "--steps=5"),
    "small": case(
        "glss_cassini", f"{QUADRANT} domain.cells=[6,6] refinement.levels=2", "--steps=600"
    ),
}


def seconds(arguments, off):
    """The CPU time of one process, with some accelerators turned off."""
    environment = os.environ | {VARIABLE: off, "OMP_NUM_THREADS": "1"}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, *arguments, "--out", f"{folder}/out"]
        subprocess.run(command, env=environment, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(RUNS))
    parser.add_argument("--repeats", type=int, default=2)
    flags = parser.parse_args()
    print("| Run | Seconds |", " | ".join(ACCELERATORS), "| all |")
    for name in flags.names:
        for off in "01":
            seconds(RUNS[name], off)
        switches = ["0", *ACCELERATORS, "1"]
        rounds = [[seconds(RUNS[name], off) for off in switches] for _ in range(flags.repeats)]
        default, *others = map(min, zip(*rounds, strict=True))
        gains = " | ".join(f"{one / default:.2f}" for one in others)
        print(f"| {name} | {default:.1f} | {gains} |", flush=True)


if __name__ == "__main__":
    main()

"""Seconds a step against the paper's stack, each run pinned to one core, two at a time.

    python benchmarks/speed.py BASELINE_PYTHON [CASE ...]

Step 1, which holds the set-up on both sides, is left out of the seconds a step and counted in the
whole run. Remeshing, snapshots, checkpoints and the closing files are counted in both.
"""

import argparse
import csv
import json
import os
import queue
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple


class Race(NamedTuple):
    baseline: str
    steps: int
    baseline_steps: int
    variants: dict[str, int]  # slower variants of ours, and their shorter lengths
    overrides: tuple[str, ...] = ()


VARIANTS = {
    "auto": [],
    "every_step": ["refinement.every_step=true"],
    "direct": ["solver.preset=direct"],
}
RACES = {
    "glss_cassini": Race("glss", 300, 300, {"every_step": 40, "direct": 40}),
    "glss_cassini_3d": Race(
        "glss --dim 3 --levels 3", 30, 3, {"every_step": 2}, ("refinement.levels=3",)
    ),
    "glss_obstacle": Race(
        "obstacle --shape four_finger", 200, 200, {"every_step": 40, "direct": 40}
    ),
    "hknz_two_3d": Race("hknz --dim 3", 20, 20, {}),
    "hknz_single": Race("hknz", 300, 300, {"direct": 40}),
}


def ours(name: str, variant: str, steps: int) -> None:
    """Print a line for each step, as the baseline does."""
    from tumor_firedrake import load_case, run_case

    overrides = [*RACES[name].overrides, *VARIANTS[variant]]
    dimension = len(load_case(name).domain.cells)
    small = ["domain.cells=" + str([6] * dimension), "output.checkpoint_every=0"]
    with tempfile.TemporaryDirectory() as folder:
        run_case(load_case(name, overrides + small), f"{folder}/compile", steps=2, plot=False)
        start = time.perf_counter()
        run_case(load_case(name, overrides), f"{folder}/run", steps=steps, plot=False)
        total = time.perf_counter() - start
        with open(f"{folder}/run/history.csv") as file:
            rows = [{k: float(v) for k, v in row.items()} for row in csv.DictReader(file)]
    rows[-1]["seconds"] += total - sum(row["seconds"] for row in rows)
    rows[1]["seconds"] += rows[0]["seconds"]
    print("\n".join(json.dumps(row) for row in rows[1:]))


def mean_seconds(rows: list[dict[str, Any]]) -> float:
    return sum(row["seconds"] for row in rows) / len(rows)


def report(name: str, results: dict[str, list[dict[str, Any]]]) -> None:
    theirs = results.pop("baseline")
    print(f"{name}: baseline {mean_seconds(theirs[1:]):.4g} s a step over {len(theirs)} steps")
    for variant, rows in results.items():
        same, seconds = theirs[: len(rows)], mean_seconds(rows[1:])
        remeshes = [row for row in rows[1:] if row["remeshed"]]
        share = sum(row["seconds"] for row in remeshes) / (seconds * (len(rows) - 1))
        print(
            f"  {variant}: {seconds:.4g} s a step over {len(rows)} steps, "
            f"{mean_seconds(same[1:]) / seconds:.1f}x; "
            f"whole run {mean_seconds(same) / mean_seconds(rows):.1f}x; "
            f"{len(remeshes)} remeshing steps take {share:.0%}; "
            f"{rows[-1]['nodes']:.0f} nodes against {same[-1]['nodes']}"
        )
    if len(theirs) >= 200:
        a, b = (r[199]["tumor_volume"] - r[0]["tumor_volume"] for r in (results["auto"], theirs))
        print(f"  growth from step 1 to 200: {a:.6g} against {b:.6g} ({a / b - 1:+.3%})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baseline_python", help="the Python of the baseline's environment")
    parser.add_argument("cases", nargs="*", default=list(RACES))
    arguments = parser.parse_args()
    here = Path(__file__).resolve()
    cores: queue.Queue[int] = queue.Queue()
    for core in sorted(os.sched_getaffinity(0))[:2]:
        cores.put(core)

    def run(*command: object) -> list[dict[str, Any]]:
        core = cores.get()
        try:
            output = subprocess.check_output(
                ["taskset", "-c", *map(str, (core, *command))],
                env=os.environ | {"OMP_NUM_THREADS": "1"},
                text=True,
            )
        finally:
            cores.put(core)
        return [json.loads(line) for line in output.splitlines() if line.startswith('{"step"')]

    with ThreadPoolExecutor(cores.qsize()) as pool:
        jobs = {}
        for name in arguments.cases:
            race, script = RACES[name], here.parent / "baseline" / "paper_stack.py"
            command = [script, *race.baseline.split(), "--steps", race.baseline_steps]
            jobs[name] = {"baseline": pool.submit(run, arguments.baseline_python, *command)}
            for variant, steps in ({"auto": race.steps} | race.variants).items():
                command = [here, "--ours", name, variant, steps]
                jobs[name][variant] = pool.submit(run, sys.executable, *command)
        for name, futures in jobs.items():
            report(name, {variant: future.result() for variant, future in futures.items()})
            sys.stdout.flush()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--ours"]:
        name, variant, steps = sys.argv[2:]
        del sys.argv[1:]  # or PETSc would read them
        ours(name, variant, int(steps))
    else:
        main()

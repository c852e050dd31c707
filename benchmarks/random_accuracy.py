"""`standard` and `--outline-error` on seeded random discs and balls, against the radial solution.

    python benchmarks/random_accuracy.py OUT [--seeds FIRST BEYOND] [--outline-error N]

The package's constants were chosen on the seeds from 1000 on. OUT keeps each result, and what is
there is not run again. A seed is passed over, before it is run, if the radial solution is no
reference for it: if its tumor dissolves, turns hollow, or owes much of its shape to the box.
"""

import argparse
import json
import logging
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

FLAGS, sys.argv[1:] = sys.argv[1:], []  # before PETSc can read them

import numpy as np  # noqa: E402
import tomli_w  # noqa: E402
from random_tumors import draw  # noqa: E402

from tumor_firedrake.accuracy.choice import GRADES  # noqa: E402
from tumor_firedrake.cli import main as command  # noqa: E402
from tumor_firedrake.output import fields  # noqa: E402


def kept(path, function):
    if not path.exists():
        path.write_text(json.dumps(function()))
    return json.loads(path.read_text())


def reference(tumor):
    for steps in (320, 1280):  # the obstacle's front must not cross many nodes in a step
        with suppress(RuntimeError, ValueError, IndexError), np.errstate(all="ignore"):
            radius, lobes = truth = tumor.truth(steps)
            usable = abs(lobes) < 0.1 * tumor.moved(truth) and radius < tumor.side / 2
            return truth if usable else None
    return None  # Newton fails, or no interface is left


def standard(tumor, truth):
    started = time.process_time()
    simulation = tumor.simulation(accuracy="standard")
    simulation.run()
    return {
        "seconds": time.process_time() - started,
        "error": tumor.error(simulation.snapshot(), truth) / tumor.moved(truth),
        "warnings": simulation.warnings,
    }


def on_request(tumor, truth, wanted, folder):
    """The command's status, and its true error over the one that was asked for."""
    case = folder.with_suffix(".toml")
    case.write_text(tomli_w.dumps(tumor.case()))
    flags = ["--outline-error", str(wanted), "--out", str(folder), "--overwrite", "--no-plot"]
    status = command(["run", str(case), *flags])
    last = fields.read_snapshot(folder, fields.read_index(folder)[-1])
    return {"status": status, "ratio": tumor.error(last, truth) / wanted}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 36))
    parser.add_argument("--outline-error", type=int, default=6, help="on so many of the discs")
    flags = parser.parse_args(FLAGS)
    logging.getLogger("tumor_firedrake").setLevel(logging.ERROR)
    flags.out.mkdir(parents=True, exist_ok=True)

    runs = warned = silent = requests = 0
    for seed in range(*flags.seeds):
        tumor = draw(seed)
        truth = kept(flags.out / f"radial_{seed}.json", partial(reference, tumor))
        if truth is None:
            print(f"{seed:3} passed over", flush=True)
            continue
        result = kept(flags.out / f"standard_{seed}.json", partial(standard, tumor, truth))
        missed = result["error"] > GRADES["standard"].aims[tumor.dimension]
        runs += 1
        warned += bool(result["warnings"])
        silent += missed and not result["warnings"]
        epsilon = tumor.parameters.epsilon
        line = f"{seed:3} {tumor.kind:8} {tumor.dimension}D {'own' if tumor.own else 'built-in':8}"
        line += f" R {tumor.radius / epsilon:2.0f}ε, box {tumor.side / tumor.radius:4.1f}R,"
        line += f" moved {tumor.moved(truth) / epsilon:4.1f}ε: error {result['error']:5.1%}"
        line += f" in {result['seconds']:4.1f} s{', warns' * bool(result['warnings'])}"
        if requests < flags.outline_error and tumor.dimension == 2 and not tumor.own:
            requests += 1
            wanted = 0.02 * tumor.moved(truth)
            run = partial(on_request, tumor, truth, wanted, flags.out / f"request_{seed}")
            result = kept(flags.out / f"request_{seed}.json", run)
            line += f"; for X = 2%, {result['ratio']:.2f} X with status {result['status']}"
        print(line, flush=True)
    print(f"{runs} runs: {warned} warn, and {silent} miss the aim without a warning")


if __name__ == "__main__":
    main()

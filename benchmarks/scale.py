"""How time and memory grow with the mesh, and fall with a second rank.

python benchmarks/scale.py [full] [growth] [ranks_hknz] [ranks_glss]
"""

import json
import resource
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np


def work(fields: str, case: str, steps: int, overrides: list[str]) -> None:
    from tumor_firedrake import build, load_case

    simulation = build(load_case(case, overrides))
    reports = [simulation.report, *simulation.run(steps=steps)]
    peak = simulation.comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    owned = simulation.comm.allgather(len(simulation.u.dat.data_ro))
    snapshot = simulation.snapshot()
    if simulation.comm.rank == 0:
        np.save(fields, [snapshot.u, snapshot.w, snapshot.sigma])
        result = {
            "nodes": reports[-1].nodes,
            "owned": owned,
            "volume": reports[-1].tumor_volume,
            "krylov": reports[-1].krylov,
            "remeshes": sum(report.remeshed for report in reports),
            "step": float(np.median([report.seconds for report in reports[2:]])),
            "total": sum(report.seconds for report in reports),
            "GB": peak * 1024 / 1e9,
        }
        print(json.dumps(result))


def measure(case: str, steps: int, *overrides: str, ranks: int = 1) -> dict[str, Any]:
    """The median step, the whole run with its set-up, and the peak memory of all ranks."""
    with tempfile.TemporaryDirectory() as folder:
        fields = str(Path(folder, "fields.npy"))
        command = [sys.executable, __file__, "--work", fields, case, str(steps), *overrides]
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        line = subprocess.check_output(launcher + command, text=True).splitlines()[-1]
        print(f"{case} {' '.join(overrides)} on {ranks}: {line}", flush=True)
        return json.loads(line) | {"fields": np.load(fields)}


def full() -> None:
    measure("glss_cassini_3d", 20)


def growth() -> None:
    finer = ["domain.cells=[407, 407]"]
    wider = [*finer, "domain.lower=[-3.18, -3.18]", "domain.upper=[3.18, 3.18]"]
    wider += ["initial.radii=[0.477]"]
    for preset, steps, larger in [("auto", 40, [wider, finer]), ("balanced", 6, [finer])]:
        small = measure("hknz_single", steps, f"solver.preset={preset}")
        for overrides in larger:
            large = measure("hknz_single", steps, f"solver.preset={preset}", *overrides)
            ratios = (f"{key} {large[key] / small[key]:.1f}x" for key in ("nodes", "step", "GB"))
            print("  " + ", ".join(ratios), flush=True)


def compare_ranks(case: str, steps: int, *overrides: str) -> dict[str, Any]:
    """Returns the figures of one rank."""
    measure(case, 2, *overrides)  # compile the kernels
    one, two = (measure(case, steps, *overrides, ranks=count) for count in (1, 2))
    same = one["fields"].shape == two["fields"].shape and not one["remeshes"]
    fields = f", the fields by {np.abs(one['fields'] - two['fields']).max():.1e}" if same else ""
    print(
        f"  a step is {one['step'] / two['step']:.2f}x as fast, the whole run "
        f"{one['total'] / two['total']:.2f}x; "
        f"the volumes differ by {abs(two['volume'] / one['volume'] - 1):.1e}{fields}"
    )
    return one


def ranks_hknz() -> None:
    alone = compare_ranks("hknz_two_3d", 100)
    with ThreadPoolExecutor(2) as pool:
        both = list(pool.map(lambda _: measure("hknz_two_3d", 100)["total"], range(2)))
    print(f"  two separate runs at once gain {2 * alone['total'] / np.mean(both):.2f}x")


def ranks_glss() -> None:
    octant = "domain.lower=[0, 0, 0]", "domain.cells=[7, 7, 7]", 'domain.symmetry=["x", "y", "z"]'
    compare_ranks("glss_cassini_3d", 100, *octant, "time.end=0.1", "accuracy=standard")


if __name__ == "__main__":
    arguments, sys.argv[1:] = sys.argv[1:], []
    if arguments[:1] == ["--work"]:
        work(arguments[1], arguments[2], int(arguments[3]), arguments[4:])
    else:
        parts = {part.__name__: part for part in (full, growth, ranks_hknz, ranks_glss)}
        for name in arguments or parts:
            parts[name]()

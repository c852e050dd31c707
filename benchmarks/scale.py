"""How time and memory grow with the mesh.

python benchmarks/scale.py [full] [growth]
"""

import json
import resource
import subprocess
import sys

import numpy as np


def work(case: str, steps: int, overrides: list[str]) -> None:
    from tumor_firedrake import build, load_case

    simulation = build(load_case(case, overrides))
    reports = [simulation.report, *simulation.run(steps=steps)]
    result = {
        "nodes": reports[-1].nodes,
        "krylov": reports[-1].krylov,
        "remeshes": sum(report.remeshed for report in reports),
        "step": float(np.median([report.seconds for report in reports[2:]])),
        "total": sum(report.seconds for report in reports),
        "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
    }
    print(json.dumps(result))


def measure(case: str, steps: int, *overrides: str) -> dict[str, float]:
    """The median step, the whole run with its set-up, and the peak memory."""
    command = [sys.executable, __file__, "--work", case, str(steps), *overrides]
    line = subprocess.check_output(command, text=True).splitlines()[-1]
    print(f"{case} {' '.join(overrides)}: {line}", flush=True)
    return json.loads(line)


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


if __name__ == "__main__":
    arguments = sys.argv[1:]
    del sys.argv[1:]
    if arguments[:1] == ["--work"]:
        work(arguments[1], int(arguments[2]), arguments[3:])
    else:
        parts = {part.__name__: part for part in (full, growth)}
        for name in arguments or parts:
            parts[name]()

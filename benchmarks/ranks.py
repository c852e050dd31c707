"""How the memory and the time of an adaptive 3D run fall with the number of ranks.

python benchmarks/ranks.py [memory] [weak] [speed]

The run is an octant of a growing ball under GLSS, with remeshes, snapshots, a checkpoint and
final.npz. Memory is the peak of the busiest rank, less that of a tiny run in the same process.
The run for the memory has three steps, and remeshes before each but the first. Its steps are ten
times as long as those for the speed, so that GMRES fills its basis.
Ranks may be oversubscribed for that, but `speed` needs two idle cores.
"""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

# By cells along an axis of the coarse box: about 300,000 nodes, and four times as many.
USUAL = 11
LARGE = 22


def peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def work(folder: str, cells: int, steps: int) -> None:
    from mpi4py import MPI

    from tumor_firedrake import load_case, run_case
    from tumor_firedrake.output.history import read_history

    def run(name: str, cells: int, levels: int, steps: int) -> list:
        """The interface moves by a twentieth of a fine cell in each step."""
        size = 1 / cells / 2**levels
        is_brief = steps < 20
        proliferation = 0.5 if is_brief else 5.0
        keys = {
            "domain.lower": [0, 0, 0],
            "domain.upper": [1, 1, 1],
            "domain.cells": [cells] * 3,
            "domain.symmetry": ["x", "y", "z"],
            "initial": '{shape="balls", centers=[[0, 0, 0]], radii=[0.6]}',
            "parameters.epsilon": 1.05 * size,
            "parameters.proliferation": proliferation,
            "parameters.chemotaxis": 0,
            "refinement.levels": levels,
            "refinement.padding": 2,
            "refinement.every_step": is_brief,
            "time.scheme": "second_order",
            "time.step": size / (4 * proliferation),
            "time.end": 1.0,
            "output.every": max(steps // 2, 1),
        }
        text = {key: x if isinstance(x, str) else json.dumps(x) for key, x in keys.items()}
        case = load_case("glss_cassini_3d", [f"{key}={x}" for key, x in text.items()])
        run_case(case, f"{folder}/{name}", steps=steps, plot=False)
        return read_history(Path(folder, name, "history.csv"))

    comm = MPI.COMM_WORLD
    run("tiny", 4, 1, min(steps, 20))
    base = peak()
    start = perf_counter()
    rows = run("run", cells, 4, steps)
    seconds = perf_counter() - start
    memory = max(comm.allgather(peak() - base))
    remeshing = [row.seconds for row in rows if row.remeshed]
    plain = sorted(row.seconds for row in rows[2:] if not row.remeshed)
    result = {
        "nodes": max(row.nodes for row in rows),
        "MB": round(memory),
        "seconds": round(seconds, 1),
        "start": round(rows[0].seconds + rows[1].seconds, 1),
        "step": round(plain[len(plain) // 2], 2) if plain else None,
        "krylov": sum(row.krylov for row in rows),
        "remeshes": len(remeshing),
        "step with a remesh": round(sum(remeshing) / max(len(remeshing), 1), 1),
        "volume": rows[-1].tumor_volume,
    }
    if comm.rank == 0:
        print(json.dumps(result))


def measure(ranks: int, cells: int, steps: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        command = [sys.executable, __file__, "--work", folder, str(cells), str(steps)]
        line = subprocess.check_output(launcher + command, text=True).splitlines()[-1]
    print(f"{ranks} ranks: {line}", flush=True)
    return json.loads(line)


def memory() -> None:
    one, eight = (measure(ranks, USUAL, 3)["MB"] for ranks in (1, 8))
    print(f"  the busiest of 8 ranks needs {eight / one:.3f} of one rank's memory")


def weak() -> None:
    two = measure(2, USUAL, 3)
    eight = measure(8, LARGE, 3)
    print(
        f"  {eight['nodes'] / two['nodes']:.2f} times the nodes on 4 times the ranks need "
        f"{eight['MB'] / two['MB']:.2f} times the memory on each"
    )


def speed() -> None:
    one, two = (measure(ranks, USUAL, 100)["seconds"] for ranks in (1, 2))
    print(f"  two ranks are {one / two:.2f} times as fast as one")


if __name__ == "__main__":
    arguments = sys.argv[1:]
    del sys.argv[1:]
    if arguments[:1] == ["--work"]:
        work(arguments[1], int(arguments[2]), int(arguments[3]))
    else:
        parts = {part.__name__: part for part in (memory, weak, speed)}
        for name in arguments or parts:
            parts[name]()

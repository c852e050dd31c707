"""Error against wall time for fixed and adaptive steps, and the observed orders.

    python benchmarks/work_precision.py OUT [orders] [CASE ...]

The error is ‖u − u*‖ / ‖u* − u₀‖ in L² at the end time, where u* comes from a run with a much
tighter tolerance. Results collect in OUT, and the figure shows all that are there.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.tri import LinearTriInterpolator, Triangulation

ARGUMENTS, sys.argv[1:] = sys.argv[1:], []  # before PETSc reads them

import tumor_firedrake as tf  # noqa: E402
from tumor_firedrake.studies.files import COLOURS, figure  # noqa: E402
from tumor_firedrake.support.data import Array, Snapshot  # noqa: E402

QUADRANT = ["domain.lower=[0, 0]", "domain.cells=[32, 32]", 'domain.symmetry=["x", "y"]']
# The case's overrides, the reference, and for each scheme its steps or tolerances.
CASES: dict[str, tuple[list[str], tuple[str, float], dict[str, list[float]]]] = {
    "glss_cassini": (
        [*QUADRANT, "time.end=1"],
        ("fourth_order", 1e-5),
        {
            "paper": [1e-3, 3e-4, 1e-4],
            "second_order": [1e-1, 3e-2, 1e-2, 3e-3, 1e-3],
            "fourth_order": [1e-2, 1e-3, 1e-4],
        },
    ),
    "glss_obstacle": (
        [*QUADRANT, "time.end=0.1"],
        ("second_order", 1e-5),
        {"paper": [1e-4, 1e-5], "second_order": [3e-2, 1e-2, 3e-3, 1e-3, 1e-4]},
    ),
    "hknz_three": (
        [],
        ("fourth_order", 1e-7),
        {"paper": [8e-5, 1e-5], "second_order": [1e-3], "fourth_order": [1e-3, 1e-4, 1e-5, 3e-6]},
    ),
}


def run(name: str, scheme: str, value: float) -> tuple[Snapshot, Snapshot, float]:
    control = ["time.step=1e-6", f"time.tolerance={value}"]
    if scheme == "paper":
        control = [f"time.step={value}"]
    case = tf.load_case(name, [*CASES[name][0], f"time.scheme={scheme}", *control])
    tf.build(case).run(steps=1)  # compile the kernels
    start = time.perf_counter()
    simulation = tf.build(case)
    first = simulation.snapshot()
    simulation.run()
    return first, simulation.snapshot(), time.perf_counter() - start


def distance(snapshot: Snapshot, reference: Snapshot) -> float:
    interpolate = LinearTriInterpolator(
        Triangulation(*snapshot.points.T, snapshot.cells), snapshot.u
    )
    difference = interpolate(*reference.points.T).filled(reference.u) - reference.u
    corners = reference.points[reference.cells]
    areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    return float(np.sqrt(areas @ (difference[reference.cells] ** 2).mean(axis=1)))


def sweep(name: str) -> list[dict[str, Any]]:
    first, reference, _ = run(name, *CASES[name][1])
    rows: list[dict[str, Any]] = []
    for scheme, values in CASES[name][2].items():
        for value in values:
            _, last, seconds = run(name, scheme, value)
            error = distance(last, reference) / distance(first, reference)
            row = {"scheme": scheme, "value": value, "steps": last.step}
            rows.append(row | {"error": error, "seconds": seconds})
            print(name, rows[-1], flush=True)
    for fixed in (row for row in rows if row["scheme"] == "paper"):
        rivals = [r for r in rows if r["scheme"] != "paper" and r["error"] <= fixed["error"]]
        if best := min(rivals, key=lambda row: row["seconds"], default=None):
            ratio = fixed["seconds"] / best["seconds"]
            print(f"  τ = {fixed['value']:g}: {best['scheme']} {best['value']:g}, {ratio:.1f}x")
    return rows


def orders() -> None:
    """Halve a fixed step, from an ellipse whose profile has had time to settle."""

    def simulation(model: Any, initial: Any, steps: int, end: float) -> Any:
        stepping = tf.TimeStepping(step=end / steps, end=end, scheme="second_order")
        result = tf.Simulation(model, tf.Box([-1, -1], [1, 1], [40, 40]), initial, stepping)
        result.run()
        return result

    def change(a: Array, b: Array) -> float:
        return float(np.sqrt(np.mean((a - b) ** 2)))

    for potential in ("smooth", "obstacle"):
        model = tf.GLSS(potential=potential, epsilon=0.08, proliferation=2.0)
        settled = simulation(model, tf.Cassini(a=0.4, b=0.55), 50, 0.05).u
        ends = [simulation(model, settled, n, 0.05).snapshot() for n in (25, 50, 100, 200, 400)]
        for field in ("u", "sigma"):
            values = [getattr(end, field) for end in ends]
            changes = [change(a, b) for a, b in zip(values, values[1:], strict=False)]
            print(potential, field, "orders", np.round(-np.diff(np.log2(changes)), 2), flush=True)


def draw(out: Path) -> None:
    files = sorted(out.glob("*.json"))
    with figure(out / "work_precision", 1, len(files), "Error against wall time") as (whole, axes):
        for path, ax in zip(files, axes, strict=True):
            rows = json.loads(path.read_text())
            for scheme, colour in zip(
                ("paper", "second_order", "fourth_order"), COLOURS, strict=False
            ):
                chosen = [(r["seconds"], r["error"]) for r in rows if r["scheme"] == scheme]
                label = f"{scheme}, {'fixed' if scheme == 'paper' else 'adaptive'} steps"
                ax.loglog(*np.reshape(chosen, (-1, 2)).T, "o-", ms=4, color=colour, label=label)
            ax.set(title=path.stem, xlabel="seconds", ylabel="relative error", xlim=(1, 1000))
            ax.grid()
        whole.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


if __name__ == "__main__":
    if not ARGUMENTS:
        sys.exit(__doc__)
    folder = Path(ARGUMENTS[0])
    folder.mkdir(parents=True, exist_ok=True)
    for part in ARGUMENTS[1:] or ["orders", *CASES]:
        if part == "orders":
            orders()
        else:
            (folder / f"{part}.json").write_text(json.dumps(sweep(part)))
            draw(folder)

"""GLSS with apoptosis, fitted to one size of melanoma spheroids and tried on two others.

    python benchmarks/spheroids.py DATA OUT

DATA is Data/AllConfocalData.csv of https://github.com/ap-browning/Spheroids, published under
CC BY 4.0 with Browning and others, eLife 10:e73020 (2021). Its cell line WM983b is used. A table
with the columns seeded_cells, day and radius_um will do too. Lengths are in µm and times in days.
"""

import argparse
import csv
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from revolved import Spherical
from scipy.optimize import least_squares
from ufl import tanh

from tumor_firedrake import Box, Simulation, TimeStepping
from tumor_firedrake.accuracy.outlines import outline

LAYOUTS = (("InitialCondition", "Day", "R"), ("seeded_cells", "day", "radius_um"))
FITTED = 5000
SEEDED = (2500, 5000, 10000)
NAMES = ("proliferation", "apoptosis", "consumption")
START = (1.0, 0.6, 2e-4)
# The medium is stirred, so its diffusivity is far above the spheroid's. The mobility is so high
# that the spheroid stays compact.
FIXED = {"epsilon": 4.0, "surface_tension": 4.0, "mobility": 1e6, "diffusivity": 100.0}
OUTER = 500.0
CELLS = 250
STEP = 0.05


def read_radii(path: Path) -> np.ndarray:
    """A row for each spheroid: the cells seeded, the day, and the radius."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        table = csv.DictReader(file)
        rows = [row for row in table if row.get("CellLine", "983b") == "983b"]
        header = set(table.fieldnames or ())
    for columns in LAYOUTS:
        if header.issuperset(columns):
            data = np.array([[float(row[name]) for name in columns] for row in rows]).reshape(-1, 3)
            if missing := set(SEEDED) - set(data[:, 0]):
                raise ValueError(f"it has no spheroid seeded with {min(missing)} cells")
            return data
    raise ValueError(f"it needs the columns {' or '.join(map(', '.join, LAYOUTS))}")


def measured(data: np.ndarray, seeded: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The days, and the radii's mean and standard deviation on each."""
    _, days, radii = data[data[:, 0] == seeded].T
    groups = [radii[days == day] for day in np.unique(days)]
    return np.unique(days), *np.array([(group.mean(), group.std(ddof=1)) for group in groups]).T


def radii(values: np.ndarray, first: float, days: np.ndarray) -> np.ndarray:
    """The model's radius on each day, from the radius `first`, with those values of `NAMES`."""
    model = Spherical(
        **dict(zip(NAMES, values, strict=True)), **FIXED, chemotaxis=0, active_transport=0
    )
    simulation = Simulation(
        model,
        Box([0, 0], [OUTER / CELLS, OUTER], [1, CELLS]),
        lambda x: tanh((first - x[1]) / (2**0.5 * model.epsilon)),
        TimeStepping(step=STEP, end=days[-1] - days[0], scheme="second_order"),
        supply=[4],
    )
    found = []
    for day in days:
        simulation.run(until=day - days[0])
        found.append(outline(simulation.snapshot())[:, 1].max())
    return np.array(found)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    try:
        data = read_radii(arguments.data)
    except (OSError, TypeError, ValueError) as error:
        parser.error(f"cannot read {arguments.data}: {error}")
    out = arguments.out
    days, means, _ = measured(data, FITTED)

    def residuals(x: np.ndarray) -> np.ndarray:
        return radii(np.exp(x - 0.1) * START, means[0], days) - means

    # The first step of the search is as long as its start, so that is kept short.
    values = (
        np.exp(least_squares(residuals, np.full(3, 0.1), diff_step=1e-2, ftol=1e-2).x - 0.1) * START
    )
    print(", ".join(f"{name} = {x:.3g}" for name, x in zip(NAMES, values, strict=True)))
    figure = Figure(figsize=(8, 2.9), layout="constrained")
    for seeded, ax in zip(SEEDED, figure.subplots(1, 3, sharey=True), strict=True):
        days, means, spread = measured(data, seeded)
        found = radii(values, means[0], days)
        errors = (found - means)[1:]
        print(
            f"{seeded} cells: error {np.sqrt(np.mean(errors**2)):.1f} µm, at most "
            f"{abs(errors).max():.1f}; spread {np.sqrt(np.mean(spread[1:] ** 2)):.1f} µm; "
            f"{(abs(errors) <= spread[1:]).sum()} of {len(errors)} days within it"
        )
        ax.errorbar(days, means, spread, fmt="o", color="#2f4257", ms=3)
        ax.plot(days, found, color="#b5293a")
        ax.set(
            xlabel="day", title=f"{seeded:,} cells, {'fitted' if seeded == FITTED else 'predicted'}"
        )
    figure.axes[0].set_ylabel("radius (µm)")
    figure.supxlabel("Data: Browning and others, eLife 10:e73020 (2021), CC BY 4.0", size=8)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "spheroids.png", dpi=100)


if __name__ == "__main__":
    main()

"""GLSS with apoptosis, fitted to one size of melanoma spheroids and tried on two others.

    python benchmarks/spheroids.py OUT

The radii are those of Browning and others, eLife 10:e73020 (2021), under CC BY 4.0; see
data/README.md. Lengths are in µm and times in days.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from revolved import Spherical
from scipy.optimize import least_squares
from ufl import tanh

from tumor_firedrake import Box, Simulation, TimeStepping
from tumor_firedrake.accuracy.outlines import outline

DATA = np.loadtxt(Path(__file__).parent / "data" / "wm983b.csv", delimiter=",", skiprows=1)
FITTED, SEEDED = 5000, (2500, 5000, 10000)
NAMES, START = ("proliferation", "apoptosis", "consumption"), (1.0, 0.6, 2e-4)
# The medium is stirred, so its diffusivity is far above the spheroid's. The mobility is so high
# that the spheroid stays compact.
FIXED = {"epsilon": 4.0, "surface_tension": 4.0, "mobility": 1e6, "diffusivity": 100.0}
OUTER, CELLS, STEP = 500.0, 250, 0.05


def measured(seeded: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The days, and the radii's mean and standard deviation on each."""
    _, days, radii = DATA[DATA[:, 0] == seeded].T
    groups = [radii[days == day] for day in np.unique(days)]
    return np.unique(days), *np.array([(group.mean(), group.std(ddof=1)) for group in groups]).T


def radii(values: np.ndarray, first: float, days: np.ndarray) -> np.ndarray:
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
    out, (days, means, _) = Path(sys.argv[1]), measured(FITTED)

    def misses(x: np.ndarray) -> np.ndarray:
        return radii(np.exp(x - 0.1) * START, means[0], days) - means

    # The first step of the search is as long as its start, so that is kept short.
    values = (
        np.exp(least_squares(misses, np.full(3, 0.1), diff_step=1e-2, ftol=1e-2).x - 0.1) * START
    )
    print(", ".join(f"{name} = {x:.3g}" for name, x in zip(NAMES, values, strict=True)))
    figure = Figure(figsize=(8, 2.9), layout="constrained")
    for seeded, ax in zip(SEEDED, figure.subplots(1, 3, sharey=True), strict=True):
        days, means, spread = measured(seeded)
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

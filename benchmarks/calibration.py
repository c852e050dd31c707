"""Measure calibration: Taylor rates, a gradient's cost and memory, and recovery of P and χ.

    python benchmarks/calibration.py [taylor] [cost] [taped] [memory] [clean] [noisy]
    mpiexec -n 2 python benchmarks/calibration.py taylor

All data are synthetic. Times are processor seconds with the kernels already compiled.
"""

import argparse
import logging
import resource
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from time import process_time

import firedrake as fd
import firedrake.adjoint  # noqa: F401
import numpy as np
import pyadjoint
from mpi4py import MPI
from scipy.ndimage import gaussian_filter

from tumor_firedrake import (
    GLSS,
    Balls,
    Box,
    Cassini,
    Refinement,
    Simulation,
    TimeStepping,
    calibrate,
    load_case,
)
from tumor_firedrake.case import Case
from tumor_firedrake.imaging import sample
from tumor_firedrake.inference.calibration.objective import Objective
from tumor_firedrake.inference.calibration.request import fittable
from tumor_firedrake.runner import build
from tumor_firedrake.shapes import Field, Mask
from tumor_firedrake.support.data import Snapshot

COMM = MPI.COMM_WORLD
TRUTH = {"proliferation": 1.5, "chemotaxis": 5.0}
SIDE = 3.0
DATES = (0.15, 0.3)
OUTLINES = Balls([(0, 0)], [1.3]), Balls([(0.1, 0)], [1.5])


def say(text: str) -> None:
    """Print on rank 0."""
    if COMM.rank == 0:
        print(text, flush=True)


def changed(case: Case, **parameters: float) -> Case:
    """The case with other parameters."""
    return replace(case, parameters=replace(case.parameters, **parameters))


def quadrant(model: str, cells: int, step: float, scheme: str = "paper") -> Case:
    """A quarter of a Cassini oval, on a uniform mesh."""
    case = replace(
        load_case("glss_cassini" if model == "glss" else "hknz_single"),
        domain=Box((0, 0), (SIDE, SIDE), (cells, cells), symmetry=("x", "y")),
        refinement=None,
        initial=Cassini(1.0, 1.15),
        time=TimeStepping(step=step, end=1.0, scheme=scheme),
    )
    if model == "hknz":
        return changed(case, epsilon=0.1, regularization=0.04)
    return changed(case, epsilon=0.1, surface_tension=0.5, apoptosis=0.1, diffusivity=1.5, **TRUTH)


def in_play(case: Case) -> list[str]:
    """The parameters that are not 0, but for the vessels' nutrient where there are no vessels."""
    idle = ["boundary_nutrient"] if case.model == "hknz" else []
    return [name for name, value in fittable(case).items() if value and name not in idle]


def objective_of(case: Case, steps: float, names: Sequence[str]) -> tuple[Objective, np.ndarray]:
    """The misfit of two outlines, seen after half and all of so many steps; and its start."""
    times = np.array([0.5, 1]) * steps * case.time.step
    objective = Objective(case, dict(zip(times, OUTLINES, strict=True)), names, COMM)
    return objective, np.array([getattr(case.parameters, name) for name in names])


def taylor() -> None:
    """The Taylor test: with a right gradient, |Φ(θ + h) − Φ(θ) − h Φ′(θ)| falls as h²."""
    say(f"Least Taylor rate over h = 1e-2 to 1.25e-3 of the value, on {COMM.size} rank(s)")
    for model, scheme in [("glss", "paper"), ("glss", "second_order"), ("hknz", "paper")]:
        case = quadrant(model, 20, 0.01 if model == "glss" else 2e-3, scheme)
        objective, built_at = objective_of(case, 4.6, in_play(case))
        objective.value_and_gradient(built_at)
        values = built_at * np.resize([1.3, 0.8], len(built_at))
        value, gradient = objective.value_and_gradient(values)
        rates = {}
        for name, direction in zip(objective.names, np.diag(values), strict=True):
            changes = np.outer(1e-2 / 2 ** np.arange(4), direction)
            rest = [abs(objective.value(values + d) - value - gradient @ d) for d in changes]
            rates[name] = -np.diff(np.log2(rest)).max()
        say(f"  {model}, {scheme}: " + ", ".join(f"{n} {r:.3f}" for n, r in rates.items()))


def seconds(function: Callable[..., object], *arguments: object) -> float:
    """The processor time of one call."""
    started = process_time()
    function(*arguments)
    return process_time() - started


def cost() -> None:
    """A gradient's time, in replays and in plain runs."""
    say("Seconds for the misfit alone, for it with its gradient, and for an `auto` Simulation")
    sizes = [("glss", 20, 100), ("glss", 44, 30), ("glss", 44, 150), ("hknz", 44, 150)]
    for model, cells, steps in sizes:
        case = quadrant(model, cells, (0.3 if model == "glss" else 0.03) / steps)
        objective, values = objective_of(case, 2, in_play(case))
        objective.value_and_gradient(values)
        build(case).run(steps=2)
        objective, values = objective_of(case, steps, in_play(case))
        forward = seconds(objective.value, values)
        gradient = seconds(objective.value_and_gradient, values)
        auto = seconds(build(case).run, objective.run.time)
        say(
            f"  {model}, {len(values)} parameters, {(cells + 1) ** 2} nodes, {steps} steps: "
            f"{forward:.2f}, {gradient:.2f}, {auto:.2f}; "
            f"{gradient / forward:.2f} forward runs, {gradient / auto:.1f} `auto` runs"
        )


def taped() -> None:
    """The same on pyadjoint's tape, with adaptive meshes."""
    say("A run on pyadjoint's tape and its gradient in a field P(x), in untaped `auto` runs")
    for mesh, levels in [(fd.UnitSquareMesh(8, 8), 4), (fd.UnitCubeMesh(5, 5, 5), 2)]:
        rate = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(3.0)
        ball = Balls([[0] * mesh.geometric_dimension], [0.5])
        model = GLSS(epsilon=0.25 / 2**levels)

        def run(model: GLSS, end: float, mesh=mesh, ball=ball, levels=levels) -> Simulation:
            time = TimeStepping(step=4e-3, end=end, scheme="second_order")
            simulation = Simulation(model, mesh, ball, time, refinement=Refinement(levels=levels))
            simulation.run()
            return simulation

        def gradient(end: float, model=model, rate=rate, run=run) -> None:
            with pyadjoint.set_working_tape(), pyadjoint.stop_annotating():
                pyadjoint.continue_annotation()
                J = fd.assemble(run(replace(model, proliferation=rate), end).u ** 3 * fd.dx)
                pyadjoint.ReducedFunctional(J, pyadjoint.Control(rate)).derivative()

        plain = replace(model, proliferation=3.0)
        gradient(8e-3)  # These two compile the kernels.
        run(plain, 8e-3)
        ratio = seconds(gradient, 0.2) / seconds(run, plain, 0.2)
        say(f"  {mesh.geometric_dimension}D, adaptive mesh, 50 steps: {ratio:.1f}")


def memory() -> None:
    """The peak memory of a gradient, for two lengths of the run."""
    say("Peak resident memory after a gradient on 2025 nodes")
    objective, values = objective_of(quadrant("glss", 44, 0.000375), 800, list(TRUTH))
    operations = objective.run.operations
    first = len(operations) - objective.run.steps
    for steps in (400, 800):  # on one mesh with one set of solvers, so that only the length differs
        objective.run.operations = operations[: first + steps]
        objective.value_and_gradient(values)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        say(f"  {steps} steps: {peak:.0f} MB")


def snapshots(case: Case) -> list[Snapshot]:
    """The case's fields at `DATES`, to be taken as observations."""
    simulation = build(case)
    found = []
    for date in DATES:
        simulation.run(date)
        found.append(simulation.snapshot())
    return found


def recover(label: str, case: Case, observed: list, factors: Sequence[float]) -> None:
    """Fit from the true values times `factors`, and print how far off the fit ends."""
    start = {name: TRUTH[name] * f for name, f in zip(TRUTH, factors, strict=True)}
    with tempfile.TemporaryDirectory() as folder:
        dated = dict(zip(DATES, observed, strict=True))
        fit = calibrate(changed(case, **start), dated, list(TRUTH), Path(folder))
    errors = [
        f"{name} {fit.parameters[name] / true - 1:+.4%} (spread {fit.spread[name]:.2g})"
        for name, true in TRUTH.items()
    ]
    say(
        f"  {label}, from {factors[0]:.2g} P and {factors[1]:.2g} χ: {', '.join(errors)}; "
        f"{fit.evaluations} gradients; Dice {min(fit.dice.values()):.3f} {' '.join(fit.warnings)}"
    )


def clean() -> None:
    """Recovery from fields that the fit's own mesh can match exactly."""
    say("Errors from clean fields that an `auto` Simulation made on the fit's mesh (961 nodes)")
    case = quadrant("glss", 30, 0.025)
    fields = [Field(s.u.reshape(31, 31), *case.bounds) for s in snapshots(case)]
    for factors in [(3, 1 / 3), (1 / 3, 2)]:
        recover("fields", case, fields, factors)


def noisy() -> None:
    """Recovery from masks of a finer run, with and without noise in their outlines."""
    say("Errors from masks of 96² pixels made on 8281 nodes, fitted on 2116")
    case = quadrant("glss", 45, 0.025)
    pixel = SIDE / 96
    affine = np.array([[pixel, 0, pixel / 2], [0, pixel, pixel / 2], [0, 0, 1]])
    image = Mask(np.eye(96), affine)
    truths = [
        Mask(sample(s.points, s.cells, s.u, image) > 0, affine, case.bounds)
        for s in snapshots(quadrant("glss", 90, 0.025))
    ]
    recover("no noise", case, truths, (2, 0.5))
    for seed in range(3):
        random = np.random.default_rng(seed)
        masks = []
        for truth in truths:
            # The outline moves by one pixel (root mean square), alike over a few pixels.
            noise = gaussian_filter(random.normal(size=(96, 96)), 2.0)
            distance = truth.distance(truth.points()).reshape(96, 96)
            masks.append(Mask(distance + pixel * noise / noise.std() > 0, affine, case.bounds))
        recover(f"seed {seed}", case, masks, (2, 0.5))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (memory, taylor, cost, taped, clean, noisy)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    logging.basicConfig(level=logging.ERROR)
    for name in parts:  # memory comes first, since a peak cannot be reset
        if name in chosen:
            parts[name]()

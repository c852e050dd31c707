"""The taped run is the simulation's, and its gradient is right."""

import gc
import weakref
from dataclasses import asdict, replace

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from marks import slow
from mpi4py import MPI
from small import MODELS, STEPS, distance

from tumor_firedrake import Balls, Box, Refinement, TimeStepping, load_case
from tumor_firedrake.adjoint.replay import checkpoints_for
from tumor_firedrake.inference.band import fixed_band
from tumor_firedrake.inference.calibration.objective import Objective
from tumor_firedrake.inference.calibration.request import fittable
from tumor_firedrake.meshing.box import box_grid
from tumor_firedrake.runner import build
from tumor_firedrake.shapes import Field
from tumor_firedrake.stepping.operations import TimeStep

BOX = Box([0.0, -0.9], [1.0, 1.0], [7, 12], symmetry=["x"])
SCHEMES = [("smooth", "paper"), ("smooth", "second_order"), ("hknz", "paper")]


def small_case(name, scheme="paper", **changes):
    case = load_case("hknz_single" if name == "hknz" else "glss_cassini")
    values = {key: getattr(MODELS[name], key) for key in asdict(case.parameters)}
    if name == "hknz":  # so that these bend the misfit by more than the solves' errors
        values |= {"alpha2": 2500.0, "regularization": 0.2}
    settings = {
        "parameters": replace(case.parameters, **values),
        "domain": BOX,
        "refinement": None,
        "initial": Balls([[0.1, -0.05]], [0.45]),
        "nutrient": 0.9,
        "time": TimeStepping(step=5 * STEPS[name], end=1.0, scheme=scheme),
        "preset": "direct",
    }
    return replace(case, **settings | changes)


def objective_of(case, steps=(1.1, 3.5), names=None, comm=MPI.COMM_WORLD):
    """An outline and a field, seen between multiples of the step."""
    shapes = Balls([[0, 0]], [0.5]), Field(np.array([[0.8, -0.2], [-1.0, -0.7]]), *case.bounds)
    observed = {n * case.time.step: shape for n, shape in zip(steps, shapes, strict=True)}
    # HKNZ's nutrient hardly bends the misfit in so short a run; a test of its own has its terms.
    apart = ("diffusivity", "boundary_nutrient") if case.model == "hknz" else ()
    names = names or [name for name, x in fittable(case).items() if x and name not in apart]
    objective = Objective(case, observed, names, comm)
    return objective, np.array([getattr(case.parameters, name) for name in objective.names])


def assert_same_run(case):
    objective, values = objective_of(case)
    simulation, snapshots = build(case), objective.predictions(values)[0]
    assert [s.time for s in snapshots] == [1.1 * case.time.step, 3.5 * case.time.step]
    for snapshot in snapshots:
        simulation.run(snapshot.time)
        assert snapshot.step == simulation.steps
        assert distance(snapshot, simulation.snapshot()) < 1e-7


def taylor_rate(objective, values, value, gradient, direction):
    changes = np.outer([4e-3, 2e-3, 1e-3], direction)
    rest = [abs(objective.value(values + d) - value - gradient @ d) for d in changes]
    return -np.diff(np.log2(rest)).max()


@pytest.mark.parametrize(("name", "scheme"), SCHEMES)
def test_the_run_is_the_simulations(name, scheme):
    assert_same_run(small_case(name, scheme))


def test_the_run_is_the_simulations_with_supply_tags_and_adaptive_steps():
    time = TimeStepping(step=2e-3, end=1.0, scheme="second_order", tolerance=3e-3)
    assert_same_run(small_case("smooth", domain=box_grid(BOX), supply=(4,), time=time))


@pytest.mark.parametrize("preset", [slow("direct"), "auto"])
@pytest.mark.parametrize(("name", "scheme"), SCHEMES)
def test_taylor_rates_away_from_the_first_values(name, scheme, preset):
    objective, first = objective_of(small_case(name, scheme, preset=preset))
    objective.value_and_gradient(first)
    values = first * np.resize([1.3, 0.8], len(first))
    value, gradient = objective.value_and_gradient(values)
    assert value == pytest.approx(
        objective.value(values), rel=1e-12 if preset == "direct" else 1e-9
    )
    for parameter, direction in zip(objective.names, np.diag(values), strict=True):
        assert taylor_rate(objective, values, value, gradient, direction) > 1.95, parameter


@pytest.mark.slow
@pytest.mark.parametrize("name", ["smooth", "hknz"])
def test_slopes_in_the_terms_that_are_off_by_default(name):
    case, values = small_case(name), {"vascular_supply": 9.0, "consumption": 4.0}
    values |= (
        {"cutoff": 0.3, "boundary_nutrient": 1.3, "diffusivity": 0.7} if name == "hknz" else {}
    )
    case = replace(case, parameters=replace(case.parameters, **values))
    objective, first = objective_of(case, names=list(values))
    slopes = [
        objective.value(first + d) - objective.value(first - d) for d in np.diag(1e-4 * first)
    ]
    assert objective.value_and_gradient(first)[1] == pytest.approx(
        slopes / (2e-4 * first), rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_two_ranks_have_the_gradient_of_one():
    for name, scheme in SCHEMES[1:]:
        case = small_case(name, scheme)
        objective, first = objective_of(case)
        values = first * np.resize([1.3, 0.8], len(first))
        alone = objective_of(case, comm=MPI.COMM_SELF)[0].value_and_gradient(values)
        value, gradient = objective.value_and_gradient(values)
        np.testing.assert_allclose([value, *gradient], [alone[0], *alone[1]], rtol=1e-6)


def test_checkpoints_bound_the_states_and_the_solves_and_keep_the_gradient(monkeypatch):
    case = small_case("smooth", "second_order")
    objective, values = objective_of(case, steps=(4, 9), names=["proliferation"])
    expected = objective.value_and_gradient(values)

    alive, counts, advance = weakref.WeakSet(), [], TimeStep.apply

    def counting(self, history, values):
        alive.add(history := advance(self, history, values))
        counts.append(len(alive))
        return history

    monkeypatch.setattr(TimeStep, "apply", counting)
    objective.run.checkpoints = 4
    value, gradient = objective.value_and_gradient(values)
    assert (value, *gradient) == pytest.approx((expected[0], *expected[1]), rel=1e-9)
    assert 9 < len(counts) <= 2 * 9
    assert max(counts) <= 4 + 1
    assert [checkpoints_for(steps) for steps in (10, 500, 20_000)] == [32, 32, 200]


def test_a_gradient_leaves_no_functions_behind():
    def functions():
        return sum(type(thing) is fd.Function for thing in gc.get_objects())

    objective, values = objective_of(small_case("smooth"), steps=(4, 10))
    objective.value_and_gradient(values)
    gc.collect()
    before = functions()
    objective.value_and_gradient(values)
    assert functions() == before


@pytest.mark.parametrize("recording", [False, True])
def test_the_callers_tape_is_left_alone(recording):
    objective, values = objective_of(small_case("hknz"), steps=(1, 2))
    with pyadjoint.set_working_tape() as tape, pyadjoint.stop_annotating():
        if recording:
            pyadjoint.continue_annotation()
        objective.value_and_gradient(values)
        assert pyadjoint.annotate_tape() == recording
        assert pyadjoint.get_working_tape() is tape
        assert len(tape.get_blocks()) == 0


def test_the_mesh_is_fine_between_the_interfaces_and_coarse_elsewhere():
    case = small_case(
        "smooth",
        domain=Box([0, 0], [6, 6], [12, 12]),
        refinement=Refinement(levels=2, padding=1),
        initial=Balls([[0, 0]], [2.0]),
    )
    band = fixed_band(case, [Balls([[0, 0]], [4.5])])
    radius = np.linalg.norm(band.grid.points[band.grid.cells].mean(axis=1), axis=1)
    assert band.fine[(radius > 1.8) & (radius < 4.7)].all()
    assert not band.fine[(radius < 0.5) | (radius > 6.2)].any()

"""The Python interface: a user's own inputs, adaptive steps, and failure."""

import re
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from dense import Matrices
from small import MODELS, STEPS, after, distance, simulation

from tumor_firedrake import (
    GLSS,
    HKNZ,
    Balls,
    Box,
    InputError,
    Refinement,
    Simulation,
    SolveError,
    TimeStepping,
)

SQUARE, TIME = Box([0, 0], [1, 1], [8, 8]), TimeStepping(step=1e-3, end=3e-3)
BALL = Balls([[0.5, 0.4]], [0.3])


def ball(x):
    return fd.tanh((0.3 - fd.sqrt((x[0] - 0.5) ** 2 + (x[1] - 0.4) ** 2)) / (2**0.5 * 0.09))


@pytest.mark.parametrize("kind", ["shape", "callable", "expression", "function"])
def test_own_mesh_and_initial_data(kind):
    mesh = fd.UnitSquareMesh(8, 8, diagonal="right")
    expression = ball(fd.SpatialCoordinate(mesh))
    function = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(expression)
    initial = {"shape": BALL, "callable": ball, "expression": expression, "function": function}
    run = Simulation(MODELS["smooth"], mesh, initial[kind], TIME)
    assert run.mesh is mesh
    np.testing.assert_allclose(run.u.dat.data_ro, function.dat.data_ro, atol=1e-13)
    expected = Simulation(MODELS["smooth"], SQUARE, BALL, TIME).run()[-1]
    assert run.run()[-1].energy == pytest.approx(expected.energy, rel=1e-7)


def test_own_mesh_is_refined_and_keeps_its_tags():
    mesh = fd.UnitSquareMesh(4, 4, diagonal="crossed")
    model = replace(MODELS["smooth"], consumption=20.0)
    run = Simulation(model, mesh, ball, TIME, refinement=Refinement(levels=2), supply=[2])
    run.run()
    end = run.snapshot()
    supplied = end.points[:, 0] == 1
    assert len(end.points) > 200
    np.testing.assert_allclose(end.sigma[supplied], 1.2)
    assert end.sigma[end.points[:, 0] == 0].max() < 0.7


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: GLSS(epsilon=-1), "epsilon"),
        (lambda: GLSS(chemotaxis=float("nan")), "chemotaxis"),
        (lambda: GLSS(potential="obstacel"), "did you mean obstacle"),
        (lambda: GLSS(mobility=-2.0), "mobility"),
        (lambda: GLSS(source=2.0), "source"),
        (lambda: HKNZ(regularization=0), "regularization"),
        (lambda: Simulation(GLSS(), "square", BALL, TIME), "domain"),
        (lambda: Simulation(GLSS(), SQUARE, "ball", TIME), "initial"),
        (lambda: Simulation(GLSS(), SQUARE, BALL, 1e-3), "time"),
        (lambda: Simulation(GLSS(), SQUARE, lambda x: fd.ln(x[0]), TIME), "initial is not finite"),
        (lambda: Simulation(GLSS(), SQUARE, BALL, TIME, nutrient=-1), "nutrient"),
        (lambda: Simulation(GLSS(), SQUARE, BALL, TIME, preset="fast"), "preset"),
        (lambda: Simulation(GLSS(), SQUARE, BALL, TIME, supply=[7]), "supply"),
        (lambda: Simulation(GLSS(proliferation=2e3), SQUARE, BALL, TIME), "time.step"),
        (
            lambda: simulation("hknz", nutrient_parameters={"pc_type": "lu"}),
            "pc_type has no effect",
        ),
        (lambda: simulation("hknz", element="q1", refinement=Refinement()), "Q1"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(InputError, match=re.escape(words)):
        make()


def test_unresolved_interface_warns(caplog):
    assert not simulation("smooth", 6, accuracy="standard").warnings
    assert not caplog.text
    (warning,) = simulation("smooth", 6).warnings
    assert "--accuracy" in warning
    assert warning in caplog.text


def test_fixed_steps_land_on_a_stop_and_return_to_their_grid():
    run = simulation("smooth", time=TimeStepping(step=0.01, end=0.045))
    times = [report.time for report in run.run(until=0.025) + run.run()]
    assert times == [0.01, 0.02, 0.025, 0.03, 0.04, 0.045]
    assert run.finished


def test_round_off_in_the_time_causes_no_sliver_of_a_step():
    run = after(3, "hknz", 8, time=TimeStepping(step=7e-5, end=1))
    assert run.time < 21e-5
    assert run.run(until=21e-5) == []
    assert run.step().tau == 7e-5


def test_obstacle_continuation_runs_for_five_steps(monkeypatch):
    run, solves = simulation("obstacle"), []
    solve = run.solver.solve
    monkeypatch.setattr(run.solver, "solve", lambda: solves.append(run.steps) or solve())
    run.run(steps=7)
    assert np.bincount(solves).tolist() == [4] * 5 + [1] * 2  # c = 1e-1 to 1e-4


def test_second_order_starts_from_a_consistent_nutrient():
    run = simulation("smooth", time=TimeStepping(step=1e-3, end=1, scheme="second_order"))
    start = run.snapshot()
    np.testing.assert_allclose(start.sigma, Matrices(start).nutrient(run.model, start.u), atol=1e-7)


@pytest.mark.parametrize("scheme", ["paper", "second_order", "fourth_order"])
@pytest.mark.parametrize("name", MODELS)
def test_tolerance_controls_the_error(name, scheme):
    end = 10 * STEPS[name]

    def finish(scheme, tolerance):
        time = TimeStepping(step=end / 1e3, end=end, scheme=scheme, tolerance=tolerance)
        run = simulation(name, 12, time=time)
        assert run.run(until=end / 3)[-1].time == end / 3
        assert run.run()[-1].time == end
        return run.snapshot().u

    exact = finish("second_order" if name == "obstacle" else "fourth_order", 1e-6)
    loose, tight = (np.abs(finish(scheme, tolerance) - exact).max() for tolerance in (1e-2, 1e-4))
    assert tight < loose / 3
    # A first-order scheme's error is of the size of the tolerance's root.
    assert tight < (1e-2 if MODELS[name].order(scheme) == 1 else 5e-3)


@pytest.mark.parametrize("name", MODELS)
def test_state_continues_through_the_same_meshes(name):
    time = TimeStepping(step=STEPS[name], end=1, scheme="second_order", tolerance=1e-2)
    options = {"refinement": Refinement(levels=2, every_step=True), "time": time}
    first = after(6, name, 6, **options)
    second = simulation(name, 6, state=first.state(), **options)
    assert second.report == first.report
    assert [r.nodes for r in first.run(steps=3)] == [r.nodes for r in second.run(steps=3)]
    assert distance(first.snapshot(), second.snapshot()) < 1e-6


@pytest.mark.parametrize("preset", ["auto", "paper", "balanced"])
def test_failed_solver_gives_way_to_the_robust_one(preset, caplog):
    options = {"ksp_max_it": 1}
    run = after(2, "smooth", preset=preset, solver_parameters=options)
    assert "trying the robust solver" in caplog.text
    assert distance(run.snapshot(), after(2, "smooth", preset="direct").snapshot()) < 1e-6
    with pytest.raises(SolveError, match="the phase solve failed"):
        after(1, "smooth", preset=preset, solver_parameters=options, recover=False)


def test_step_without_a_solution_is_halved(caplog):
    """Backward Euler for u′ = 1 + u² from 0 has no solution beyond τ = 1/2."""
    model = GLSS(epsilon=0.2, chemotaxis=0.0, source=lambda u, sigma: 1 + u * u)
    run = Simulation(model, SQUARE, 0.0, TimeStepping(step=0.6, end=0.6))
    reports = run.run()
    assert "trying τ = 0.3" in caplog.text
    assert [report.time for report in reports] == [0.3, 0.6]
    assert reports[0].u_max == pytest.approx((1 - np.sqrt(1 - 4 * 0.3**2)) / (2 * 0.3))


def test_hopeless_step_raises_and_leaves_the_last_good_state():
    poison = fd.Constant(1.0)
    run = after(2, "smooth", model=replace(MODELS["smooth"], source=lambda u, s: fd.sqrt(poison)))
    before, u = run.snapshot(), run.u.dat.data_ro.copy()
    poison.assign(-1.0)
    with pytest.raises(SolveError, match="Step 3 from t = 0.004 failed"):
        run.step()
    assert distance(run.snapshot(), before) == 0
    np.testing.assert_array_equal(run.u.dat.data_ro, u)
    poison.assign(1.0)
    assert run.step().step == 3

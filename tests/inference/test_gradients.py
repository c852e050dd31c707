"""A user's own functionals and controls, through pyadjoint."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from firedrake.adjoint import Control, ReducedFunctional, minimize, taylor_test
from marks import slow, slow_but
from small import MODELS

from tumor_firedrake import (
    GLSS,
    Balls,
    Box,
    InputError,
    Refinement,
    Simulation,
    Species,
    TimeStepping,
)

BALL = Balls([[0.1, -0.05]], [0.45])


@pytest.fixture(autouse=True)
def recording():
    with pyadjoint.set_working_tape(), pyadjoint.stop_annotating():
        pyadjoint.continue_annotation()
        yield


def square(cells=10):
    return fd.RectangleMesh(cells, cells, 1, 1, originX=-1, originY=-1)


def real(mesh, value):
    return fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value)


def moment(run):
    x = fd.SpatialCoordinate(run.mesh)
    return fd.assemble(((2 + x[0]) * (1 + run.u) ** 2 + run.sigma**2 + run.w / 10) * fd.dx)


def assert_gradient(J, controls, size=0.03):
    """Each control's slope against a central difference, away from where the run was taped."""
    pyadjoint.pause_annotation()
    reduced, random = ReducedFunctional(J, [Control(c) for c in controls]), np.random.default_rng(0)
    at = [c.copy(deepcopy=True).assign(1.02 * c) for c in controls]
    assert reduced(controls) == pytest.approx(J, rel=1e-6)
    reduced(at)
    for index, slope in enumerate(reduced.derivative()):
        direction = fd.Function(controls[index].function_space())
        direction.dat.data[:] = random.uniform(0.5, 1, direction.dat.data_ro.shape)
        direction *= size
        ends = []
        for sign in (1, -1):
            moved = at[index].copy(deepcopy=True).assign(at[index] + sign * direction)
            ends.append(reduced([*at[:index], moved, *at[index + 1 :]]))
        expected = (ends[0] - ends[1]) / 2
        assert abs(expected) > 1e-6, index
        assert direction._ad_dot(slope) == pytest.approx(expected, rel=3e-3), index


@pytest.mark.parametrize("preset", ["auto", slow("balanced"), "direct", slow("paper")])
def test_a_rate_in_a_term(preset):
    mesh = square()

    def volume(rate):
        model = GLSS(epsilon=0.15, source=lambda u, sigma: rate * sigma * (1 + u))
        run = Simulation(model, mesh, BALL, TimeStepping(step=1e-2, end=0.05), preset=preset)
        run.run()
        return fd.assemble((1 + run.u) / 2 * fd.dx)

    rate = real(mesh, 1.0)
    reduced = ReducedFunctional(volume(rate), Control(rate))
    pyadjoint.pause_annotation()
    low, high = (volume(real(mesh, value)) for value in (0.99, 1.01))
    assert float(reduced.derivative().dat.data_ro[0]) == pytest.approx((high - low) / 0.02, 1e-4)
    assert reduced(real(mesh, 2.0)) == pytest.approx(volume(real(mesh, 2.0)), rel=1e-6)
    assert taylor_test(reduced, rate, real(mesh, 30.0)) > 1.98
    assert float(rate) == 1


def everything(mesh, preset="auto"):
    """A control in each place that takes one, with adaptive meshes and steps and a switch."""
    x, P1 = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "CG", 1)
    dose, supply, leak, radius, epsilon = (real(mesh, v) for v in (4.0, 1.2, 0.7, 0.45, 0.4))
    growth = fd.Function(P1).interpolate(3 + x[0])
    fibres = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0))
    fibres.interpolate(fd.as_matrix([[1, 0.2], [0.2, 0.5]]))
    drug = Species(
        "drug",
        diffusivity=0.5,
        source=lambda t, u, drug: fd.conditional(t < 0.02, 20 * dose, 0) - drug * (1 + u),
    )
    model = GLSS(
        epsilon=epsilon,
        proliferation=growth,
        boundary_nutrient=supply,
        apoptosis=lambda drug: drug,
        mobility=lambda u: (1 + u) ** 2 / 2 * fibres,
        inflows={"sigma": {1: lambda sigma: leak * (2 - sigma)}},
        species=[drug],
        switches=[0.02],
    )
    run = Simulation(
        model,
        Box([-1, -1], [1, 1], [4, 4]),
        lambda x: fd.tanh((radius - fd.sqrt(x[0] ** 2 + 2 * x[1] ** 2 + 0.01)) / 0.15),
        TimeStepping(step=2e-3, end=0.03, scheme="second_order", tolerance=0.1),
        refinement=Refinement(levels=2, padding=0, threshold=0.4),
        preset=preset,
    )
    J, remeshes = 0, 0
    while not run.finished:
        report = run.step()
        if report.step == 4:
            run.assign(u=-1, where=Balls([[0.4, 0]], [0.2]))
        J, remeshes = J + 30 * report.tau * moment(run), remeshes + report.remeshed
    return J + fd.assemble(run.field("drug") * fd.dx), [
        dose,
        supply,
        leak,
        radius,
        epsilon,
        growth,
        fibres,
    ]


@pytest.mark.slow
def test_controls_everywhere_with_adaptive_meshes_and_steps():
    assert_gradient(*everything(square(3)), size=0.01)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_controls_everywhere_on_two_ranks():
    J, controls = everything(square(3), "balanced")
    assert_gradient(J, controls[::5], size=0.01)


@pytest.mark.parametrize("name", slow_but(MODELS, "smooth"))
def test_initial_field_and_writes_as_controls(name):
    mesh = square()
    x, P1 = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "CG", 1)
    start = fd.Function(P1).interpolate(0.9 * fd.tanh(3 - 8 * fd.dot(x, x)))
    model, cut = replace(MODELS[name], epsilon=0.2), real(mesh, 0.1)
    run = Simulation(model, mesh, start, TimeStepping(step=1e-3, end=1, scheme="fourth_order"))
    u = run.u
    run.run(steps=5)
    u.interpolate(u - cut * (1 + u) * (1 + x[0]) / 4)
    run.run(steps=2)
    assert_gradient(moment(run), [start, cut], size=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["auto", "balanced"])
def test_taylor_rate_in_three_dimensions(preset):
    mesh = fd.UnitCubeMesh(2, 2, 2)
    growth = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(3.0)
    run = Simulation(
        GLSS(epsilon=0.15, proliferation=growth),
        mesh,
        Balls([[0, 0, 0]], [0.6]),
        TimeStepping(step=1e-2, end=0.04, scheme="second_order"),
        refinement=Refinement(levels=2, every_step=preset == "auto"),
        preset=preset,
    )
    run.run()
    reduced = ReducedFunctional(moment(run), Control(growth))
    pyadjoint.pause_annotation()
    x = fd.SpatialCoordinate(mesh)
    assert (
        taylor_test(
            reduced, growth, fd.Function(growth.function_space()).interpolate(50 * (1 + x[0]))
        )
        > 1.98
    )


def test_minimize_finds_the_rate_and_leaves_the_simulation_alone():
    mesh, time = square(), TimeStepping(step=1e-2, end=0.05)
    with pyadjoint.stop_annotating():
        truth = Simulation(GLSS(epsilon=0.15, proliferation=2.0), mesh, BALL, time)
        truth.run()
    rate = real(mesh, 0.5)
    run = Simulation(GLSS(epsilon=0.15, proliferation=rate), mesh, BALL, time)
    run.run()
    end = run.snapshot().u
    J = fd.assemble(1e3 * (run.u - truth.u) ** 2 * fd.dx)
    pyadjoint.pause_annotation()
    assert float(minimize(ReducedFunctional(J, Control(rate)))) == pytest.approx(2, rel=1e-4)
    np.testing.assert_array_equal(run.snapshot().u, end)


def test_a_replay_has_the_constants_of_each_step_and_refuses_one_as_a_control():
    mesh, pulse = square(), fd.Constant(0.0)
    rate = real(mesh, 1.0)
    model = GLSS(epsilon=0.15, source=lambda u, sigma: rate * pulse * (1 + u))
    run = Simulation(model, mesh, BALL, TimeStepping(step=1e-2, end=1))
    before = run.report.tumor_volume
    for value in (5.0, 0.0):
        pulse.assign(value, annotate=False)
        run.step()
    J = fd.assemble((1 + run.u) / 2 * fd.dx)
    pyadjoint.pause_annotation()
    assert ReducedFunctional(J, Control(rate))(real(mesh, 2.0)) == pytest.approx(before / 0.9)
    with pytest.raises(InputError, match="Constant cannot be a control"):
        ReducedFunctional(J, Control(pulse)).derivative()


def test_a_replay_that_leaves_the_taped_band_warns():
    rate = real(square(1), 0.1)
    model = GLSS(epsilon=0.04, proliferation=rate, consumption=0.0)
    time, refinement = TimeStepping(step=0.02, end=0.2), Refinement(levels=3, padding=1)
    run = Simulation(model, Box([-1, -1], [1, 1], [8, 8]), BALL, time, refinement=refinement)
    run.run()
    reduced = ReducedFunctional(fd.assemble(run.u * fd.dx), Control(rate))
    pyadjoint.pause_annotation()
    with pytest.warns(UserWarning, match="leaves the fine part"):
        reduced(rate.copy(deepcopy=True).assign(5.0))

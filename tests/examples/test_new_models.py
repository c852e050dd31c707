"""The models of demos/darcy.py and demos/necrosis.py, against independent solutions."""

import runpy
import sys
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import radial
import radial_flow

import tumor_firedrake
from tumor_firedrake import Balls, Box, Simulation, TimeStepping
from tumor_firedrake.accuracy.outlines import outline

DEMOS = Path(__file__).parents[2] / "demos"
HALF_SIDE = 2.0


@pytest.fixture
def model_of(monkeypatch):
    """Gives the model that a demo defines, without running it."""
    monkeypatch.syspath_prepend(DEMOS)
    monkeypatch.delitem(sys.modules, "options", raising=False)
    monkeypatch.setattr(sys, "argv", ["demo"])
    for name in ("Simulation", "record"):
        monkeypatch.setitem(vars(tumor_firedrake), name, lambda *arguments, **named: None)
    return lambda name: runpy.run_path(str(DEMOS / f"{name}.py"))["model"]


def run(model, tumor, end, dimension=2):
    axes = ["x", "y", "z"][:dimension]
    box = Box([0] * dimension, [HALF_SIDE] * dimension, [8] * dimension, symmetry=axes)
    simulation = Simulation(
        model, box, tumor, TimeStepping(step=1e-3, end=end), accuracy="standard"
    )
    reports = simulation.run()
    assert not simulation.warnings
    return simulation.snapshot(), reports


def check_outline(snapshot, reports, start, expected):
    errors = np.linalg.norm(outline(snapshot), axis=1) - expected
    assert np.abs(errors).max() < 0.1 * (expected - start)
    assert any(report.remeshed for report in reports)
    assert reports[-3].tau > 10 * reports[0].tau


def profile_error(snapshot, values, reference, name, within):
    """The largest error of a field within a radius, over the range of the reference there."""
    r = np.linalg.norm(snapshot.points, axis=1)
    expected = np.interp(r[r < within], reference.r, getattr(reference, name))
    return np.abs(values[r < within] - expected).max() / np.ptp(expected)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_darcy_flow_follows_the_radial_solution(model_of):
    for K in (0.1, 10.0):
        check_darcy(model_of, K)


def check_darcy(model_of, K):
    model = replace(
        model_of("darcy"), proliferation=1.5, chemotaxis=2.0, given={"K": K, "alpha": 0.5}
    )
    snapshot, reports = run(model, Balls([[0, 0]], [0.4]), 1.0)
    reference = radial_flow.darcy(model, 0.4, HALF_SIDE * radial.SUPPLYING[2], 1.0)
    check_outline(snapshot, reports, 0.4, reference.radius)

    # The radius hardly depends on the flow. The pressure does, and so does the fall of w towards
    # the outline, since the flow takes over the part α of the transport by ∇w.
    r = np.linalg.norm(snapshot.points, axis=1)
    centre = r.argmin()
    inner = np.abs(r - 0.5).argmin()
    assert snapshot.species["p"][centre] == pytest.approx(reference.p[0], rel=0.05)
    fall = snapshot.w[centre] - snapshot.w[inner]
    expected = reference.w[0] - np.interp(r[inner], reference.r, reference.w)
    assert fall == pytest.approx(expected, rel=0.1)


@pytest.mark.slow
def test_darcy_flow_speeds_the_rounding_of_an_ellipse(model_of):
    """On a sharp interface cos 2θ decays at the rate 3βγ(1 + K)/R³, with γ = 2√2/3."""
    model = replace(model_of("darcy"), proliferation=0.0, chemotaxis=0.0, epsilon=0.03)

    def ellipse(x):
        return fd.tanh(0.6 * (1 - fd.sqrt((x[0] / 0.66) ** 2 + (x[1] / 0.545) ** 2)) / 0.0424)

    def decay(K):
        snapshot, _ = run(replace(model, given={"K": K, "alpha": 0.0}), ellipse, 0.5)
        return np.log((0.66 - 0.545) / np.ptp(np.linalg.norm(outline(snapshot), axis=1)))

    assert decay(0.5) / decay(1e-6) == pytest.approx(1.5, rel=0.1)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_necrosis_follows_the_radial_solution(model_of):
    model = model_of("necrosis")
    snapshot, reports = run(model, Balls([[0, 0]], [0.3]), 3.0)
    outer = HALF_SIDE * radial.SUPPLYING[2]
    numbers = {"consumption": 6.0, "diffusivity": 0.002, "step_width": 0.03}
    reference = radial_flow.necrosis(model, 0.3, outer, 3.0, **numbers)
    check_outline(snapshot, reports, 0.3, reference.radius)
    assert reference.dead[0] > 0.9
    assert profile_error(snapshot, snapshot.species["dead"], reference, "dead", 1.2) < 0.1


@pytest.mark.slow
def test_steady_field_that_reads_w_starts_from_the_right_w(model_of):
    """A disc at rest has the pressure jump βγ/R of Young and Laplace."""
    model = replace(model_of("darcy"), proliferation=0.0, chemotaxis=0.0)
    box = Box([0, 0], [1, 1], [48, 48], symmetry=["x", "y"])
    start = Simulation(
        model, box, Balls([[0, 0]], [0.5]), TimeStepping(step=1e-3, end=1)
    ).snapshot()
    centre = np.linalg.norm(start.points, axis=1).argmin()
    assert start.species["p"][centre] == pytest.approx(0.1 * (8 / 9) ** 0.5 / 0.5, rel=0.05)

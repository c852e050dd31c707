"""A run measures its own steps and mesh, refines where it must, and says what it cannot keep."""

import json
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import radial
import tomli_w
from marks import slow
from random_tumors import Tumor
from small import simulation

from tumor_firedrake import (
    GLSS,
    HKNZ,
    Balls,
    Box,
    InputError,
    Potential,
    Simulation,
    TimeStepping,
    build,
    load_case,
    record,
    verify,
)
from tumor_firedrake.accuracy.choice import Setting, choose
from tumor_firedrake.accuracy.meshes import interface_size
from tumor_firedrake.cli import main
from tumor_firedrake.output import fields
from tumor_firedrake.parameters import MeshLimits

SLOW = Tumor("smooth", GLSS(epsilon=0.02, proliferation=0.1), False, 2, 0.9, 8.0, 0.3)
QUICK = Tumor("smooth", GLSS(epsilon=0.03, proliferation=1.0), False, 2, 0.6, 3.0, 0.4)
QUADRANT = ["domain.lower=[0,0]", "domain.cells=[32,32]", "domain.symmetry=['x','y']"]


def finest(run):
    """The shortest edge, in ε."""
    snapshot = run.snapshot()
    edges = np.diff(snapshot.points[snapshot.cells], axis=1)
    return np.linalg.norm(edges, axis=2).min() / run.model.epsilon


@pytest.mark.parametrize(
    "tumor, refines",
    [
        (QUICK, False),
        (SLOW, True),
        slow(replace(SLOW, own=True), True),
        slow(Tumor("hknz", HKNZ(epsilon=0.02, proliferation=0.3), True, 2, 0.7, 3.0, 0.01), True),
        slow(
            replace(
                SLOW, kind="obstacle", parameters=replace(SLOW.parameters, potential="obstacle")
            ),
            True,
        ),
    ],
    ids=["quick", "slow", "own source", "hknz", "obstacle"],
)
def test_the_solution_decides_on_a_further_level(tumor, refines):
    run = tumor.simulation(accuracy="standard")
    first = finest(run)
    run.run()
    truth = tumor.truth(160)
    assert tumor.error(run.snapshot(), truth) < 0.1 * tumor.moved(truth)
    assert (finest(run) < 0.6 * first) == refines
    assert not run.warnings


def test_the_first_cells_and_steps_follow_the_aim_of_the_dimension():
    """Twice the aim allows twice the errors, and those of aligned cells go with h⁴."""
    chosen = {}
    for dimension in (2, 3):
        box = Box([0] * dimension, [1] * dimension, [4] * dimension)
        setting = Setting(HKNZ(epsilon=0.01), box, Balls([[0.5] * dimension], [0.2]))
        box, band, time = choose("standard", setting, None, TimeStepping(step=1e-3, end=1.0))
        chosen[dimension] = np.array([interface_size(box, band), band.tolerance, time.tolerance])
    np.testing.assert_allclose(chosen[3][1:] / chosen[2][1:], 2)
    for dimension, widest in ((2, 0.009), (3, 0.009 * 2**0.25)):
        assert 0.85 * widest < chosen[dimension][0] <= widest  # a box has a whole number of cells


def test_a_refined_run_resumes_as_it_would_have_gone_on():
    run = SLOW.simulation(accuracy="standard")
    run.run(until=SLOW.end / 2)
    again = SLOW.simulation(accuracy="standard", state=run.state())
    assert finest(again) == finest(run) < 0.5
    expected = [(report.time, report.nodes) for report in run.run()]
    np.testing.assert_allclose([(r.time, r.nodes) for r in again.run()], expected, rtol=1e-6)


def test_an_aim_that_the_limits_forbid_is_warned_of_in_the_folder(tmp_path):
    run = SLOW.simulation(accuracy="standard", limits=MeshLimits(nodes=3000))
    assert not run.warnings
    record(run, tmp_path, plot=False)
    (warning,) = json.loads((tmp_path / "run.json").read_text())["warnings"]
    assert run.warnings == [warning]
    assert "more than 10%" in warning and "standard" not in warning


def test_a_repeat_that_warns_does_not_advise_standard():
    tumor = replace(SLOW, radius=5.0, end=0.02)
    first = tumor.simulation(accuracy="standard")
    band = replace(first.refinement, aim=None, uniform=1)
    ball = Balls([[0, 0]], [tumor.radius])
    repeat = Simulation(tumor.model, first.domain, ball, first.stepping, refinement=band)
    repeat.run()
    (warning,) = repeat.warnings
    assert "verify" in warning and "standard" not in warning


@pytest.mark.slow
def test_a_disc_that_chemotaxis_makes_unstable_warns():
    model = GLSS(epsilon=0.04, source=lambda u, sigma: 0.1 * sigma * (1 + u))
    box = Box([0, 0], [12, 12], [16, 16], symmetry=["x", "y"])
    time = TimeStepping(step=4e-4, end=4.0)
    run = Simulation(model, box, Balls([[0, 0]], [1.0]), time, accuracy="standard")
    run.run()
    assert "unstable" in run.warnings[0]


@pytest.mark.parametrize("mode", [4, 8])
def test_ripple_rates_are_those_of_the_radial_solution(mode):
    model = GLSS(epsilon=0.01, proliferation=1e-3, chemotaxis=8.0, diffusivity=2.0)
    radius, outer = 1.5, 8.0
    early, late = (radial.solve(model, radius, outer, t, mode=mode)[1] for t in (0.2, 0.4))
    inside = radial.sharp_radius(model, radius, outer, 1.0, steps=1) - radius
    inside /= model.proliferation
    k = model.consumption**0.5
    nutrient = inside * k * radial.i0e(k * radius) / radial.i1e(k * radius)
    damping, growth = model.ripple_rates(np.array([mode]), 2, radius, inside, nutrient)
    assert growth - damping == pytest.approx(np.log(late / early) / 0.2, abs=0.15 * growth[0])


@pytest.mark.parametrize(
    "name, changes, until",
    [
        ("hknz_three", [], 0.034),
        slow("hknz_three", ["time.end=0.031"], 0.031),
        slow(
            "hknz_two_3d",
            ["time.end=0.03", "domain.lower=[-1,-1,0]", "domain.symmetry=['z']"],
            0.02,
        ),
    ],
    ids=["long", "short", "3d"],
)
def test_u_keeps_its_range_through_a_merger(name, changes, until):
    run = build(load_case(name, ["accuracy=standard", *changes]))
    reports = run.run(until=until)
    assert max(max(report.u_max, -report.u_min) for report in reports) < 1.1
    assert not run.warnings


def test_a_u_far_beyond_its_wells_is_warned_of():
    time = TimeStepping(step=1e-3, end=0.05)
    run = simulation(
        "smooth", model=replace(simulation("smooth").model, chemotaxis=60.0), time=time
    )
    assert max(report.u_max for report in run.run()) > 1.25
    assert sum("|u| reached" in warning for warning in run.warnings) == 1


def test_a_sheet_that_nucleates_is_warned_of():
    changes = ["time.end=0.1", "parameters.chemotaxis=30", "domain.upper=[3,3]"]
    run = build(load_case("glss_cassini", ["accuracy=standard", *QUADRANT, *changes]))
    run.run(until=0.012)
    assert any("sheet" in warning for warning in run.warnings)


@pytest.mark.slow
def test_a_potential_that_is_steeper_than_is_known_is_warned_of():
    psi = Potential(convex=lambda u, t: (1 + t) * u**4, expansive=lambda u, t: 2 * (1 + t) * u**2)
    run = replace(QUICK, parameters=replace(QUICK.parameters, psi=psi)).simulation(
        accuracy="standard"
    )
    run.run(until=0.1)
    assert any("thinner than epsilon" in warning for warning in run.warnings)


def test_verify_a_simulation_and_leave_it_as_it_is():
    run = QUICK.simulation(accuracy="standard")
    with pytest.raises(InputError, match="no step"):
        verify(run)
    report = run.run()[-1]
    found = verify(run)
    assert 0.5 < found["outline_error"] / QUICK.error(run.snapshot(), QUICK.truth()) < 2
    assert run.report == report and json.loads(json.dumps(found))["time"] == QUICK.end


def test_verify_repeats_assignments_and_refuses_what_it_cannot_repeat():
    rate = fd.Constant(1.0)
    tumor = replace(QUICK, end=0.02, parameters=replace(QUICK.parameters, proliferation=rate))
    run = tumor.simulation(accuracy="standard")
    run.run(until=0.01)
    run.assign(u=1, where=Balls([[1.5, 1.5]], [0.3]))
    run.run()
    assert verify(run)["outline_error"] < 0.01
    rate.assign(2.0)
    with pytest.raises(InputError, match="was changed"):
        verify(run)
    run.u.dat.data[0] += 0.01
    rate.assign(1.0)
    with pytest.raises(InputError, match="written to"):
        verify(run)


def run_to(error, *flags):
    Path("disc.toml").write_text(tomli_w.dumps(QUICK.case()))
    words = ["run", "disc.toml", "--out", "run", "--no-plot", "--outline-error", str(error)]
    status = main([*words, *flags])
    return status, fields.read_snapshot(Path("run"), fields.read_index(Path("run"))[-1])


def test_outline_error_keeps_the_run_that_met_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, last = run_to(1e-3)
    assert status == 0 and QUICK.error(last, QUICK.truth()) < 1.5 * 1e-3
    assert json.loads(Path("run/verify.json").read_text())["outline_error"] <= 1e-3
    assert load_case("run/case.toml").refinement.uniform == 1 and not Path("run/repeat").exists()
    assert main(["resume", "run", "--no-plot", "--steps", "1", "--set", "time.end=1"]) == 0


def test_outline_error_that_the_limits_forbid_keeps_the_best_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    status, last = run_to(1e-9, "--set", "limits.nodes=4000")
    assert status == 1 and "limits.nodes" in capsys.readouterr().err
    assert load_case("run/case.toml").refinement.uniform == 1 and last.time == QUICK.end
    assert "not shown to be below 1e-09" in Path("run/run.json").read_text()
    for flags in (
        ["--outline-error=0"],
        ["--outline-error=nan"],
        ["--outline-error=1", "--steps=2"],
    ):
        assert main(["run", "disc.toml", "--out", "other", *flags]) == 2
    assert not Path("other").exists()

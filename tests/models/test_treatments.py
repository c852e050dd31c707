"""Radiation, drugs and resection against their closed forms."""

import math
from dataclasses import replace

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from firedrake.adjoint import Control, ReducedFunctional, taylor_test
from marks import slow_but

from tumor_firedrake import (
    GLSS,
    HKNZ,
    Balls,
    Box,
    Drug,
    InputError,
    Map,
    Radiation,
    Refinement,
    Resection,
    Simulation,
    TimeStepping,
)

STILL = {
    "glss": GLSS(epsilon=0.1, proliferation=0, chemotaxis=0),
    "hknz": HKNZ(epsilon=0.1, proliferation=0, mobility=0.05),
}
BOX, DISC = Box([-1, -1], [1, 1], [20, 20]), Balls([[0.05, 0]], [0.6])
RADIATION = Radiation(times=[0.13, 0.5, 0.52], dose=[2, 3, 1], alpha=0.1, beta=0.03, duration=0.04)
DRUG = Drug(times=[-0.2, 0.31], dose=2, half_life=0.15, kill=0.8)


def run(model, *treatments, time=None, box=BOX, **options):
    time = time or TimeStepping(step=0.25, end=1.0)
    return Simulation(replace(model, treatments=treatments), box, DISC, time, **options)


@pytest.mark.parametrize("name", slow_but(STILL, "glss"))
@pytest.mark.parametrize(
    "scheme, tolerance", [("paper", None), ("second_order", None), ("fourth_order", 0.03)]
)
def test_volume_follows_the_closed_form_whatever_the_step(name, scheme, tolerance):
    time = TimeStepping(
        step=0.25 if name == "glss" else 0.02, end=1, scheme=scheme, tolerance=tolerance
    )
    simulation = run(STILL[name], RADIATION, DRUG, time=time)
    start, reports = simulation.report.tumor_volume, simulation.run()
    life = 0.15 / math.log(2)
    drug = (
        0.8
        * 2
        * life
        * (math.exp(-0.2 / life) - math.exp(-1.2 / life) + 1 - math.exp(-0.69 / life))
    )
    surviving = math.exp(-0.1 * 6 - 0.03 * 14 - drug)
    assert reports[-1].tumor_volume / start == pytest.approx(surviving, rel=1e-8)
    for stop in (0.13, 0.17, 0.31, 0.5, 0.52, 0.54, 0.56):
        assert min(abs(report.time - stop) for report in reports) < 1e-12


def test_fractions_that_follow_each_other_are_landed_on_without_a_restart():
    course = Radiation(times=np.arange(1, 8) / 10, dose=1, alpha=0.01, beta=0, duration=0.1)
    time = TimeStepping(step=0.1, end=0.8, scheme="second_order", tolerance=0.05)
    reports = run(STILL["glss"], course, time=time).run()
    late = [report.time for report in reports if report.time > 0.45]
    assert late == pytest.approx([0.5, 0.6, 0.7, 0.8])


def test_dose_image_counts_squared_in_the_quadratic_part():
    half = Map(np.full((2, 2), 0.5), [-1, -1], [1, 1])
    simulation = run(STILL["glss"], replace(RADIATION, share=half))
    start = simulation.report.tumor_volume
    assert simulation.run()[-1].tumor_volume / start == pytest.approx(math.exp(-0.3 - 0.03 * 3.5))


@pytest.mark.parametrize("time", [0.0, 0.4])
def test_resection_empties_its_region_once_also_across_a_resume(time):
    cavity = Resection(time=time, region=Balls([[1000.05, 0]], [1000]))  # the disc's right half
    options = {"box": Box([-1, -1], [1, 1], [6, 6]), "refinement": Refinement(levels=2)}
    whole = run(STILL["glss"], **options).report.tumor_volume
    first = run(STILL["glss"], cavity, **options)
    first.run(until=time)
    assert first.report.tumor_volume == pytest.approx(whole / 2, rel=0.12)
    seen = first.snapshot()
    assert seen.u[seen.points[:, 0] > 0.3].max() < -0.9
    later = run(STILL["glss"], cavity, state=first.state(), **options)
    assert later.run()[-1].tumor_volume == pytest.approx(first.report.tumor_volume, rel=1e-9)


def test_resecting_the_tumor_itself_leaves_nothing():
    simulation = run(STILL["hknz"], Resection(time=0, region=DISC))
    assert simulation.run(steps=2)[-1].tumor_volume == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("name", STILL)
def test_tumor_may_vanish_on_an_adaptive_mesh(name):
    lethal = Radiation(times=[0.1], dose=10, alpha=0.3, beta=0.06, duration=0.2)
    time = TimeStepping(step=0.01, end=1, scheme="second_order", tolerance=0.03)
    band = Refinement(levels=2, ahead=True)
    simulation = run(
        STILL[name], lethal, time=time, box=Box([-1, -1], [1, 1], [6, 6]), refinement=band
    )
    start, last = simulation.report.tumor_volume, simulation.run()[-1]
    assert last.u_max < -0.99
    assert last.tumor_volume / start == pytest.approx(math.exp(-9), rel=1e-5)


def test_gradient_passes_through_doses_and_a_resection():
    mesh = fd.RectangleMesh(12, 12, 1, 1, originX=-1, originY=-1)
    alpha = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=0.1)
    plan = replace(RADIATION, alpha=alpha), Resection(time=0.3, region=Balls([[0.5, 0]], [0.3]))
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        try:
            time = TimeStepping(step=0.1, end=0.7, scheme="second_order")
            simulation = run(GLSS(epsilon=0.15, chemotaxis=1), *plan, time=time, box=mesh)
            simulation.run()
            J = ReducedFunctional(fd.assemble(simulation.u**2 * fd.dx), Control(alpha))
        finally:
            pyadjoint.pause_annotation()
        assert taylor_test(J, alpha, fd.Function(alpha.function_space(), val=0.01)) > 1.98


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"dose": [1, 2]}, "dose has 2 entries"),
        ({"dose": -1}, "dose must be at least 0"),
        ({"times": [], "dose": 1}, "at least one time"),
        ({"duration": 0}, "duration must be greater"),
        ({"alpha": "high"}, "alpha must be a number"),
        ({"share": np.ones((2, 2))}, "share must be a Map"),
    ],
)
def test_bad_course(changes, message):
    with pytest.raises(InputError, match=message):
        replace(RADIATION, **changes)


def test_steps_may_pass_over_small_doses_and_still_kill_exactly():
    daily = Drug(times=np.arange(100) / 100, dose=1, half_life=0.001, kill=3, step_hazard=0.1)
    time = TimeStepping(step=0.5, end=1, scheme="second_order")
    simulation = run(STILL["glss"], daily, time=time)
    start = simulation.report.tumor_volume
    reports = simulation.run()
    hazards = [0.0, *(daily.peak_hazard(report.time) for report in reports)]
    assert len(reports) <= 8 and np.diff(hazards).max() <= 0.1 + 1e-6
    assert reports[-1].tumor_volume / start == pytest.approx(math.exp(-hazards[-1]), rel=1e-6)


def test_compaction_keeps_a_treated_tumor_dense_and_its_mass_exact():
    course = Radiation(times=[0], dose=5, alpha=0.1, beta=0, duration=1)
    model = HKNZ(epsilon=0.1, proliferation=0, mobility=1e-4)
    time = TimeStepping(step=0.1, end=1, scheme="second_order")
    loose, dense = (run(model, replace(course, compaction=c), time=time) for c in (None, 0.1))
    loose.run()
    dense.run()
    assert loose.report.u_max < 0.3 and dense.report.u_max > 0.8
    assert dense.report.tumor_volume == pytest.approx(loose.report.tumor_volume, rel=1e-6)

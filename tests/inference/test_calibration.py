"""Calibration as users call it, on synthetic data."""

import json
import math
import signal
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from PIL import Image

from tumor_firedrake import Balls, InputError, SolveError, calibrate, load_case
from tumor_firedrake.cli import main
from tumor_firedrake.inference.calibration import procedure
from tumor_firedrake.runner import build
from tumor_firedrake.shapes import Field, Mask
from tumor_firedrake.stepping.operations import TimeStep

CASE = """
model = "glss"
domain = { lower = [0, 0], upper = [2, 2], cells = [12, 12], symmetry = ["x", "y"] }
initial = { shape = "cassini", a = 0.7, b = 0.9 }
time = { step = 0.05, end = 0.1 }
solver = { preset = "direct" }

[parameters]
epsilon = 0.15
surface_tension = 0.5
proliferation = 1.5
chemotaxis = 5.0
"""
P_AND_CHI = ["proliferation", "chemotaxis"]
DISC = Balls([[0, 0]], [1.1])


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    return load_case(tmp_path / "case.toml")


def fields(case, times=(0.08, 0.2)):
    simulation, found = build(replace(case, time=replace(case.time, end=times[-1]))), {}
    for time in times:
        simulation.run(time)
        found[time] = simulation.snapshot().u.reshape(13, 13)
    return found


def test_the_command_recovers_p_and_chi_and_writes_a_forecast(case, tmp_path):
    truth, out = fields(case), tmp_path / "fit"
    words = ["calibrate", str(tmp_path / "case.toml"), "--fit", "proliferation,Chemotaxis"]
    words += ["--out", str(out), "--set", "parameters.proliferation=4.5", "parameters.chemotaxis=2"]
    for time in (0.2, 0.08):
        np.save(tmp_path / f"{time}.npy", truth[time])
        words += ["--observed", f"{time}={tmp_path}/{time}.npy"]
    assert main(words) == 0

    fit = json.loads((out / "fit.json").read_text())
    assert fit["parameters"] == pytest.approx({"proliferation": 1.5, "chemotaxis": 5}, rel=1e-3)
    assert (fit["format"], fit["converged"], fit["steps"]) == (1, True, 5)
    assert ["does not resolve epsilon" in warning for warning in fit["warnings"]] == [True]
    assert [(date["time"], date["dice"]) for date in fit["observations"]] == [(0.08, 1), (0.2, 1)]
    for date in fit["observations"]:
        picture = np.array(Image.open(out / date["overlay"]).convert("RGB"))
        assert (picture == (0xF3, 0xCD, 0xB4)).all(axis=2).mean() > 0.05  # the observed tumor
    forecast = load_case(out / fit["forecast"])
    assert (forecast.time.end, forecast.output.times) == (0.2, (0.08, 0.2))
    np.testing.assert_allclose(fields(forecast)[0.2], truth[0.2], atol=1e-3)
    assert main(words) == 2


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_two_ranks_fit_a_mask(case, tmp_path):
    out, pixel = MPI.COMM_WORLD.bcast(tmp_path / "fit"), 2 / 60
    affine = np.array([[pixel, 0, pixel / 2], [0, pixel, pixel / 2], [0, 0, 1]])
    truth = Field(fields(case)[0.2], *case.bounds)
    inside = truth.profile(Mask(np.eye(60), affine).points(), 0).reshape(60, 60) > 0
    guess = case.with_overrides(["parameters.proliferation=0.6"])
    fit = calibrate(guess, {0.2: Mask(inside, affine, case.bounds)}, ["proliferation"], out)
    assert fit.parameters["proliferation"] == pytest.approx(1.5, rel=0.1)
    assert fit.dice[0.2] > 0.98
    assert json.loads((out / "fit.json").read_text())["parameters"] == fit.parameters


def test_a_run_that_fails_does_not_end_the_fit(case, tmp_path):
    # The first trial has τP > 1.
    fast = case.with_overrides(["parameters.proliferation=12", "time.step=0.06"])
    observed = {0.06: Field(fields(fast, [0.06])[0.06], *case.bounds)}
    guess = fast.with_overrides(["parameters.proliferation=8"])
    fit = calibrate(guess, observed, ["proliferation"], tmp_path / "fit")
    assert fit.failures > 0
    assert fit.parameters["proliferation"] == pytest.approx(12, rel=1e-3)


def test_a_start_that_fails_is_an_error(case, tmp_path):
    wild = case.with_overrides(["parameters.chemotaxis=1e200"])
    with pytest.raises(SolveError, match="case's own parameters the phase solve failed"):
        calibrate(wild, {0.05: DISC}, P_AND_CHI, tmp_path / "fit")
    assert not (tmp_path / "fit" / "fit.json").exists()


def test_twins_are_named_and_only_the_earlier_result_is_replaced(case, tmp_path):
    # With σ = 1 everywhere, only P − A matters.
    changes = ["consumption=0", "active_transport=0", "apoptosis=0.5"]
    case = case.with_overrides([f"parameters.{change}" for change in changes])
    for name in ("fit.json", "overlay_2.png", "overlay_mine.png"):
        (tmp_path / name).write_text("earlier")
    names = ["proliferation", "apoptosis"]
    fit = calibrate(case, {0.1: DISC}, names, tmp_path, max_iterations=0, overwrite=True)
    assert fit.parameters == {"proliferation": 1.5, "apoptosis": 0.5}
    assert not fit.converged
    assert any("cannot tell proliferation and apoptosis apart" in text for text in fit.warnings)
    assert {"outline", "not-converged", "collinear"} <= {warning.kind for warning in fit.warnings}
    assert json.loads((tmp_path / "fit.json").read_text())["warnings"] == fit.warnings
    assert sorted(p.name for p in tmp_path.glob("*.png")) == ["overlay_1.png", "overlay_mine.png"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fit": ["proliferaton"]}, "did you mean proliferation"),
        ({"fit": ["penalty"]}, "not 'penalty'"),
        ({"fit": ["chemotaxis", "Chemotaxis"]}, "chemotaxis twice"),
        ({"fit": []}, "at least one"),
        ({"fit": "chemotaxis"}, "must be a list"),
        ({"fit": ["apoptosis"]}, "parameters.apoptosis is 0"),
        ({"observed": {}}, "at least one time"),
        ({"observed": {0: DISC}}, "after 0"),
        ({"observed": {math.nan: DISC}}, "finite"),
        ({"observed": {0.1: "missing.png"}}, "t = 0.1.*missing.png"),
        ({"observed": {0.1: np.ones((2, 2))}}, "a file or a Shape"),
        ({"observed": {0.1: Balls([[9, 9]], [1])}}, "outside the domain"),
        ({"bounds": {"consumption": (1, 3)}}, "not among those to fit"),
        ({"bounds": {"chemotaxis": (9, 1)}}, "upper bound of chemotaxis"),
        ({"bounds": {"chemotaxis": (-1, 9)}}, "lower bound of chemotaxis"),
        ({"bounds": {"chemotaxis": (6, math.inf)}}, "outside its bounds"),
        ({"bounds": {"chemotaxis": (1, 2, 9)}}, "two numbers"),
        ({"max_iterations": -1}, "max_iterations"),
        ({"case": load_case("glss_obstacle")}, '"obstacle"'),
        ({}, "already holds a result"),
    ],
)
def test_bad_input_is_refused_before_any_work(case, tmp_path, monkeypatch, changes, message):
    monkeypatch.delattr(procedure, "Objective")
    (tmp_path / "fit.json").write_text("earlier")
    arguments = {"case": case, "observed": {0.1: DISC}, "fit": P_AND_CHI, "out": tmp_path}
    with pytest.raises(InputError, match=message):
        calibrate(**arguments | changes)
    assert (tmp_path / "fit.json").read_text() == "earlier"


def test_empty_scan_is_data_and_is_named(case, tmp_path):
    np.save(tmp_path / "empty.npy", np.zeros((24, 24), bool))
    fit = calibrate(
        case, {0.1: tmp_path / "empty.npy"}, ["proliferation"], tmp_path / "fit", None, 1
    )
    assert fit.warnings[0].kind == "empty-scan" and fit.dice == {0.1: 0}
    assert fit.parameters["proliferation"] < 1.5 and fit.start_misfit < 20


def test_shifted_scans_and_a_doubtful_table_are_among_the_warnings(case, tmp_path):
    x, y = np.indices((24, 24))
    observed = {}
    for time, centre in ((0.05, 8), (0.1, 14)):
        observed[time] = tmp_path / f"{time}.npy"
        np.save(observed[time], np.hypot(x - centre, y - 10) < 5)
    table = tmp_path / "sizes.csv"
    table.write_text("time,volume,weather\n0.1,3,fine\n")
    out = tmp_path / "fit"
    fit = calibrate(case, observed, ["proliferation"], out, max_iterations=0, volumes=table)
    assert "shifted-scans" in [warning.kind for warning in fit.warnings]
    assert any("weather" in warning for warning in fit.warnings)


def test_observation_a_century_ahead_is_refused(case, tmp_path):
    dated = case.with_overrides(["units.start=2024-01-01"])
    with pytest.raises(InputError, match="raise limits.days"):
        calibrate(dated, {"2124-01-01": DISC}, ["proliferation"], tmp_path / "fit")


def test_signal_stops_even_the_first_run_within_a_step(case, tmp_path, monkeypatch):
    steps = []
    apply = TimeStep.apply

    def signalling(step, *arguments):
        steps.append(step)
        signal.raise_signal(signal.SIGTERM)
        return apply(step, *arguments)

    monkeypatch.setattr(TimeStep, "apply", signalling)
    with pytest.raises(KeyboardInterrupt, match="SIGTERM"):
        calibrate(case, {1.0: DISC}, ["proliferation"], tmp_path / "fit")
    best = json.loads((tmp_path / "fit/best_so_far.json").read_text())
    assert len(steps) == 1 and best["parameters"] == {"proliferation": 1.5}

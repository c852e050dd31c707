"""The forecast, on series whose outcome is known."""

import json
import logging
import signal
import traceback
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from masks import radius, save
from mpi4py import MPI
from PIL import Image
from scipy.ndimage import find_objects
from series_files import GAP, SHAPE, X, Y, by_kind, dice, radiation, result, saved

from tumor_firedrake import forecast, load_case
from tumor_firedrake.cli import main
from tumor_firedrake.imaging import read_image
from tumor_firedrake.stepping.operations import TimeStep
from tumor_firedrake.support.ranks import Interrupted


@pytest.fixture(autouse=True)
def in_a_folder_with_a_small_ensemble(tmp_path, monkeypatch):
    monkeypatch.setattr("tumor_firedrake.inference.forecasting.ensemble.MEMBERS", 5)
    monkeypatch.chdir(tmp_path)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_command_forecasts_a_steady_front_behind_a_wall():
    organ, hostile = (X != 27), "<img src=x onerror=alert(1)>.png"
    truth = {day: (4 + day > GAP) & (X < 27) for day in (0, 2, 4, 8)}
    files = saved({day: truth[day] for day in (0, 2, 4)}, ".png")
    files[2] = files[2].rename(hostile)
    words = ["forecast", "--scan", *(f"{day}={file}" for day, file in files.items())]
    words += ["--day", "8", "--organ", str(save(Path("organ.png"), organ)), "--out", "out"]
    assert main(words) == 0

    found, chance = result(ending=".png") > 0, result("probability", ".png") / 255
    assert dice(found, truth[8]) > 0.93 and not chance[X >= 27].any()
    assert chance[truth[4]].min() > 0.9 and chance[GAP > 20].max() < 0.05
    account = json.loads(Path("out/forecast.json").read_text())
    volume, test = account["volume"], account["self_test"]
    assert volume["low"] < truth[8].sum() < volume["high"] and volume["forecast"] == found.sum()
    assert test["no_change"]["dice"] == pytest.approx(dice(truth[2], truth[4]))
    assert test["forecast"]["dice"] > 0.92

    page = Page(Path("out/report.html").read_text(encoding="utf-8"))
    assert hostile in page.text and "not for clinical decisions" in page.text
    assert "script" not in page.tags and len(page.links) == 4
    assert all(link.startswith("data:image/png") for link in page.links)

    assert main(["run", "out/forecast.toml", "--out", "again", "--no-plot"]) == 0
    assert np.array_equal(Image.open("again/final_mask.png"), Image.open("out/forecast_mask.png"))
    assert main(words) == 2  # It would replace the result.


def test_small_and_ragged_tumors_are_kept():
    star = (GAP < 2.5) | (abs(X - 20.5) < 1) & (GAP < 9) | (abs(Y - 16.5) < 1) & (GAP < 7)
    last = star | (radius(SHAPE, (36, 6)) < 1.5)
    forecast(saved({0: last, 30: last}), 60, "out")
    assert result()[last].mean() > 0.97 and result().sum() < 1.7 * last.sum()


@pytest.mark.slow
def test_two_close_scans_give_a_wide_interval_and_say_why():
    account = forecast(saved({0: GAP < 5, 0.25: GAP < 5.8}), 20, "out")
    volume = account["volume"]
    assert volume["forecast"] < account["baselines"]["dilation"]["volume"]
    assert volume["low"] < 0.4 * X.size < volume["high"]
    assert "long-horizon" in by_kind(account["warnings"])
    assert account["self_test"] is None and "cannot test itself" in account["warnings"][0]


@pytest.mark.slow
def test_slowing_is_found_and_a_loss_is_said():
    sizes = {0: 4, 2: 7.5, 4: 9.3, 6: 10.4, 8: 10.4}
    account = forecast(saved({day: r > GAP for day, r in sizes.items()}), 12, "out")
    slowing = account["rates"]["slowing"]
    assert slowing["value"] > 5 * slowing["prior"]
    assert account["volume"]["forecast"] < 0.85 * account["baselines"]["dilation"]["volume"]
    assert account["self_test"]["loses"] and "loses to no change" in account["warnings"][0]


def test_outlines_that_do_not_overlap_still_give_a_speed():
    account = forecast(
        saved({0: radius(SHAPE, (8, 8)) < 3, 4: radius(SHAPE, (30, 20)) < 8}), 5, "out"
    )
    assert account["rates"]["speed"]["value"] == pytest.approx(1.25, rel=0.4)
    assert any("poorly" in text for text in account["warnings"])


@pytest.mark.slow
def test_each_tissue_gets_its_speed():
    masks = {day: 4 + day * np.where(X > 20, 1.0, 0.4) > GAP for day in (0, 3, 6)}
    tissue = save(Path("tissues.npy"), 1 + (X > 20))
    account = forecast(saved(masks), 8, "out", tissue=tissue)
    rates = account["rates"]
    assert abs(account["scans"][-1]["fit"]["volume_error"]) < 0.1
    assert rates["tissue label_2"]["value"] > 1.6 * rates["tissue label_1"]["value"]
    assert set(load_case("out/forecast.toml").parameters.proliferation.values) > {"label_2"}


@pytest.mark.slow
def test_dated_volumes_with_two_schedules():
    shape, affine = (14, 13, 12), np.diag([2.0, 2, 2, 1])
    dates = {"2024-01-01": 2.4, "2024-01-21": 3.2}
    scans = {
        d: save(Path(f"{d}.nii.gz"), 4 * (radius(shape) < r).astype("u1"), affine)
        for d, r in dates.items()
    }
    Path("plans").mkdir()
    Path("plans/rt.csv").write_text("Date;Gy\n24.01.2024;4\n25.01.2024;4\n")
    Path("plans/rt.toml").write_text(
        "[[treatment]]\nkind='radiation'\nschedule='rt.csv'\nalpha=0.05\nbeta=0.005"
    )
    changes = ["parameters.epsilon=2.2"]
    account = forecast(
        scans, "2024-01-31", "out", labels=[4], compare="plans/rt.toml", overrides=changes
    )
    assert account["units"]["volume"] == "mm³" and account["comparison"]["difference"]["high"] < 0
    assert result(ending=".nii.gz").sum() * 8 == pytest.approx(account["volume"]["forecast"])
    assert result("forecast_mask_compared", ".nii.gz").sum() < 0.8 * result(ending=".nii.gz").sum()
    second = load_case("out/forecast_compared.toml")
    assert second.treatments[0].times == (3, 4) and str(second.units.start) == "2024-01-21"


@pytest.mark.slow
def test_response_is_fitted_across_a_resection_and_a_course():
    """The radius grows by 0.3 a day. Radiation halves the tumor, and so does the cut.

    The tumor closes up over what dies, so alpha is near the ln 2 / 6 Gy that halves a volume.
    """
    left = X < 20.3
    save(Path("cut.npy"), ~left)
    Path("plan.toml").write_text(
        "[[treatment]]\nkind='resection'\ntime=20\nfile='cut.npy'\n"
        "[[treatment]]\nkind='radiation'\ntimes=[11,12,13]\ndose=2\nalpha=0.06\nbeta=0"
    )
    masks = {0: GAP < 7, 10: GAP < 10, 14: GAP < 7.9}
    account = forecast(saved(masks), 20, "out", treatment="plan.toml")
    assert account["scans"][-1]["fit"]["dice"] > 0.9
    halving = np.log(2) / 6
    assert account["parameters"]["treatment.2.alpha"]["value"] == pytest.approx(halving, rel=0.1)
    response = account["rates"]["response to radiation"]
    assert 1 < response["low"] < halving / 0.06 < response["high"]
    assert dice(result(), (GAP < 9.7) & left) > 0.9


def test_rates_that_are_set_are_not_fitted():
    changes = ["parameters.proliferation=0.5", "parameters.consumption=0"]
    account = forecast(saved({0: GAP < 5, 2: GAP < 6}), 4, "out", overrides=changes)
    assert account["rates"] == {} and load_case("out/forecast.toml").parameters.proliferation == 0.5


def test_a_fit_that_stays_faster_than_its_steps_allow_is_warned_of(monkeypatch):
    monkeypatch.setattr("tumor_firedrake.inference.forecasting.fitting._MOST_FITS", 1)
    monkeypatch.setattr("tumor_firedrake.inference.forecasting.fitting._FASTER", 0.1)
    account = forecast(saved({0: GAP < 5, 2: GAP < 8}), 3, "out")
    assert "coarse-fit" in [warning.kind for warning in account["warnings"]]


def test_warnings_keep_their_kinds_and_are_stored_as_sentences():
    Path("none.toml").write_text("")
    changes = ["parameters.proliferation=0.1", "parameters.consumption=0"]
    scans = saved({0: GAP < 6, 1: GAP < 5})
    warnings = forecast(scans, 5, "out", treatment="none.toml", overrides=changes)["warnings"]
    kinds = [warning.kind for warning in warnings]
    assert kinds[:4] == ["no-self-test", "long-horizon", "untreated-shrinkage", "empty-schedule"]
    assert json.loads(Path("out/forecast.json").read_text())["warnings"] == warnings


def test_interrupted_fit_keeps_its_best_values():
    class Interrupter(logging.Handler):
        def emit(self, record):
            if record.getMessage().startswith("fit:"):
                signal.raise_signal(signal.SIGTERM)

    logger, handler = logging.getLogger("tumor_firedrake"), Interrupter()
    logger.addHandler(handler)
    try:
        files = saved({0: GAP < 4, 2: GAP < 6})
        assert (
            main(
                [
                    "forecast",
                    "--scan",
                    *(f"{d}={f}" for d, f in files.items()),
                    "--day=3",
                    "--out=out",
                ]
            )
            == 143
        )
    finally:
        logger.removeHandler(handler)
    assert json.loads(Path("out/best_so_far.json").read_text())["parameters"]["proliferation"] > 0


@pytest.mark.parametrize("where", ["recording", "fit", "ensemble"])
def test_signal_stops_within_a_step(where, monkeypatch):
    """It is sent during a step: the first, one of the fit's replays, or a member's."""
    steps = []
    apply = TimeStep.apply
    is_due = {
        "recording": lambda callers: True,
        "fit": lambda callers: "backward_jacobian" in callers,
        "ensemble": lambda callers: "add" in callers,
    }[where]

    def watched(step, *arguments):
        if steps or is_due({frame.name for frame in traceback.extract_stack()}):
            steps.append(step)
            signal.raise_signal(signal.SIGTERM)
        return apply(step, *arguments)

    monkeypatch.setattr(TimeStep, "apply", watched)
    with pytest.raises(Interrupted, match="SIGTERM"):
        forecast(saved({0: GAP < 7, 2: GAP < 8}), 3, "out", organ=save(Path("organ.npy"), GAP < 14))
    assert len(steps) == 1
    assert json.loads(Path("out/best_so_far.json").read_text())["parameters"]["proliferation"] > 0


@pytest.mark.slow
def test_fit_depends_on_neither_the_day_nor_the_future():
    scans = saved({0: GAP < 6.4, 2: GAP < 7.7, 4: GAP < 8.4})
    near = forecast(scans, 5, "near", treatment=radiation("past.toml", [1]))
    far = forecast(scans, 12, "far", treatment=radiation("more.toml", [1, 6, 6.5, 7]))
    for key in ("rates", "scans", "self_test", "noise"):
        assert near[key] == far[key]
    for name in ("epsilon", "mobility", "proliferation", "diffusivity", "treatment.1.alpha"):
        assert near["parameters"][name] == far["parameters"][name]


@pytest.mark.slow
@pytest.mark.parametrize("first, second", [([1, 2], [90]), ([1, 2, 5, 6], [5, 6])])
def test_equal_futures_differ_by_nothing(first, second):
    lobes = 1 + 0.3 * np.cos(5 * np.arctan2(Y - 16.6, X - 20.3))
    scans = saved({0: 7 * lobes > GAP, 4: 8 * lobes > GAP})
    keys = {"treatment": radiation("a.toml", first), "compare": radiation("b.toml", second)}
    account = forecast(scans, 8, "out", **keys)
    assert account["comparison"]["difference"] == {"forecast": 0, "low": 0, "high": 0}
    assert account["comparison"]["volume"] == account["volume"]
    assert np.array_equal(result("probability"), result("probability_compared"))


@pytest.mark.slow
def test_slight_dose_makes_a_slight_difference():
    scans = saved({0: GAP < 7, 4: GAP < 8})
    account = forecast(scans, 8, "out", compare=radiation("b.toml", [5], dose=0.1))
    difference = account["comparison"]["difference"]
    assert -3 <= difference["low"] < 0 and difference["high"] <= 0
    assert list(account["rates"]) == ["speed", "slowing"]


@pytest.mark.slow
@pytest.mark.parametrize("has_organ", [False, True])
def test_cropped_scans_give_the_forecast_of_whole_ones(has_organ):
    organ = save(Path("organ.nii.gz"), (GAP < 15).astype("u1")[..., None]) if has_organ else None
    whole = {0: GAP < 6, 3: GAP < 8}
    cropped = {}
    for day, mask in whole.items():
        (box,) = find_objects(mask.astype(int))
        affine = np.eye(4)
        affine[:2, 3] = [part.start for part in box]
        cropped[day] = save(
            Path(f"cropped_{day}.nii.gz"), mask[box].astype("u1")[..., None], affine
        )
    scans = saved({day: mask.astype("u1")[..., None] for day, mask in whole.items()}, ".nii.gz")
    expected = forecast(scans, 7, "whole", organ=organ)
    account = forecast(cropped, 7, "out", organ=organ)
    assert account["volume"] == pytest.approx(expected["volume"], rel=0.01)
    assert "beyond-scan" in by_kind(account["warnings"])
    assert "beyond-scan" not in by_kind(expected["warnings"])
    assert result(ending=".nii.gz").shape[:2] == (16, 16)
    image = read_image(Path("out/forecast_mask_whole.nii.gz"), 10**7)
    pixels = np.argwhere(image.values) + image.affine[:3, 3]
    assert len(pixels) == account["volume"]["forecast"]
    assert pixels.mean(axis=0) == pytest.approx([20.3, 16.6, 0], abs=0.3)


@pytest.mark.slow
def test_small_lesion_beside_a_large_tumor_grows_on():
    large = radius((96, 96), (36, 36))
    small = radius((96, 96), (80, 80))
    scans = saved({0: (large < 23.5) | (small < 2.2), 30: (large < 25) | (small < 3)})
    kinds = by_kind(forecast(scans, 60, "out")["warnings"])
    assert result()[small < 3].all()
    assert "small-lesions" not in kinds and "lost-lesions" not in kinds


def test_lesion_that_the_cells_lose_is_named():
    mask = (GAP < 10) | (radius(SHAPE, (37, 3)) < 1)
    warnings = forecast(saved({0: mask, 9: mask}), 99, "out", overrides=["parameters.epsilon=2.2"])
    assert (
        "1 lesion of scan_1.npy (1 pixels at (37.5, 3.5))"
        in (by_kind(warnings["warnings"])["lost-lesions"])
    )


@pytest.mark.slow
def test_empty_scan_after_a_resection_is_data():
    save(Path("cavity.npy"), GAP < 9)
    Path("plan.toml").write_text("[[treatment]]\nkind='resection'\ntime=1\nfile='cavity.npy'")
    relapse = radius(SHAPE, (28, 16))
    scans = saved({0: GAP < 6, 2: GAP < 0, 90: relapse < 4, 150: relapse < 7})
    account = forecast(scans, 190, "out", treatment="plan.toml")
    assert account["scans"][1]["volume"] == 0 and account["scans"][1]["fit"]["dice"] == 1
    assert dice(result(), relapse < 9) > 0.9 and "empty-scan" in by_kind(account["warnings"])


@pytest.mark.slow
def test_tumor_that_appears_has_grown_at_least_so_fast():
    speed = forecast(saved({0: GAP < 0, 10: GAP < 7}), 12, "out")["rates"]["speed"]
    assert 2 * speed["prior"] < speed["value"] and speed["low"] < 0.7 < speed["high"]


def test_empty_last_scan_gives_an_empty_forecast_and_says_what_that_means():
    account = forecast(saved({0: GAP < 7, 10: GAP < 0}), 20, "out")
    assert account["volume"]["high"] == 0 and not result().any()
    assert "recurrence" in by_kind(account["warnings"])["empty-scan"]
    case = load_case("out/forecast.toml")
    assert case.initial.profile(case.domain.points, 1.0) == pytest.approx(-1)


@pytest.mark.slow
def test_aligned_scans_fit_as_registered_ones_do():
    scans = saved({0: radius(SHAPE, (12, 12)) < 6, 3: radius(SHAPE, (27, 18)) < 7.5, 6: GAP < 9})
    words = [f"{day}={file}" for day, file in scans.items()]
    assert main(["forecast", "--scan", *words, "--day", "10", "--align", "--out", "out"]) == 0
    account = json.loads(Path("out/forecast.json").read_text())
    assert account["aligned"] and account["self_test"]["forecast"]["dice"] > 0.95
    assert dice(result(), GAP < 11) > 0.95


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_two_ranks_forecast_as_one_does(tmp_path):
    scans = saved({0: GAP < 7, 2: GAP < 8, 4: GAP < 8.3})  # each rank in a folder of its own
    keys = {"treatment": radiation("rt.toml", [3, 5])}
    alone = forecast(scans, 7, "alone", **keys, comm=MPI.COMM_SELF)
    out = MPI.COMM_WORLD.bcast(tmp_path / "out")
    together = forecast(scans, 7, out, **keys)
    assert together["volume"] == pytest.approx(alone["volume"], rel=0.01)
    for name, rate in alone["rates"].items():
        assert together["rates"][name]["value"] == pytest.approx(rate["value"], rel=0.01)
    assert np.load(out / "forecast_mask.npy").sum() == together["volume"]["forecast"]

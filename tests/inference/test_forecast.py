"""The forecast, on series whose outcome is known."""

import json
import logging
import signal
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from masks import radius, save
from PIL import Image

from tumor_firedrake import forecast, load_case
from tumor_firedrake.cli import main
from tumor_firedrake.imaging import read_image

SHAPE = (40, 32)
X, Y = np.indices(SHAPE)
GAP = radius(SHAPE, (20.3, 16.6))


@pytest.fixture(autouse=True)
def in_a_folder_with_a_small_ensemble(tmp_path, monkeypatch):
    monkeypatch.setattr("tumor_firedrake.inference.forecasting.ensemble.MEMBERS", 5)
    monkeypatch.chdir(tmp_path)


def saved(masks, ending=".npy"):
    return {
        day: save(Path(f"scan_{n}{ending}"), mask) for n, (day, mask) in enumerate(masks.items())
    }


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


def result(name="forecast_mask", ending=".npy"):
    return read_image(Path("out", name + ending), 10**7).values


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
def test_two_noisy_scans_give_no_wild_rate():
    account = forecast(saved({0: GAP < 5, 0.25: GAP < 5.8}), 20, "out")
    assert account["baselines"]["dilation"]["volume"] == X.size
    assert account["volume"]["forecast"] < 0.4 * X.size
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
    rates = forecast(saved(masks), 8, "out", tissue=tissue)["rates"]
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

    Alpha would be 0.115 if all that dies left at once. It is more, since the inside grows again.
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
    assert 0.115 < account["parameters"]["treatment.2.alpha"]["value"] < 0.2
    assert dice(result(), (GAP < 9.7) & left) > 0.9


def test_rates_that_are_set_are_not_fitted():
    changes = ["parameters.proliferation=0.5", "parameters.consumption=0"]
    account = forecast(saved({0: GAP < 5, 2: GAP < 6}), 4, "out", overrides=changes)
    assert account["rates"] == {} and load_case("out/forecast.toml").parameters.proliferation == 0.5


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


@pytest.mark.parametrize(
    "words, message",
    [
        ("--scan 0=a.npy --day 3", "at least two days"),
        ("--scan 0=a.npy 0=a.npy --day 3", "names 0.0 twice"),
        ("--scan 0=a.npy 2=a.npy --day 2", "must be after the last"),
        ("--scan 0=a.npy 2024-01-01=a.npy --day 3", "all by day"),
        ("--scan 0=a.npy 2=gone.npy --day 3", "there is no file"),
        ("--scan 0=empty.npy 2=a.npy --day 3", "empty.npy: the mask is empty"),
        ("--scan 0=small.npy 2=a.npy --day 3", "must share their grid"),
        ("--scan 0=a.npy 2=a.npy --day 3 --labels 4", "a.npy"),
        ("--scan 0=a.npy 2=a.npy --day 3 --set model=glss", "model cannot be set"),
        ("--scan 0=a.npy 2=a.npy --day 3 --set parameters.epsilon=-1", "epsilon must be greater"),
        ("--scan 0=a.npy 2=a.npy --day 3 --set time.stop=1", "not a known key"),
        ("--scan 0=a.npy 2=a.npy --day 3 --treatment bad.toml", "treatment.1.kind is missing"),
    ],
)
def test_bad_input(words, message, capsys):
    for name, mask in {"a": GAP < 5, "empty": GAP < 0, "small": GAP[:30] < 5}.items():
        save(Path(f"{name}.npy"), mask)
    Path("bad.toml").write_text("[[treatment]]\ndose = 2")
    assert main(["forecast", *words.split(), "--out", "out"]) == 2
    assert message in capsys.readouterr().err and not Path("out").exists()

"""What a forecast makes of its input, and says of it, before any run."""

import logging
import time
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from masks import radius, save
from series_files import GAP, SHAPE, X, by_kind, plan, radiation, saved

from tumor_firedrake import InputError, forecast
from tumor_firedrake.cli import main
from tumor_firedrake.shapes.scales import volume_of

GROWING = {0: GAP < 6, 10: GAP < 7, 20: GAP < 8}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_ordinary_series_has_no_warning():
    assert plan(saved(GROWING), 30, schedules=[radiation("rt.toml", [5, 25])]).warnings == []


def test_warnings_and_the_estimate_come_before_any_run(monkeypatch, caplog):
    def stop(*arguments):
        raise RuntimeError("the first run")

    monkeypatch.setattr("tumor_firedrake.inference.forecasting.forecaster.fit_and_forecast", stop)
    scans = saved({0: np.where(GAP < 3, 4, 3 * (GAP < 7)), 1: 3 * (GAP < 6)})
    with caplog.at_level(logging.INFO), pytest.raises(RuntimeError, match="the first run"):
        forecast(scans, 9, "out", treatment=radiation("rt.toml", [20, 21]))
    for words in ("cannot test", "as far ahead", "shrunk", "all read as tumor", "no effect"):
        assert words in caplog.text
    assert "2 doses of 2 Gy from day 20 to day 21" in caplog.text
    assert caplog.messages[-1].startswith("Estimated time: about")


def test_header_that_contradicts_itself_is_reported_before_any_run():
    for day in (0, 10):
        image = nibabel.Nifti1Image(GROWING[day].astype("u1")[..., None], np.eye(4))
        image.header["pixdim"][1:4] = 2
        nibabel.save(image, f"{day}.nii.gz")
    warnings = plan({0: "0.nii.gz", 10: "10.nii.gz"}, 20).warnings
    assert any("0.nii.gz" in text and "disagree" in text for text in warnings)


def test_estimate_grows_with_the_work():
    from tumor_firedrake.inference.forecasting.duration import expected_seconds

    near, far = (plan(saved(GROWING), day) for day in (30, 2000))
    seconds = [expected_seconds(p.series, p.scales, p.forecast_scales, 2, 1) for p in (near, far)]
    assert seconds[1] > 5 * seconds[0]
    assert "coarser-forecast" in by_kind(far.warnings) and far.scales == near.scales


@pytest.mark.parametrize(
    "days", [("2024-01-01", "2024-02-01", "2124-03-01"), ("1924-01-01", "2024-02-01", "2024-03-01")]
)
def test_century_is_refused_by_a_limit_that_can_be_raised(days):
    scans = saved({days[0]: GAP < 5, days[1]: GAP < 6})
    with pytest.raises(InputError, match=r"beyond the limit of 20,000.*raise limits.days"):
        forecast(scans, days[2], "out")
    assert plan(scans, days[2], overrides=["limits.days=40000"]).series.day > 36_000


def test_schedule_of_100_000_rows_is_refused_at_once():
    Path("doses.csv").write_text("day,dose\n" + "".join(f"{n / 100},1\n" for n in range(100_000)))
    Path("drug.toml").write_text(
        "[[treatment]]\nkind='drug'\nschedule='doses.csv'\nhalf_life=1\nkill=0.01"
    )
    started = time.process_time()
    with pytest.raises(InputError, match="raise limits.doses"):
        forecast(saved(GROWING), 30, "out", treatment="drug.toml")
    assert time.process_time() - started < 5


def test_compact_dates_are_dates():
    series = plan(saved({"20240301": GAP < 5, "20240331": GAP < 6}), "20240415").series
    assert (series.days, series.horizon) == ([0, 30], 15)


def test_numbered_scans_take_a_start_for_a_dated_schedule():
    schedules = [radiation("rt.toml", "[2024-03-04]")]
    with pytest.raises(InputError, match="units.start"):
        plan(saved(GROWING), 40, schedules=schedules)
    found = plan(saved(GROWING), 40, schedules=schedules, overrides=["units.start=2024-02-01"])
    assert found.series.schedules[0][0].times == (32,)
    assert str(found.case.units.start) == "2024-02-21"


@pytest.mark.parametrize(
    "times, dose, reason",
    [
        ([-300, -299], 2, "before the first scan"),
        ([30, 31], 2, "before the forecast's day"),
        ([5, 25], 0, "next to nothing"),
    ],
)
def test_course_that_cannot_act_is_reported(times, dose, reason):
    scans = saved({0: GAP < 8, 20: GAP < 7})
    idle = radiation("rt.toml", times, dose)
    found = plan(scans, 30, schedules=[idle])
    assert reason in by_kind(found.warnings)["idle-treatment"]
    assert "untreated-shrinkage" in by_kind(found.warnings)
    assert found.prior.names == ["speed", "slowing"]
    compared = plan(scans, 30, schedules=[None, idle])
    assert by_kind(compared.warnings)["idle-treatment"].startswith("the second schedule")


@pytest.mark.parametrize("region, is_idle", [(X < 2, True), (X < 18, False)])
def test_resection_beside_the_tumor_is_reported(region, is_idle):
    save(Path("cut.npy"), region)
    Path("cut.toml").write_text("[[treatment]]\nkind='resection'\ntime=22\nfile='cut.npy'")
    warnings = plan(saved(GROWING), 30, schedules=["cut.toml"]).warnings
    assert ("idle-treatment" in by_kind(warnings)) == is_idle


def test_second_schedule_gets_the_past_of_the_first():
    schedules = [radiation("a.toml", [5, 6, 25]), radiation("b.toml", [8, 26])]
    found = plan(saved(GROWING), 30, schedules=schedules)
    assert [course.times for course in found.series.schedules[1]] == [(26,), (5, 6)]
    assert "pasts-differ" in by_kind(found.warnings)


def test_future_fractions_do_not_change_how_long_the_past_ones_act():
    past, both = (
        plan(saved(GROWING), 30, schedules=[radiation("rt.toml", times)]).series.past
        for times in ([5, 6], [5, 6, 25, 25.25])
    )
    assert past == both


def test_shifted_scans_are_named_and_can_be_aligned():
    scans = saved({0: radius(SHAPE, (15, 16)) < 6, 10: radius(SHAPE, (21, 14)) < 8})
    assert "registration" in by_kind(plan(scans, 20).warnings)["shifted-scans"]
    found = plan(scans, 20, align=True)
    assert "shifted-scans" not in by_kind(found.warnings)
    first, last = found.series.masks
    assert first.centroid == pytest.approx(last.centroid)
    assert first.distance(last.centroid[None]) == pytest.approx(6, abs=0.6)


@pytest.mark.parametrize(
    "later", [radius(SHAPE, (25, 16.6)) < 11, (GAP < 7) | (radius(SHAPE, (35, 6)) < 4)]
)
def test_growth_to_one_side_is_no_shift(later):
    assert "shifted-scans" not in by_kind(plan(saved({0: GAP < 6, 10: later}), 20).warnings)


def test_each_picture_keeps_its_own_size_of_pixel():
    for day, size, pixel in ((0, 50, 5.0), (2, 80, 10.0)):
        mask = 255 * (radius((40, 40), (19.5, 19.5)) < size / pixel).astype("u1")
        keys = {"resolution": (1 / pixel, 1 / pixel), "metadata": {"unit": "um"}}
        tifffile.imwrite(f"{day}.tif", mask, imagej=True, **keys)
    found = plan({0: "0.tif", 2: "2.tif"}, 4)
    areas = [volume_of(mask) for mask in found.series.masks]
    assert areas == pytest.approx(np.pi * np.square([0.05, 0.08]), rel=0.05)
    assert "field_of_view" not in " ".join([*found.warnings, *found.describe()])


def test_aligned_pictures_may_be_cropped_each_in_its_own_way():
    masks = {0: (GAP < 6)[12:30, 5:], 10: GAP < 8}
    scans = saved(masks, ".png")
    with pytest.raises(InputError, match="must share their grid"):
        plan(scans, 20)
    found = plan(scans, 20, align=True)
    first, last = found.series.masks
    assert volume_of(first) == masks[0].sum()
    assert first.centroid == pytest.approx(last.centroid)
    assert "pixels count as equal" in by_kind(found.warnings)["unregistered"]


def test_aligned_micrographs_keep_their_sizes_whatever_their_shapes():
    for day, size, pixel, shape in (
        (0, 50, 5, (30, 44)),
        (1, 60, 10, (25, 20)),
        (2, 80, 10, SHAPE),
    ):
        mask = 255 * (radius(shape) < size / pixel).astype("u1")
        keys = {"resolution": (1e4 / pixel, 1e4 / pixel), "resolutionunit": "CENTIMETER"}
        tifffile.imwrite(f"{day}.tif", mask, **keys)
    found = plan({day: f"{day}.tif" for day in range(3)}, 4, align=True)
    areas = [volume_of(mask) for mask in found.series.masks]
    assert areas == pytest.approx(np.pi * np.square([0.05, 0.06, 0.08]), rel=0.05)
    assert found.warnings == []


def test_blank_white_picture_is_an_empty_scan():
    found = plan(saved({0: GAP >= 0, 10: GAP >= 5, 20: GAP >= 7}, ".png"), 30)
    assert [volume_of(mask) for mask in found.series.masks] == [0, (GAP < 5).sum(), (GAP < 7).sum()]
    assert {"background", "empty-scan"} <= set(by_kind(found.warnings))


def test_several_labels_are_reported_unless_chosen():
    scans = saved({day: np.where(r > GAP, 4, 3 * (GAP < 10)) for day, r in ((0, 8), (9, 6))})
    assert "several-labels" in by_kind(plan(scans, 20).warnings)
    assert "several-labels" not in by_kind(plan(scans, 20, labels=[3]).warnings)


@pytest.mark.parametrize("later, differs", [("edema", True), ("Tumor", False)])
def test_segments_of_other_names_are_reported(later, differs):
    for day, name in ((0, "tumor"), (9, later)):
        image = sitk.GetImageFromArray((6 + day / 9 > GAP).astype("u1")[None])
        for key, value in {"ID": "a", "Name": name, "LabelValue": "1", "Layer": "0"}.items():
            image.SetMetaData(f"Segment0_{key}", value)
        sitk.WriteImage(image, f"{day}.seg.nrrd")
    warnings = plan({0: "0.seg.nrrd", 9: "9.seg.nrrd"}, 20).warnings
    assert ("segments-differ" in by_kind(warnings)) == differs


def test_tumor_cut_by_the_image_is_reported():
    scans = saved({day: radius(SHAPE, (2, 16)) < r for day, r in ((0, 7), (9, 8))})
    assert "cut-tumor" in by_kind(plan(scans, 20).warnings)


def test_cells_are_refined_for_a_lesion_or_it_is_named():
    def beside_a_large_tumor(size, small):
        shape = (3 * size, 3 * size)
        lesion = radius(shape, (2.6 * size, 2.6 * size)) < small
        return plan(saved({d: lesion | (radius(shape) < size - 2 + d) for d in (0, 2)}), 3)

    kept = beside_a_large_tumor(45, 3)
    assert kept.scales.cell == 1 and "small-lesions" not in by_kind(kept.warnings)
    named = beside_a_large_tumor(150, 2)
    assert "1 lesion of scan_1.npy (9 pixels at (390" in by_kind(named.warnings)["small-lesions"]


@pytest.mark.parametrize(
    "words, message",
    [
        ("--scan 0=a.npy --day 3", "at least two days"),
        ("--scan 0=a.npy 0=a.npy --day 3", "names 0.0 twice"),
        ("--scan 0=a.npy 2=a.npy --day 2", "must be after the last"),
        ("--scan 0=a.npy 2=a.npy --day 1e300", "raise limits.days"),
        ("--scan 0=a.npy 2024-01-01=a.npy --day 3", "all by day"),
        ("--scan 0=a.npy 2=gone.npy --day 3", "there is no file"),
        ("--scan 0=empty.npy 2=empty.npy --day 3", "empty.npy: the mask is empty"),
        ("--scan 0=small.npy 2=a.npy --day 3", "must share their grid"),
        ("--scan 0=a.npy 2=a.npy --day 3 --labels 4", "a.npy"),
        ("--scan 0=a.npy 2=a.npy --day 3 --set model=glss", "model cannot be set"),
        ("--scan 0=a.npy 2=a.npy --day 3 --set parameters.epsilon=-1", "epsilon must be greater"),
        ("--scan 0=a.npy 2=a.npy --day 3 --set time.stop=1", "not a known key"),
        ("--scan 0=a.npy 2=a.npy --day 3 --treatment bad.toml", "treatment.1.kind is missing"),
        (
            "--scan 20240101=a.npy 20240201=a.npy --day 20240301 --set units.start=2024-01-01",
            "cannot be set for dated scans",
        ),
    ],
)
def test_bad_input(words, message, capsys):
    for name, mask in {"a": GAP < 5, "empty": GAP < 0, "small": GAP[:30] < 5}.items():
        save(Path(f"{name}.npy"), mask)
    Path("bad.toml").write_text("[[treatment]]\ndose = 2")
    assert main(["forecast", *words.split(), "--out", "out"]) == 2
    assert message in capsys.readouterr().err and not Path("out").exists()

"""Each column of a table is understood, or else named in a warning or an error."""

import math
import time

import pytest

from tumor_firedrake import InputError, Units, load_case
from tumor_firedrake.files.volumes import read_volume_table, read_volumes
from tumor_firedrake.treatments.schedules import read_schedule

UNITS = Units(length="mm", start="2024-03-01")  # a Friday
SIX_WEEKS = [3 + 7 * week + day for week in range(6) for day in range(5)]
CASE = """
model = "glss"
units = {start = 2024-03-01}
domain = {lower = [-3, -3], upper = [3, 3], cells = [8, 8]}
initial = {shape = "superellipse"}
time = {step = 0.1, end = 60}
treatment = [{kind = "radiation", schedule = "plan.csv", alpha = 0.1, beta = 0.01}]
"""


@pytest.fixture
def read(tmp_path):
    """Reads a table whose lines are separated by " | ", and gives the kinds of its warnings."""

    def read(text, kind="radiation", name=None, units=UNITS):
        path = tmp_path / "plan.csv"
        path.write_text(text.replace(" | ", "\n"), encoding="utf-8")
        times, doses, warnings = read_schedule(path, kind, name, True, units, None)
        return pytest.approx(times), pytest.approx(doses), [one.kind for one in warnings]

    return read


@pytest.mark.parametrize(
    "text, kinds",
    [
        ("Start date,Dose per fraction (Gy),Fractions | 2024-03-04,2,30", ["assumed-days"]),
        ("Start,Dose (Gy),Number of fractions,Days per week | 2024-03-04,2,30,5", []),
        ("Start,Dose,Fractions,Days per week | -,-,-,- | 2024-03-04,2.0,30.0,5.0", []),
        ("Start,Dose/fx (cGy),# Fx,Fx/week | 20240304,200,30,5", []),
        ("Date;Dose;Frequency | 4.3.2024;2,0 Gy x 30;Mon-Fri", []),
        ("Date,Dose,Schedule | 2024-03-04,30 × 200 cGy,5x/week", []),
        ("Date,Dose | 2024-03-04,60 Gy in 30 fractions", ["assumed-days"]),
        ("Date,Dose | 2024-03-04,60Gy/30fx", ["assumed-days"]),
        ('Date,Dose | 2024-03-04,"2 Gy, 30 fractions"', ["assumed-days"]),
        ("Date,Dose,Fractions | 2024-03-04,60,30", ["assumed-days", "total-dose"]),
        ("Start date,End date,Total dose (Gy),Fractions | 2024-03-04,2024-04-12,60,30", []),
        ("From,To,Fraction (Gy),Total (Gy) | 2024-03-04,2024-04-12,2,60", []),
        ("Start date,End date,Dose,Frequency | 2024-03-04,2024-04-12,2,weekdays", []),
        ("Dates,Dose,Frequency | 2024-03-04 to 2024-04-12,2,Mon-Fri", []),
        ("Date,Dose,Fractions | 2024-03-04,2,15 | 2024-03-25,2,15", ["assumed-days"]),
        ("Day,Dose,Duration (weeks),Fractions per week | 3,2,6,5", []),
        ("Date,Dose,Fractions,Days | 2024-03-04,2,23,Mon-Fri | 2024-04-04,2,7,Mon-Fri", []),
    ],
)
def test_a_course_in_one_row(read, text, kinds):
    assert read(text) == (SIX_WEEKS, [2] * 30, kinds)


@pytest.mark.parametrize(
    "text, kinds",
    [
        ("Date,Fraction (Gy),Accumulated dose (Gy) | 2024-03-04,2,2 | 2024-03-06,2,4", []),
        ("Date,Dose to date (cGy),Dose (Gy) | 2024-03-04,200,2 | 2024-03-06,400,2", []),
        ("Date,Cumulative dose | 2024-03-04,2 | 2024-03-06,4", ["running-total"]),
        ("Date,Cumulative dose | 2024-03-06,4 | 2024-03-04,2", ["running-total"]),
        ("Name,Day,Dose | Ann,3,2 | Bob,5,2", ["several-patients", "ignored-columns"]),
        ("Day,Dose,Not given | 3,2, | 4,2,x | 5,2,", ["missed-doses"]),
        ("Day,Dose,Total dose | 3,2,60 | 5,2,60", ["total-disagrees"]),
        ("Day,Dose,Given | 3,2,yes | 4,2,no | 5,2,Y", ["missed-doses"]),
        ("Day,Dose,Delivered? | 3,2,x | 4,2, | 5,2,x", ["missed-doses"]),
        ("Day,Dose,Dose given | 3,2,TRUE | 4,2,FALSE | 5,2,TRUE", ["missed-doses"]),
        ("Day,Dose,Cancelled | 3,2,0 | 4,2,1 | 5,2,0", ["missed-doses"]),
        ("Day,Dose | 3,2 | 4,missed | 5,2", ["missed-doses"]),
        ("Day,Dose,Status | 3,2,Administered | ,2,Not done | 5,2,Completed", ["missed-doses"]),
        ("Day,Dose,Valid | 3,2,yes | 5,2,no", ["ignored-columns", "doubtful-row"]),
        ("Day,Dose,Notes | 3,2, | 5,2,held for fever", ["ignored-columns", "doubtful-row"]),
        ("Treatment date,Treatment site,Dose | 2024-03-04,Brain,2 | 2024-03-06,Brain,2", None),
        ("Day,Dose,Number | 3,2,30 | 5,2,5", None),
        ("Day,Dose,Cycle length (days) | 3,2,28 | 5,2,28", None),
        ("Day,Planned dose,Delivered dose | 3,3,2 | 5,3,2", None),
        ("Day,Dose,Planned fractions | 3,2,35 | 5,2,35", None),
        ("Date,Day,Dose | 2024-03-04,Mon,2 | 2024-03-06,Wed,2", None),
        ("Date,Days,Dose | 2024-03-04,1,2 | 2024-03-06,3,2", None),
        ("Day,RT (Gy),TMZ (mg) | 3,2,140 | 4,,140 | 5,2,", None),
        ("Patient ID,Fx,Day,Dose | P1,1,3,2 | P1,2,5,2", []),
        ("Fraction,Day,Dose | #1,3,2 | #2,5,2", []),
        ("Day,Dose,Unit | 3,200,cGy | 5,2,Gy", []),
        ("Time,Dose | h,cGy | 72,200 | 120,200", []),
        ("Date;Dose | [yyyy-mm-dd];[cGy] | 2024-03-04;200 | 2024-03-06;200", []),
        ("time_h,dose_cGy | 72,200 | 120,200", []),
        ("Time,Time unit,Dose | 72,hours,2 | 5,days,2", []),
        ("Time,Dose | Day 3,2 Gy | 120 h,200 cGy", []),
        ("Day,Dose | 20240304,2 | 20240306,2", []),
        ("Day,Dose (BED) | 3,2 | 5,2", ["unknown-unit"]),
    ],
)
def test_two_fractions(read, text, kinds):
    times, doses, found = read(text)
    assert (sorted(times.expected), doses) == (pytest.approx([3, 5]), [2, 2])
    assert found == (["ignored-columns"] if kinds is None else kinds)


@pytest.mark.parametrize(
    "text, times, doses",
    [
        ("Time (h),Dose (mg) | 0,100 | 24,100 | 48,100", [0, 1, 2], [100] * 3),
        ("Week,Dose | 0,10 mg/kg | 2,10 mg/kg", [0, 14], [10, 10]),
        ("Day,Dose | 0,0.1 g | 1,150 mg", [0, 1], [100, 150]),
        ("Date,Time,Dose | 2024-03-04,06:00,5 | 2024-03-04,6 pm,5", [3.25, 3.75], [5, 5]),
        ("Day,Dose,Frequency,Days | 0,75 mg/m²,BID,2", [0, 0.5, 1, 1.5], [75] * 4),
        ("Days,Dose,Frequency | 1-3,150,daily | 8,100,once", [1, 2, 3, 8], [150, 150, 150, 100]),
        ("Day,Dose,Frequency,Cycles | 1,10,q2w,3", [1, 15, 29], [10] * 3),
        ("Day,Dose,Total doses,Interval (h) | 0,10,3,12", [0, 0.5, 1], [10] * 3),
        ("Date,Dose,Doses,Days | 2024-03-05,9,3,Mon Wed Fri", [5, 7, 10], [9] * 3),
        (
            "Day,Dose,Frequency,Doses,Cycles,Cycle length (days) | 0,9,daily,2,2,28",
            [0, 1, 28, 29],
            [9] * 4,
        ),
        ("Drug,Day,Dose | Sumatinib,0,1 | Sumatinib,1,1", [0, 1], [1, 1]),
    ],
)
def test_drugs(read, text, times, doses):
    assert read(text, "drug") == (times, doses, [])


def test_times_are_in_the_case_s_unit(read):
    hours = Units(time="hour")
    assert read("Day,Dose,Fractions,Frequency | 1,2,2,daily", units=hours)[0] == [24, 48]
    assert read("Time,Dose | 5,2", units=hours)[0] == [5]


def test_a_name_picks_one_of_several_drugs(read):
    rows = "Day,Type,Drug,Dose | 0,Chemo,TMZ,100 | 1,Chemo,CCNU,90"
    with pytest.raises(InputError, match="name must be one of CCNU, TMZ"):
        read(rows, "drug")
    assert read(rows, "drug", "CCNU")[:2] == ([1], [90])
    assert read("Day,TMZ (mg),CCNU (mg) | 0,100, | 1,,90", "drug", "CCNU")[:2] == ([1], [90])


@pytest.mark.parametrize(
    "text, message, mended, total",
    [
        (
            "Day,Dose,Fractions | 0,24,3",
            "line 2.*total dose",
            "Day,Total dose,Fractions | 0,24,3",
            24,
        ),
        ("Day,Dose,Fractions | 0,8,3", "dose per fraction", "Day,dose per fraction,Fx | 0,8,3", 24),
        ("Day,Dose | 0,2 x 30", "line 2.*2 Gy x 30", "Day,Dose | 0,2 Gy x 30", 60),
        ("Day,Dose,Fraction | 0,2,30", "dose number", "Day,Dose,dose number | 0,2,30", 2),
        (
            "Day,Dose,Frequency | 0,2,daily",
            "number of doses",
            "Day,Dose,Frequency,number of doses | 0,2,daily,4",
            8,
        ),
        ("Day,Total dose | 0,2 | 1,4", "cumulative dose", "Day,cumulative dose | 0,2 | 1,4", 4),
        ("Day,Total dose | 0,2 | 1,4", "single dose", "Day,single dose | 0,2 | 1,4", 6),
        ("Day;Dose | 0;1,800", "write 1.8000 or 1800", "Day;Dose | 0;1.8000", 1.8),
        ("Patient,Day,Dose | A,0,2 | B,1,2", "line 3.*'B'", "Patient,Day,Dose | A,0,2", 2),
        ("Week,Day,Dose | 1,1,2 | 2,1,2", "starts afresh", "Week,Day,Dose | 1,1,2 | 2,8,2", 4),
        ("Day,Dose (mg) | 0,2", "in Gy", "Day,Dose (Gy) | 0,2", 2),
        (
            "Day,Dose,Given | 0,2,y | 1,2,n | 2,2,",
            "line 4.*yes or no",
            "Day,Dose,Given | 0,2,yes",
            2,
        ),
        (
            "Start day,End day,Dose | 0,4,2",
            "frequency",
            "Start day,End day,Dose,frequency | 0,4,2,daily",
            10,
        ),
    ],
)
def test_what_is_ambiguous_is_refused_with_advice_that_works(read, text, message, mended, total):
    with pytest.raises(InputError, match=message):
        read(text)
    assert sum(read(mended)[1].expected) == pytest.approx(total)


def test_units_of_a_drug_that_do_not_convert_are_refused(read):
    with pytest.raises(InputError, match="line 3.*mg/kg"):
        read("Day,Dose | 0,100 mg | 1,2 mg/kg", "drug")


def case_with(folder, plan, *changes):
    (folder / "plan.csv").write_text(plan)
    (folder / "case.toml").write_text(CASE)
    return load_case(folder / "case.toml", changes)


def test_a_case_describes_each_course_and_keeps_it_when_saved(tmp_path):
    case = case_with(tmp_path, "Start,Dose,Days per week\n2024-03-04,2 Gy x 30,5\n")
    line = "treatment.1, radiation: 30 doses of 2 Gy from 2024-03-04 to 2024-04-12, 60 Gy in total"
    assert case.describe() == [line]
    assert load_case(case.save(tmp_path / "saved")).treatments == case.treatments


def test_compact_dates_are_dates_in_a_case_too(tmp_path):
    changes = ["treatment.1.schedule=none", "treatment.1.times=[20240304]", "treatment.1.dose=2"]
    case = case_with(tmp_path, "", *changes, "time.end='20240331'")
    assert (case.treatments[0].times, case.time.end) == ((3,), 30)
    assert Units(time="second").time_of("end", 20240304) == 20240304


@pytest.mark.parametrize(
    "plan, limit",
    [
        ("day,dose\n" + "".join(f"{n / 100},2\n" for n in range(100_000)), "doses"),
        ("day,single dose,fractions,interval (h)\n0,0.01,20000,1\n", "doses"),
        ("date,dose\n2024-03-04,2\n2124-03-05,2\n", "days"),
        ("start,end,single dose,frequency\n2024-03-04,2124-03-04,2,weekly\n", "days"),
    ],
    ids=["rows", "count", "year", "end"],
)
def test_an_absurd_schedule_is_refused_at_once_by_a_limit_that_can_be_raised(tmp_path, plan, limit):
    start = time.process_time()
    with pytest.raises(InputError, match=f"raise limits.{limit}"):
        case_with(tmp_path, plan)
    assert time.process_time() - start < 3
    assert case_with(tmp_path, plan[:110_000].rpartition("\n")[0], f"limits.{limit}=200000")


def volumes(folder, text, dimension=3, units=UNITS):
    (folder / "sizes.csv").write_text(text.replace(" | ", "\n"), encoding="utf-8")
    return read_volume_table(folder / "sizes.csv", units, dimension)


@pytest.mark.parametrize(
    "text",
    [
        "Time (h),Volume (µL) | 48,4000",
        "Week;Volume | ;cm³ | 0,2857142857142857;4",
        "Scan date,Volume,Unit | 20240303,4,mL",
        f"Day,Diameter (cm) | 2,{2 * (3 / math.pi) ** (1 / 3)}",
    ],
)
def test_tables_of_volumes_share_these_rules(tmp_path, text):
    found, warnings = volumes(tmp_path, text)
    assert (*found.popitem(), warnings) == (pytest.approx(2), pytest.approx(4000), [])


def test_volumes_that_would_be_misread(tmp_path, caplog):
    for text, message in {
        "Patient,Day,Volume | A,1,2 | B,1,3": "keep only the rows of one",
        "Day,Volume (mm²) | 1,2": "needs it in mm3",
        "Day,Volume (voxels) | 1,2": "needs it in mm3",
        "Day,Area | 1,2": "3 dimensions",
    }.items():
        with pytest.raises(InputError, match=message):
            volumes(tmp_path, text)
    assert volumes(tmp_path, "Day,Volume (mL) | 1,2", units=Units())[1][0].kind == "unknown-unit"
    volumes(tmp_path, "Well,Day,Volume | A,1,2 | B,1,4")
    assert read_volumes(tmp_path / "sizes.csv", UNITS, 3) == {1: 3}
    assert "sizes.csv: the column 'Well' is ignored" in caplog.text

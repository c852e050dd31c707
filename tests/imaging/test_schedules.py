"""Tables of doses and of volumes, as spreadsheets save them."""

import math

import pytest

from tumor_firedrake import InputError, Units
from tumor_firedrake.files.volumes import read_volumes
from tumor_firedrake.treatments.schedules import read_schedule

UNITS = Units(length="mm", start="2024-03-01")


def read(tmp_path, text, encoding="utf-8", kind="radiation", name=None, order=None):
    (tmp_path / "plan.csv").write_bytes(text.encode(encoding))
    return read_schedule(tmp_path / "plan.csv", kind, name, True, UNITS, order)


@pytest.mark.parametrize(
    "text",
    [
        "date,dose\n2024-03-04,1.8\n2024-03-13,2\n",
        "\ufeffDatum;Dosis (Gy)\r\n04.03.2024;1,8\r\n13.03.24;2\r\n;\r\n",
        "Date\tDose [cGy]\n3/4/2024\t180\n3/13/2024\t200\n",
        'Dose by date\n\nFraction,Treatment Date,Dose,Total dose\n1,04/03/2024,"1,8",1.8\n'
        "2,13/03/2024,2 Gy,3.8\nTotal,,3.8,\n",
        'date,dose\n"Monday, March 4, 2024",180 cGy\n13-Mar-24,2\n',
        "date,dose\n45355,1.8\n45364,2\n",
        "type,day,dose\nＲＴ,3,１．８\nRT,12,2\n",
        "day,Gy\n3,1.8\n12,2\n",
        "date,dose\n2024/03/04 00:00,1.8\n2024-03-13T00:00:00,2\n",
    ],
)
def test_spellings(tmp_path, text):
    assert read(tmp_path, text) == ([3, 12], pytest.approx([1.8, 2]), [])
    assert read(tmp_path, text, "utf-16")[0] == [3, 12]


def test_ambiguous_date_is_refused_by_name_until_its_order_is_given(tmp_path):
    text = "date,dose\n03/03/2024,2\n04/03/2024 12:00,2\n"
    with pytest.raises(InputError, match="line 3: the date 04/03/2024 12:00 is ambiguous"):
        read(tmp_path, text)
    assert read(tmp_path, text, order="dmy")[0] == [2, 3.5]
    assert read(tmp_path, text, order="mdy")[0] == [2, 33.5]


def test_rows_of_other_kinds_and_missed_doses_are_left_out_and_reported(tmp_path):
    text = (
        "date,type,dose,status\n2024-03-02,Radiotherapy,2,given\n2024-03-03,RT,2,missed\n"
        "2024-03-04,TMZ,140 mg,given\n2024-03-05,MRI,,done\n"
    )
    times, doses, warnings = read(tmp_path, text)
    assert (times, doses) == ([1], [2])
    assert "MRI, TMZ" in warnings[0] and "1 of its doses" in warnings[1]
    assert read(tmp_path, text, kind="drug", name="tmz") == ([3], [140], [])
    with pytest.raises(InputError, match="name must be one of"):
        read(tmp_path, text, kind="drug")


@pytest.mark.parametrize(
    "text, message",
    [
        ("when,how much\n1,2\n", "no header"),
        ("date,dose\n", "no rows"),
        ("date,dose\n2024-03-04,1,8\n", "line 2 has more cells"),
        ("date;dose\n2024-03-04;1,800\n", "decimals or thousands"),
        ("day;dose\n1;2,5\n2;1.800\n", "decimals or thousands"),
        ("date,dose\n2024-03-04,\n", "line 2: dose is ''"),
        ("date,dose\n2024-03-04,2 Sv\n", "known unit"),
        ("date,dose\n13/03/2024,2\n03/14/2024,2\n", "not a date like the others"),
        ("date,dose\nMarch 4,2\n", "not a date"),
        ("date,dose\n2024-02-30,2\n", "not a date"),
        ("start date,end date,dose\n2024-03-04,2024-03-08,2\n", "could both be meant"),
        ("PK\x03\x04", "save it as CSV"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "column, values, expected",
    [
        ("volume", (2, 4), 3),
        ("Volume (cm³)", (2, 4), 3000),
        ("volume", ('"1,250.5"', "2 749.5"), 2000),
        ("volume_ml", (2, 4), 3000),
        ("radius_um", (900, 1100), 4 / 3 * math.pi),
    ],
)
def test_volumes_are_averaged_in_the_case_s_unit(tmp_path, column, values, expected):
    rows = "".join(f"2024-03-08,{value}\n" for value in values)
    (tmp_path / "sizes.csv").write_text(f"date,{column}\n{rows}", encoding="utf-8")
    assert read_volumes(tmp_path / "sizes.csv", UNITS, 3) == {7: pytest.approx(expected)}

"""The size and number of each row's doses, from a dose per fraction, a total or both."""

import itertools
import math
import re
from typing import Any

import numpy as np

from ...files.columns import DATE, Column, Row, choose
from ...files.quantities import GRAYS, MILLIGRAMS, NUMBER, Quantity, number
from ...files.tables import Table
from ...support.data import Array
from ...support.errors import InputError

COUNTED = "fractions fx fxs fr sessions doses administrations treatments repeat repeats fraktionen"

_DOSE = "dose doses dosis dosage amount einzeldosis gesamtdosis"
_NO_DOSE = f"{DATE} time unit units number no nr n count rate status interval frequency weight"
_RUNNING = "cumulative cumulated cum accumulated running sum date far kumulativ"
_TOTAL = f"{_RUNNING} total overall course gesamtdosis"
_EACH = "fraction fx session single each daily einzeldosis administration"
_DELIVERED = "delivered actual given administered received"

_TIMES = r"\s*[x×*]\s*"
_COUNT_WORD = r"\s*(?:fractions?|fx|fr|f|doses|sessions|#)"
# The ways to write a course in one cell, and whether the dose in each is that of the whole course.
_COURSE_FORMS = [
    (rf"(?P<dose>{NUMBER}\s*[^\W\dx][^×*]*?){_TIMES}(?P<count>\d+)(?:{_COUNT_WORD})?", False),
    (rf"(?P<count>\d+)(?:{_COUNT_WORD})?(?:{_TIMES}| of )(?P<dose>{NUMBER}\s*[^\W\d].*)", False),
    (rf"(?P<dose>\d+[.,]\d+){_TIMES}(?P<count>\d+)", False),
    (rf"(?P<count>\d+){_TIMES}(?P<dose>\d+[.,]\d+)", False),
    (rf"(?P<dose>.+?)\s*(?: in |/)\s*(?P<count>\d+){_COUNT_WORD}", True),
    (r"(?P<dose>.+?gy)\s*(?: in |/)\s*(?P<count>\d+)", True),
    (rf"(?P<dose>.+?)[,;]? (?P<count>\d+){_COUNT_WORD}", None),
]
_LARGEST_COURSE = 100.0  # Gy
_SMALLEST_FRACTION = 1.5  # Gy, of a usual course


def is_dose(column: Column) -> bool:
    """Whether a column has doses, by its name or by its unit."""
    if column.has(_NO_DOSE) and "to date" not in column.name.lower().replace("_", " "):
        return False
    return column.has(_DOSE) or _kind_of(column.unit) is not None


def whole_number(row: Row, column: Column) -> int:
    """The count in a cell such as "30" or "30 fx"."""
    value = number(re.sub(rf"(?i)^x|x$|{_COUNT_WORD}$", "", row[column]))
    if value is None or value < 1 or not value.is_integer():
        raise InputError(f"{row.quote(column)}, which must be a whole number from 1 on")
    return int(value)


class Doses:
    """Reads a schedule's columns of doses, totals and counts.

    Of a table with a column of doses for each treatment, it leaves only this treatment's rows.
    `needed` says that the case gives no dose itself.
    """

    def __init__(self, table: Table, kind: str, name: str | None, *, needed: bool) -> None:
        self._table = table
        self._kind = kind
        self._needed = needed
        self._each, self._total = self._choose_columns(name)
        self._counts: list[int | None] = [None] * len(table.rows)
        # Whether each entry of `_each` is a course's whole dose; None if nothing says so.
        self._is_whole: list[bool | None] = [None] * len(table.rows)
        self._values: list[float] = []
        self._totals: list[float] = []
        self._count_column: Column | None = None
        self._read_values()
        self._read_counts()

    def counts(self, days: list[float], *, is_course: bool) -> list[int | None]:
        """The number of doses in each row that states it, be it only as a total over a dose.

        The rows begin on these `days`. `is_course` says that other columns show them to be courses.
        """
        if self._count_column and self._counts_the_plan(self._count_column, days):
            self._counts = [None] * len(days)
            return self._counts
        self._table.mark_read(self._count_column)
        is_course = is_course or len(self._table.rows) == 1
        if not (is_course and self._values and self._totals) or self._is_running():
            return self._counts
        counts = list(self._counts)
        for n, (dose, total) in enumerate(zip(self._values, self._totals, strict=True)):
            ratio = total / dose if dose else 0.0
            if counts[n] is None and 1.5 < ratio < math.inf and math.isclose(ratio, round(ratio)):
                counts[n] = round(ratio)
        return counts

    def sizes(self, times_by_row: list[list[float]], most_per_day: int) -> list[float] | None:
        """Every dose in turn, given each row's times; None if the table has no doses."""
        counts = [len(times) for times in times_by_row]
        order = np.argsort([times[0] for times in times_by_row], kind="stable")
        table = self._table
        if self._each:
            if most_per_day > 1 and re.search(r"(?i)daily|(per |/)d(ay)?\b", self._each.name):
                raise InputError(
                    f"{self._each.name!r} is given in several parts a day; state one part, in a "
                    'column "single dose"'
                )
            if max(counts) > 1 and self._each.mentions("week weekly wk cycle"):
                text = f"{self._each.name!r} is read as each single dose; state that if it is less"
                table.warn("total-dose", text)
            sizes = [self._size(self._each, n, count) for n, count in enumerate(counts)]
            self._check_totals(np.multiply(sizes, counts).tolist())
            self._check_not_running(self._each)
        elif self._total:
            totals = self._row_totals(self._total, counts, order)
            sizes = [total / count for total, count in zip(totals, counts, strict=True)]
        else:
            return None
        for row, size in zip(table.rows, sizes, strict=True):
            if size < 0:
                raise InputError(f"line {row.line}: its dose is negative")
        return [size for size, count in zip(sizes, counts, strict=True) for _ in range(count)]

    def _choose_columns(self, name: str | None) -> tuple[Column | None, Column | None]:
        """The column of single doses and that of totals, either of which may be missing."""
        table = self._table
        columns = [one for one in table.unread() if is_dose(one)]
        if self._needed and not columns:
            columns = [one for one in table.columns if is_dose(one)]
        # Beside another column of doses, "Doses" is their number.
        columns = [one for one in columns if one.unit or not one.has("doses")] or columns
        named = [one for one in columns if name and one.mentions(name.lower())]
        own = named or [one for one in columns if _kind_of(one.unit) in (self._kind, None)]
        own = own or columns
        totals = [one for one in own if one.mentions(_TOTAL) and one.per not in _EACH.split()]
        singles = [one for one in own if one not in totals]
        each = choose(
            singles,
            lambda one: one.mentions(_EACH),
            lambda one: any(re.search(r"[2-9]|\d\d", cell) for cell in table.cells(one)),
            lambda one: one.mentions(_DELIVERED),
            lambda one: one.words == ["dose"],
            lambda one: one.has("dose dosis"),
        )
        if each is None and not self._needed:
            return None, None
        if each and each.mentions(_EACH) and not totals:  # as "Dose" beside "Dose per fraction"
            totals = [one for one in singles if one.words == ["dose"] and one is not each]
        others = [one for one in columns if one not in own]
        if each and others:
            table.rows = [
                row for row in table.rows if row[each].strip("-") or not any(row[c] for c in others)
            ]
        if each:
            totals = [one for one in totals if all(map(_starts_with_digit, table.cells(one)))][:1]
        return each, choose(totals)

    def _read_values(self) -> None:
        """Read both columns in one unit, with any counts that stand in the cells of doses."""
        table = self._table
        found: list[tuple[Column, list[Quantity]]] = []
        if self._each:
            texts = [self._split_course(n, self._each) for n in range(len(table.rows))]
            found.append((self._each, table.quantities(self._each, texts)))
        if self._total:
            found.append((self._total, table.quantities(self._total)))
        if not found:
            return
        written = [unit for _, quantities in found for _, unit in quantities if unit]
        unit = self._common_unit(written)
        values = [self._converted(column, quantities, unit) for column, quantities in found]
        self._values = values[0] if self._each else []
        self._totals = values[-1] if self._total else []

    def _split_course(self, n: int, column: Column) -> str:
        """The dose in a cell such as "2 Gy x 30", whose count is recorded for row n."""
        row = self._table.rows[n]
        if re.fullmatch(rf"\d+{_TIMES}\d+", row[column].lower()):
            raise InputError(
                f"{row.quote(column)}, in which either number may be the dose; give that its unit, "
                "as in 2 Gy x 30"
            )
        for pattern, is_whole in _COURSE_FORMS:
            parts = re.fullmatch(pattern, row[column].lower())
            if parts and int(parts["count"]):
                self._counts[n] = int(parts["count"])
                self._is_whole[n] = is_whole
                return parts["dose"].strip()
        return row[column]

    def _common_unit(self, written: list[str]) -> str:
        """Gy for radiation. A drug's doses keep their unit, which is in mg if any of them is."""
        if self._kind == "radiation":
            return "gy"
        unit = min(written, key=lambda unit: not unit.startswith("mg"), default="")
        if unit and not unit.startswith("mg") and unit not in GRAYS:
            self._table.warn("dose-unit", f"its doses are in {unit}, and so kill is per {unit}")
        return unit

    def _converted(self, column: Column, quantities: list[Quantity], unit: str) -> list[float]:
        """A column's values in a unit. One without any is in that unit already."""
        values = []
        for row, (value, own) in zip(self._table.rows, quantities, strict=True):
            if self._kind == "drug" and own in GRAYS:
                raise InputError(f"{row.quote(column)}, in {own}, which is no unit of a drug")
            factor = _factor(own or unit, unit)
            if factor is None:
                raise InputError(
                    f"{row.quote(column)}, in {own}, which is no known unit of these doses; give "
                    f"them all in {'Gy' if unit == 'gy' else unit}"
                )
            values.append(value * factor)
        return values

    def _read_counts(self) -> None:
        """Read the column with each row's number of doses, if there is one."""
        table = self._table
        fillers = "number no nr num n of total count planned prescribed delivered anzahl"
        columns = [
            column
            for column in table.unread()
            if column.is_named(
                f"{COUNTED} fraction fraktion session dose n count number no", fillers
            )
            and not (column.per or column.unit)
            and (column.has("doses") or not is_dose(column))
        ]
        column = choose(
            [one for one in columns if self._is_count(one)], lambda one: one.has("delivered")
        )
        if column is None:
            return
        self._count_column = column
        for n, row in enumerate(table.rows):
            if row[column]:
                count = whole_number(row, column)
                if self._counts[n] not in (None, count):
                    raise InputError(f"{row.quote(column)}, but its dose has another count")
                self._counts[n] = count

    def _is_count(self, column: Column) -> bool:
        """Whether a column counts each row's doses. One that numbers the rows is marked as read."""
        table = self._table
        cells = [row[column] for row in table.all_rows if row[column]]
        places = [re.fullmatch(r"#? ?(\d+)(\.0*)?( ?(/|of) ?\d+)?", cell) for cell in cells]
        numbers = [int(place[1]) for place in places if place]
        rises = sum(abs(b - a) == 1 for a, b in itertools.pairwise(numbers))
        is_plural = column.has(f"{COUNTED} count n of") and not column.is_named("fx fr n")
        if column.words[0] in ("fx", "fr") and column.has("number no nr"):
            is_plural = False
        if is_plural:
            return len(numbers) < 3 or numbers != list(range(1, len(numbers) + 1))
        says_so = len(column.words) > 1 and column.words[-1] in ("number", "no", "nr")
        if says_so or rises or set(numbers) == {1} or any(place and place[3] for place in places):
            table.mark_read(column)
            return False
        if numbers and column.has("fraction fraktion session dose"):
            raise InputError(
                f"{table.rows[0].quote(column)}, which may count the row's doses or number one of "
                'them; call the column "number of doses" or "dose number"'
            )
        return bool(numbers) and column.has("fx fr n")

    def _counts_the_plan(self, column: Column, days: list[float]) -> bool:
        """Whether counts are the whole plan's, or those so far, beside rows of single doses.

        That shows in rows on these `days` that would otherwise begin before the last has ended.
        """
        counts = [count or 1 for count in self._counts]
        gaps = np.diff(np.sort(days))
        if len(gaps) and len(set(self._table.cells(column))) == 1:
            return bool(gaps.min() <= counts[0] - 1) and counts[0] > 1
        return counts == [1, 2] and gaps[0] <= 3

    def _size(self, column: Column, n: int, count: int) -> float:
        """One dose of row n. A dose of radiation beside a count may be that of the whole course."""
        dose = self._values[n]
        row = self._table.rows[n]
        is_whole = self._is_whole[n]
        is_open = is_whole is None and not (column.mentions(_EACH) or column.per or self._totals)
        if is_open and count > 1 and self._kind == "radiation":
            advice = 'call the column "dose per fraction" or "total dose"'
            is_whole = dose * count > _LARGEST_COURSE and dose / count > _SMALLEST_FRACTION / 2
            if is_whole:
                text = f"{row.quote(column)}, which is read as the whole of {count} fractions"
                self._table.warn("total-dose", f"{text}; {advice} to settle it")
            elif dose / count >= _SMALLEST_FRACTION:
                raise InputError(
                    f"{row.quote(column)}, which may be one of {count} fractions or all; {advice}"
                )
        return dose / count if is_whole else dose

    def _is_running(self) -> bool:
        return self._total is not None and self._total.mentions(_RUNNING)

    def _row_totals(self, column: Column, counts: list[int], order: Array) -> list[float]:
        """Each row's whole dose, in a table that has only totals. `order` sorts rows by time."""
        table = self._table
        totals = self._totals
        if self._is_running():
            table.warn("running-total", f"the doses are the steps of {column.name!r}, from 0 on")
            steps = np.empty(len(totals))
            steps[order] = np.diff(np.take(totals, order), prepend=0)
            return steps.tolist()
        if max(counts) == 1 and not any(self._counts):
            raise InputError(
                f"{table.rows[0].quote(column)}, but of how many doses? Add a column "
                '"number of doses", or call this one "single dose" or "cumulative dose"'
            )
        return totals

    def _check_totals(self, by_row: list[float]) -> None:
        """Warn unless the totals are those of each row, of the rows so far, or of all of them."""
        if not self._total:
            return
        readings: list[Any] = [
            by_row,
            np.cumsum(by_row),
            np.cumsum(by_row[::-1])[::-1],
            sum(by_row),
        ]
        if not any(np.allclose(self._totals, one, rtol=5e-3) for one in readings):
            self._table.warn(
                "total-disagrees",
                f"its doses add up to {sum(by_row):g}, and are used, but {self._total.name!r} "
                f"does not agree with them and reaches {max(self._totals):g}",
            )

    def _check_not_running(self, column: Column) -> None:
        """Warn of doses that rise as a running total of equal fractions does."""
        values = self._values
        steps = np.diff(values, prepend=0)
        if len(values) > 2 and values[0] > 0 and np.allclose(steps, values[0]):
            self._table.warn(
                "running-total",
                f"{column.name!r} rises like a running total, but each entry is read as one dose; "
                'if it is a total, call it "cumulative dose"',
            )


def _starts_with_digit(text: str) -> bool:
    return text[:1].isdigit()


def _kind_of(unit: str) -> str | None:
    """The kind of treatment that has its doses in a unit; None if the unit does not tell."""
    if unit in GRAYS:
        return "radiation"
    return "drug" if unit.partition("/")[0] in MILLIGRAMS and "l" not in unit else None


def _factor(unit: str, target: str) -> float | None:
    """What turns a dose from one unit into another; None if nothing does, as from mg to mg/kg."""
    if unit == target:
        return 1.0
    if target == "gy":
        return GRAYS.get(unit)
    mass, _, per = unit.partition("/")
    target_mass, _, target_per = target.partition("/")
    if per != target_per or not {mass, target_mass} <= set(MILLIGRAMS):
        return None
    return MILLIGRAMS[mass] / MILLIGRAMS[target_mass]

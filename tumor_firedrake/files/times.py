"""A table's columns of times: dates, numbers in some unit of time, and times of day."""

import datetime as dt
import re
from collections.abc import Sequence

from ..support import checks
from ..support.errors import InputError
from ..units import Units, compact_date
from .columns import DATE, Column, Row
from .quantities import DAYS, NUMBER, number, plain_unit
from .tables import Table

_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:[ T,]+(.+))?")
_CLOCK = re.compile(r"(?i)(\d\d?)(?::(\d\d)(?::(\d\d))?)? ?([ap]m)?")
_SERIAL_ZERO = dt.datetime(1899, 12, 30)  # of a spreadsheet's numbers for dates
_ORDERS = ("dmy", "mdy")


class Times:
    """The time of each of a table's rows, in a case's units.

    Args:
        table: the table, with only those `rows` that count.
        units: the case's.
        order: "dmy" or "mdy", for a date such as 04/03/2024. Without it, all the table's dates
            together must leave only one reading.
        advice: what the user can do about a date that has two readings.
        end: a further column of times, whose cells may be empty.

    Attributes:
        dated: whether the table gives dates, and not numbers.
        starts: each row's time, with the time of day from any column for that.
        ends: each row's entry in `end`, or None.
    """

    def __init__(
        self,
        table: Table,
        units: Units,
        order: str | None = None,
        advice: str = "Write it as 2024-03-01",
        end: Column | None = None,
    ) -> None:
        self._table = table
        self._units = units
        self._advice = advice
        column = table.time_column
        self.dated = self._holds_dates(column)
        orders = _ORDERS if order is None else [checks.choice("date_order", order, _ORDERS)]
        self._readings = self._best_readings([column, end] if end else [column], orders)
        self.starts = self._column(column, table.rows)
        self.ends: list[float | None] = [None] * len(table.rows)
        if end:
            filled = [row for row in table.rows if row[end]]
            ends = dict(zip(filled, self._column(end, filled), strict=True))
            self.ends = [ends.get(row) for row in table.rows]
        self._add_time_of_day()
        self._check_periods()

    def _holds_dates(self, column: Column) -> bool:
        """Whether a column has dates. Its name says so, or else its cells do."""
        cells = self._table.cells(column)
        if not all(_elapsed(cell) for cell in cells):
            return column.has(DATE) or any(read_date(cell, _ORDERS[0]) for cell in cells[:20])
        in_seconds = DAYS.get(column.time_unit, 1) < DAYS["min"]
        if any(map(compact_date, cells)) and not in_seconds:
            return True
        return column.has(DATE) and not column.time_unit and None not in map(number, cells)

    def _best_readings(
        self, columns: Sequence[Column], orders: Sequence[str]
    ) -> list[dict[str, dt.datetime | None]]:
        """The date of each text, in each order that fits the most of them.

        Any row may show which way round the dates are, also one that is left out.
        """
        texts = {row[column] for row in self._table.all_rows for column in columns if self.dated}
        readings = [{text: read_date(text, order) for text in texts} for order in orders]
        failures = [list(dates.values()).count(None) for dates in readings]
        return [dates for dates, n in zip(readings, failures, strict=True) if n == min(failures)]

    def _column(self, column: Column, rows: Sequence[Row]) -> list[float]:
        if self.dated:
            return [self._from_date(row.line, row[column]) for row in rows]
        unit_column = self._table.unit_column(column, of_time=True)
        usual = column.time_unit or self._table.time_column.time_unit
        if not usual:
            self._table.check_remark(column)
        written = []
        for row in rows:
            elapsed = _elapsed(row[column])
            if elapsed is None:
                raise InputError(f"{row.quote(column)}, which is not a date or a time like 3 days")
            value, unit = elapsed
            written.append((value, unit or plain_unit(row[unit_column] if unit_column else usual)))
        some_have_units = any(unit for _, unit in written)
        for row, (value, unit) in zip(rows, written, strict=True):
            if value and not (unit or usual) and some_have_units:
                raise InputError(f"{row.quote(column)}, with no unit; give it one, as others have")
        return [
            value * (DAYS[unit or usual] * self._units.day if unit or usual else 1)
            for value, unit in written
        ]

    def _from_date(self, line: int, text: str) -> float:
        one = self._readings[0][text]
        other = self._readings[-1][text]
        if one is None or other is None:
            raise InputError(
                f"line {line}: {text!r} is not a date like the others; write it as 2024-03-01"
            )
        if one != other:
            raise InputError(
                f"line {line}: the date {text} is ambiguous: {one:%d %B %Y} or "
                f"{other:%d %B %Y}. {self._advice}"
            )
        return float(self._units.time_of(f"line {line}", one))

    def _add_time_of_day(self) -> None:
        """Add a column such as "Time", with 08:30 in it, to a column of whole days."""
        table = self._table
        day = self._units.day
        if self.dated:
            dates = (self._readings[0][cell] for cell in table.cells(table.time_column))
            if any(date and date.time() != dt.time() for date in dates):
                return
        elif DAYS.get(table.time_column.time_unit) != 1:
            return
        for column in table.unread():
            if not column.is_named("time hour zeit uhrzeit hora heure", "of day start treatment"):
                continue
            in_hours = column.has("hour")
            hours = [_hour(cell, in_hours) if cell else 0.0 for cell in table.cells(column)]
            known = [hour for hour in hours if hour is not None]
            if len(known) == len(hours):
                table.mark_read(column)
                self.starts = [t + h / 24 * day for t, h in zip(self.starts, known, strict=True)]
                return

    def _check_periods(self) -> None:
        """Refuse numbers of days that start afresh in each week or cycle."""
        table = self._table
        for column in table.unread():
            if self.dated or not column.is_named("week cycle month woche zyklus", "number no nr"):
                continue
            spans: dict[str, list[float]] = {}
            for cell, time in zip(table.cells(column), self.starts, strict=True):
                spans.setdefault(cell, []).append(time)
            ordered = sorted((min(times), max(times)) for cell, times in spans.items() if cell)
            if any(a[1] >= b[0] for a, b in zip(ordered, ordered[1:], strict=False)):
                raise InputError(
                    f"{table.time_column.name!r} starts afresh in each {column.name!r}; "
                    "count it from time 0 throughout, or give dates"
                )


def _elapsed(text: str) -> tuple[float, str] | None:
    """The number and the unit in a text such as "3", "24 h" or "Day 3"; None for another."""
    parts = re.fullmatch(rf"([^\W\d]*) ?({NUMBER}) ?([^\W\d]*)", text)
    if not parts:
        return None
    value = number(parts[2])
    unit = (parts[1] + parts[3]).lower()
    return None if value is None or (unit and unit not in DAYS) else (value, unit)


def _hour(text: str, in_hours: bool) -> float | None:
    """The hours since midnight of 08:30 or 2 pm; of a bare number only if that is `in_hours`."""
    parts = _CLOCK.fullmatch(text)
    if not parts or not (parts[2] or parts[4] or in_hours) or int(parts[1]) > 23:
        return None
    hour = int(parts[1])
    if parts[4]:
        hour = hour % 12 + (12 if parts[4].lower() == "pm" else 0)
    return hour + int(parts[2] or 0) / 60 + int(parts[3] or 0) / 3600


def read_date(text: str, order: str) -> dt.datetime | None:
    """The date, with day and month in the given order unless the text settles that; or None.

    It reads numbers such as 2024-03-01, 20240301 or 1.3.24, dates with the name of a month, and a
    spreadsheet's serial numbers. A date with dots always has the day first.
    """
    from dateutil import parser

    try:
        if re.fullmatch(r"[2-6]\d{4}([.,]\d+)?", text):
            return _SERIAL_ZERO + dt.timedelta(days=float(text.replace(",", ".")))
        if compact := compact_date(text):
            return compact
        text = re.sub(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+", "", text)
        parts = _NUMERIC_DATE.fullmatch(text)
        if parts:
            a, b, c = (int(parts[n]) for n in (1, 3, 4))
            day_first = order == "dmy" or parts[2] == "."
            if len(parts[1]) == 4:
                start = _midnight(year=a, month=b, day=c)
            elif day_first:
                start = _midnight(year=c, month=b, day=a)
            else:
                start = _midnight(year=c, month=a, day=b)
            return parser.parse(parts[5], default=start, ignoretz=True) if parts[5] else start
        if re.fullmatch(r"\d{8}", text):  # The year is last.
            return read_date(f"{text[:2]}/{text[2:4]}/{text[4:]}", order)
        if re.search(r"[A-Za-z]{3}", text):
            # With two defaults, a part that the text leaves out shows.
            one, other = (
                parser.parse(text, default=dt.datetime(n, n, n), dayfirst=True) for n in (1, 2)
            )
            return one if one == other else None
    except (ValueError, OverflowError):
        pass
    return None


def _midnight(*, year: int, month: int, day: int) -> dt.datetime:
    """The start of a day, whose year may be given by two digits."""
    return dt.datetime(year + 2000 if year < 100 else year, month, day)

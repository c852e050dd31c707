"""The times of the doses that each row of a schedule stands for."""

import itertools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...files.columns import DATE, END, Column, Row, choose
from ...files.quantities import DAYS, quantity
from ...files.tables import Table
from ...files.times import Times
from ...support.errors import InputError
from ...units import Units
from ..limits import ScheduleLimits
from .doses import COUNTED, whole_number
from .frequency import DAILY, WEEKDAY, WORKING_DAYS, Frequency, read_frequency

_ORDER_ADVICE = 'Give date_order = "dmy" or "mdy", or write 2024-03-01'
_FREQUENCY_ADVICE = 'a column "frequency", with daily, Mon-Fri or every 3 days, settles it'
_ONCE = r"|-|once|single( dose)?|stat"
_SLACK = 1e-6  # days


@dataclass(frozen=True)
class _Course:
    """What one row says about its doses. Lengths of time are in days, and None is not given."""

    row: Row
    weekday: int | None  # of the start
    count: int | None
    length: float | None  # from the start to the end of the last day
    frequency: Frequency | None


class Courses:
    """Reads the columns that make a course of a row: its end, frequency and cycles.

    Attributes:
        first_days: each row's start, in days.
        has_pattern: whether the table has a column of ends, durations or frequencies.
        most_per_day: the largest number of doses that a row puts on one day.
    """

    def __init__(
        self, table: Table, kind: str, units: Units, order: str | None, limits: ScheduleLimits
    ) -> None:
        self._table = table
        self._kind = kind
        self._units = units
        self._limits = limits
        self._ranges = table.split_ranges()
        self._end = self._ranges or self._take(
            lambda one: one.is_named(
                f"{END} to", f"{DATE} day of treatment course rt fraction dose"
            )
        )
        self._times = Times(table, units, order, _ORDER_ADVICE, self._end)
        self.first_days = [start / units.day for start in self._times.starts]
        for row, day in zip(table.rows, self.first_days, strict=True):
            limits.check_days(f"line {row.line}: {row[table.time_column]}", day)
        self._cycles = self._take(lambda one: one.is_named("cycles", "number no n of total"))
        self._cycle_length = self._cycles and self._take(
            lambda one: one.has("cycle") and one.has("length duration interval every")
        )
        self._frequencies = self._read_frequencies()
        self._lengths = self._read_lengths()
        self.has_pattern = any(self._frequencies) or any(self._lengths)
        self.most_per_day = max(one.per_day if one else 1 for one in self._frequencies)

    def times(self, counts: list[int | None]) -> list[list[float]]:
        """The times of each row's doses, given their number in those rows that state it."""
        table = self._table
        self._limits.check_doses(sum(count or 1 for count in counts))
        result = []
        total = 0
        for n, (row, start) in enumerate(zip(table.rows, self._times.starts, strict=True)):
            date = self._units.date_of(start) if self._times.dated else None
            weekday = date.weekday() if date else None
            course = _Course(row, weekday, counts[n], self._lengths[n], self._frequencies[n])
            days = self._in_cycles(course)
            total += len(days)
            self._limits.check_doses(total)
            last = start / self._units.day + days[-1]
            self._limits.check_days(f"line {row.line}: its last dose", last)
            result.append([start + day * self._units.day for day in days])
        self._check_overlap(result)
        return result

    def _take(self, fits: Callable[[Column], bool]) -> Column | None:
        column = choose(list(filter(fits, self._table.unread())))
        self._table.mark_read(column)
        return column

    def _read_frequencies(self) -> list[Frequency | None]:
        """Each row's pattern, from all the columns that say something about it."""
        table = self._table
        wordings = {column: self._wording(column) for column in table.unread()}
        templates = {column: wording for column, wording in wordings.items() if wording}
        table.mark_read(*templates)
        frequencies: list[Frequency | None] = []
        for row in table.rows:
            filled = [one for one in templates if not re.fullmatch(_ONCE, row[one].lower())]
            parts = [
                templates[one].format(row[one]) if _is_number(row[one]) else row[one]
                for one in filled
            ]
            frequency = read_frequency(", ".join(parts)) if parts else None
            if parts and frequency is None:
                unknown = (c for c, p in zip(filled, parts, strict=True) if not read_frequency(p))
                raise InputError(
                    f"{row.quote(next(unknown, filled[-1]))}, which is no known frequency; write "
                    "it like daily, twice daily, Mon-Fri, 3 per week or every 2 weeks"
                )
            frequencies.append(frequency)
        return frequencies

    def _wording(self, column: Column) -> str:
        """For a column of frequencies, the words about a bare number in it; else empty."""
        counts = column.is_named(f"{COUNTED} days times frequency", "number no of treatment")
        period = column.per or next(iter(re.findall(r"per (\w+)", column.remark)), "")
        if counts and DAYS.get(period) in (1, 7):
            return "{} daily" if DAYS[period] == 1 else "{} weekly"
        if column.is_named("interval every", f"dose dosing repeat {column.time_unit}"):
            return f"every {{}} {column.time_unit}"
        if column.has("frequency freq"):
            return "{}"
        # Under other names, such as "Schedule" or "Days", only the cells can tell.
        entries = self._table.entries(column)
        is_weekday = not column.has("days") and all(
            re.fullmatch(WEEKDAY, e.lower()) for e in entries
        )
        if not is_weekday and all(map(read_frequency, entries)):
            return "{}"
        return ""

    def _read_lengths(self) -> list[float | None]:
        """Each row's days from its start to the end of its last day, by its end or duration."""
        table = self._table
        if self._end:
            rows = zip(table.rows, self.first_days, self._times.ends, strict=True)
            return [self._length(row, self._end, first, end) for row, first, end in rows]
        for column in table.unread():
            if column.is_named("duration days weeks", "number no n of treatment course total in"):
                durations = [_days_in(row, column) for row in table.rows]
                stated = [days for days in durations if days is not None]
                if stated and min(stated) >= 1 and not self._counts_from_start(durations):
                    table.mark_read(column)
                    return durations
        return [None] * len(table.rows)

    def _length(self, row: Row, column: Column, first: float, end: float | None) -> float | None:
        """The number of days from a row's `first` to that of its `end`, with both counted."""
        if end is None:
            return None
        last = end / self._units.day
        self._limits.check_days(f"line {row.line}: {row[column]}", last)
        length = math.floor(last + _SLACK) - math.floor(first + _SLACK) + 1
        if length < 1:
            raise InputError(f"{row.quote(column)}, which is before the row's start")
        return length

    def _counts_from_start(self, days: list[float | None]) -> bool:
        """Whether a column of days merely numbers the rows, or keeps step with their times."""
        if None in days or len(days) < 2:
            return False
        offsets = np.array(days, dtype=float) - self.first_days
        return days == list(range(1, len(days) + 1)) or bool(np.ptp(offsets) < 1)

    def _in_cycles(self, course: _Course) -> list[float]:
        """The days of a row's doses, repeated as often as its cycles say."""
        row = course.row
        if not (self._cycles and row[self._cycles]):
            return self._days(course)
        cycles = whole_number(row, self._cycles)
        self._limits.check_doses(cycles)
        period = _days_in(row, self._cycle_length) if self._cycle_length else None
        is_single = course.count is None and course.length is None
        if period is None and is_single and course.frequency and course.frequency.interval > 1:
            return [n * course.frequency.interval for n in range(cycles)]
        days = self._days(course)
        if cycles > 1 and (period is None or period <= days[-1]):
            raise InputError(
                f'{row.quote(self._cycles)}; a column "cycle length (days)" must say how far apart '
                "they begin, and the other columns describe one cycle"
            )
        self._limits.check_doses(cycles * len(days))
        return [n * (period or 0) + day for n in range(cycles) for day in days]

    def _days(self, course: _Course) -> list[float]:
        """The time of each of a row's doses, in days after its start."""
        where = f"line {course.row.line}"
        frequency = course.frequency
        if frequency and frequency.guesses_days:
            text = f"{where}: the days of the week are a guess; write them as Mon Wed Fri"
            self._table.warn("assumed-days", text)
        if course.count is None and course.length is None:
            return self._single_day(course)
        if frequency is None:
            if course.count == 1 or (course.count is None and course.length == 1):
                return [0.0]
            if course.count and course.length:
                return self._between(course, course.count, course.length)
            frequency = self._usual_frequency(course)
        days = frequency.days(course.weekday)
        if course.count is None:
            end = (course.length or 0) - _SLACK
            within = itertools.takewhile(lambda day: day < end, days)
            found = list(itertools.islice(within, self._limits.doses + 1))
            if not found:
                raise InputError(f"{where}: none of its days of the week lies before its end")
            return found
        found = list(itertools.islice(days, course.count))
        if course.length and not 0 < course.length - found[-1] <= max(3, frequency.interval):
            self._table.warn(
                "end-disagrees",
                f"{where}: its {course.count} doses take {int(found[-1]) + 1} days, and not the "
                f"{course.length:g} that it states; a row for each dose settles it",
            )
        return found

    def _single_day(self, course: _Course) -> list[float]:
        """The doses of a row that has neither a count nor an end."""
        frequency = course.frequency
        if frequency is None:
            return [0.0]
        text = (
            f"line {course.row.line} says how often, but not for how long; "
            'a column "number of doses" or "end date" settles it'
        )
        if len(self._table.rows) == 1:
            raise InputError(text)
        self._table.warn("open-course", f"{text}, and till then it counts for one day")
        return [n / frequency.per_day for n in range(frequency.per_day)]

    def _usual_frequency(self, course: _Course) -> Frequency:
        """Radiation is given on five days a week, and a drug on all."""
        where = f"line {course.row.line}"
        if self._end and not self._ranges and course.count is None:
            raise InputError(
                f"{where}: {self._table.time_column.name!r} and {self._end.name!r} could both be "
                f"meant as the day of one dose, or be the ends of a course; {_FREQUENCY_ADVICE}"
            )
        is_radiation = self._kind == "radiation"
        days = "five days a week" if is_radiation else "every day"
        text = f"{where}: its doses are taken to be given on {days}; {_FREQUENCY_ADVICE}"
        self._table.warn("assumed-days", text)
        return WORKING_DAYS if is_radiation else DAILY

    def _between(self, course: _Course, count: int, length: float) -> list[float]:
        """So many doses from the first day to the last: in a usual pattern, or else spread out."""
        for frequency in (DAILY, WORKING_DAYS):
            days = list(itertools.islice(frequency.days(course.weekday), count))
            if days[-1] == length - 1:
                return days
        self._table.warn(
            "assumed-days",
            f"line {course.row.line}: its {count} doses are spread evenly over its {length:g} "
            f"days; {_FREQUENCY_ADVICE}",
        )
        if count > length:
            return [n * length / count for n in range(count)]
        working = list(
            itertools.takewhile(lambda day: day < length, WORKING_DAYS.days(course.weekday))
        )
        on_working_days = self._kind == "radiation" and count <= len(working)
        possible = working if on_working_days else range(int(length))
        return [float(possible[round(n)]) for n in np.linspace(0, len(possible) - 1, count)]

    def _check_overlap(self, times_by_row: list[list[float]]) -> None:
        """Warn of a row that begins within the course of another."""
        rows = sorted(zip(times_by_row, self._table.rows, strict=True), key=lambda pair: pair[0])
        for (times, row), (next_times, next_row) in itertools.pairwise(rows):
            if times[1:] and next_times[0] <= times[-1]:
                self._table.warn(
                    "overlapping-courses",
                    f"line {next_row.line} begins within the {len(times)} doses of line "
                    f"{row.line}, and both count in full",
                )


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[\d.,]+", text))


def _days_in(row: Row, column: Column) -> float | None:
    """A length of time in days; None if the cell has none, or no unit is stated for it."""
    try:
        value, unit = quantity(row[column], row.quote(column))
    except InputError:
        return None
    days = DAYS.get(unit or column.time_unit)
    return None if days is None else value * days

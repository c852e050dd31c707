"""Tables of dated numbers, as a spreadsheet saves them."""

import csv
import datetime as dt
import io
import math
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path

from ..support import checks
from ..support.errors import InputError
from ..units import Units
from .reading import decode

Row = tuple[int, list[str]]  # the number of a line, and its cells

_LARGEST_FILE = 10_000_000  # bytes
_TITLE_LINES = 30  # that may stand above the header
_DERIVED = {"total", "cumulative", "cum", "birth"}  # A column with such a word is never meant.
_TIME_COLUMNS = "date datum fecha day days tag time t"
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:[ T,]+(.+))?")
_SERIAL_ZERO = dt.datetime(1899, 12, 30)  # of a spreadsheet's numbers for dates


class Table:
    """A CSV file with a column of times, in any common encoding and with any common separator.

    Its header is the first line that names both a column of times and the `needed` column. That is
    given as the words that may name it, such as "dose gy", or is empty if only times are needed.

    Attributes:
        header: the names of the columns.
        rows: the lines below it, without comments and totals.
        time_column: the index of the column of times or dates.
    """

    def __init__(self, path: Path, needed: str) -> None:
        too_large = path.stat().st_size > _LARGEST_FILE
        data = b"" if too_large else path.read_bytes()
        if too_large or data.startswith(b"PK"):  # A workbook is a zip archive.
            raise InputError("it is no plain table; save it as CSV")
        text = unicodedata.normalize("NFKC", decode(data))
        for delimiter in sorted(",;\t|", key=text.count, reverse=True):
            reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
            lines = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
            for place, (_, self.header) in enumerate(lines[:_TITLE_LINES]):
                time_column = self.column(_TIME_COLUMNS)
                other = self.column(needed) if needed else -1
                if (
                    time_column is not None
                    and other not in (None, time_column)
                    and self._is_header(lines, place)
                ):
                    self.time_column = time_column
                    self.rows = self._body(lines[place + 1 :])
                    return
        and_other = f" and one of {', '.join(needed.split())}" if needed else ""
        raise InputError(f"it has no header that names a column date or day{and_other}")

    def column(self, words: str) -> int | None:
        """The index of the column whose name has the first of the `words` that any name has.

        None if there is no such column. Raises InputError if two columns fit equally well.
        """
        names = [
            re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", cell).lower())
            for cell in self.header
        ]
        for word in words.split():
            found = [n for n, name in enumerate(names) if word in name]
            found = [n for n in found if not _DERIVED.intersection(names[n])]
            found = [n for n in found if names[n] == [word]] or found
            if len(found) > 1:
                both = " and ".join(repr(self.header[n]) for n in found[:2])
                raise InputError(f"the columns {both} could both be meant; rename one")
            if found:
                return found[0]
        return None

    def numbers(self, column: int, units: Mapping[str, float]) -> list[float]:
        """A column's values, converted by the unit in each cell or else in the column's name.

        `units` has the factor of each unit that may occur, in lower case. A number such as 1,800 is
        refused, since the comma may mark decimals or thousands.
        """
        words = re.findall(r"[^\W_]+", self.header[column].lower().replace("^", ""))
        usual = next((units[word] for word in words if word in units), 1.0)
        has_commas = any("," in cells[column] for _, cells in self.rows)
        ambiguous = ",." if has_commas else ","
        found = []
        for line, cells in self.rows:
            parts = re.fullmatch(
                r"([-+−\d.,]+(?:[eE][-+]?\d+)?)\s*(\S*)", _ungrouped(cells[column])
            )
            digits = parts[1] if parts else ""
            unit = parts[2].lower() if parts else ""
            where = f"line {line}: {self.header[column]} is {cells[column]!r}"
            if re.fullmatch(rf"[1-9]\d{{0,2}}[{ambiguous}]\d{{3}}", digits):
                raise InputError(f"{where}, which may have decimals or thousands")
            value = _number(digits)
            if value is None or (unit and unit not in units):
                raise InputError(f"{where}, which is not a number in a known unit")
            found.append(value * units.get(unit, usual))
        return found

    def times(self, units: Units, order: str | None = None) -> list[float]:
        """Each row's time in the given units, from a column of times, of days or of dates.

        `order`, "dmy" or "mdy", says how to read a date such as 04/03/2024. Without it, all rows
        together must leave only one reading.
        """
        cells = [(line, row[self.time_column]) for line, row in self.rows]
        name = self.header[self.time_column].lower()
        numbers = [_number(text) for _, text in cells]
        if None not in numbers and not re.search("dat|fecha", name):
            factor = units.day if re.search("day|tag", name) else 1
            return [x * factor for x in numbers if x is not None]
        orders = (
            ["dmy", "mdy"]
            if order is None
            else [checks.choice("date_order", order, ("dmy", "mdy"))]
        )
        readings = {one: [_date(text, one) for _, text in cells] for one in orders}
        best = min(readings.values(), key=lambda dates: dates.count(None))
        if None in best:
            line, text = cells[best.index(None)]
            raise InputError(f"line {line}: {text!r} is not a date like the others")
        for dates in readings.values():
            for (line, text), one, other in zip(cells, best, dates, strict=True):
                if None not in dates and one != other:
                    raise InputError(
                        f"line {line}: the date {text} is ambiguous: {one:%d %B %Y} or "
                        f'{other:%d %B %Y}. Give date_order = "dmy" or "mdy", or write 2024-03-01'
                    )
        return [units.time_of(f"line {n}", date) for (n, _), date in zip(cells, best, strict=True)]

    def _is_header(self, lines: list[Row], place: int) -> bool:
        """A title may hold the same words, but has fewer cells than the lines below it."""
        below = [sum(map(bool, cells)) for _, cells in lines[place + 1 :] if any(cells)]
        return not below or sum(map(bool, self.header)) >= min(2, *below[:3])

    def _body(self, lines: list[Row]) -> list[Row]:
        """The rows of data among the lines below the header, each as wide as the header."""
        rows = []
        width = len(self.header)
        for line, cells in lines:
            first = next((cell.lower() for cell in cells if cell), "#")
            if first.startswith(("#", "total", "sum")) or cells == self.header:
                continue
            if any(cells[width:]):
                raise InputError(
                    f"line {line} has more cells than the header; quote a decimal comma"
                )
            rows.append((line, cells + [""] * (width - len(cells))))
        if not rows:
            raise InputError("it has no rows")
        return rows


def _ungrouped(text: str) -> str:
    """Without marks of thousands, where the decimal mark or a space shows that they are."""
    grouped = re.match(r"[1-9]\d{0,2}(?:([ '])\d{3}(?!\d)|([.,])\d{3}(?=[.,]))", text)
    if grouped:
        return text.replace(grouped[1] or grouped[2], "")
    return text


def _number(text: str) -> float | None:
    try:
        value = float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _date(text: str, order: str) -> dt.datetime | None:
    """The date, with day and month in the given order unless the text settles that; or None.

    It reads numbers such as 2024-03-01 or 1.3.24, dates with the name of a month, and a
    spreadsheet's serial numbers. A date with dots always has the day first.
    """
    from dateutil import parser

    try:
        if re.fullmatch(r"[2-6]\d{4}([.,]\d+)?", text):
            return _SERIAL_ZERO + dt.timedelta(days=float(text.replace(",", ".")))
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
        if re.search(r"[A-Za-z]{3}", text) or re.fullmatch(r"\d{8}", text):
            # With two defaults, a part that the text leaves out shows.
            one, other = (
                parser.parse(text, default=dt.datetime(n, n, n), dayfirst=not text.isdigit())
                for n in (1, 2)
            )
            return one if one == other else None
    except (ValueError, OverflowError):
        pass
    return None


def _midnight(*, year: int, month: int, day: int) -> dt.datetime:
    """The start of a day, whose year may be given by two digits."""
    return dt.datetime(year + 2000 if year < 100 else year, month, day)

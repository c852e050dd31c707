"""Tables of dated numbers, as a spreadsheet saves them."""

import csv
import datetime as dt
import io
import math
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..support import checks
from ..support.errors import InputError
from ..units import Units
from .reading import decode

_LARGEST_FILE, _HEAD = 10_000_000, 30  # bytes; lines that may stand above the header
_WHEN = "date datum fecha day days tag time t"
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:[ T,]+(.+))?")
_SERIAL_ZERO = dt.datetime(1899, 12, 30)  # of a spreadsheet's numbers for dates


class Table:
    """The rows under the first line that names a column of times and one of each `needed` kind.

    A kind lists the words that may name its column. `rows` pairs each line's number with its cells.
    """

    def __init__(self, path: Path, needed: str) -> None:
        if path.stat().st_size > _LARGEST_FILE or (data := path.read_bytes())[:2] == b"PK":
            raise InputError("it is no plain table; save it as CSV")
        text = unicodedata.normalize("NFKC", decode(data))
        for delimiter in sorted(",;\t|", key=text.count, reverse=True):
            reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
            lines = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
            for place, (_, self.header) in enumerate(lines[:_HEAD]):
                when, other = self.column(_WHEN), self.column(needed) if needed else -1
                if when is not None and other not in (None, when) and self._is_header(lines, place):
                    self.when = when
                    self.rows = self._body(lines[place + 1 :])
                    return
        and_other = f" and one of {', '.join(needed.split())}" if needed else ""
        raise InputError(f"it has no header that names a column date or day{and_other}")

    def column(self, words: str) -> int | None:
        """The column named by the first of the words that names any."""
        names = [
            re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", cell).lower())
            for cell in self.header
        ]
        for word in words.split():
            found = [n for n, name in enumerate(names) if word in name]
            running = {"total", "cumulative", "cum", "birth"}
            found = [n for n in found if not running.intersection(names[n])]
            found = [n for n in found if names[n] == [word]] or found
            if len(found) > 1:
                both = " and ".join(repr(self.header[n]) for n in found[:2])
                raise InputError(f"the columns {both} could both be meant; rename one")
            if found:
                return found[0]
        return None

    def numbers(self, column: int, units: Mapping[str, float]) -> list[float]:
        """A column's values, times the factor of any of the `units` in its cells or its name."""
        words = re.findall(r"[^\W_]+", self.header[column].lower().replace("^", ""))
        usual = next((units[word] for word in words if word in units), 1.0)
        found, commas = [], any("," in cells[column] for _, cells in self.rows)
        for line, cells in self.rows:
            parts = re.fullmatch(
                r"([-+−\d.,]+(?:[eE][-+]?\d+)?)\s*(\S*)", _ungrouped(cells[column])
            )
            digits, unit = (parts[1], parts[2].lower()) if parts else ("", "")
            where = f"line {line}: {self.header[column]} is {cells[column]!r}"
            if re.fullmatch(rf"[1-9]\d{{0,2}}[,{'.' * commas}]\d{{3}}", digits):
                raise InputError(f"{where}, which may have decimals or thousands")
            if (value := _number(digits)) is None or unit and unit not in units:
                raise InputError(f"{where}, which is not a number in a known unit")
            found.append(value * units.get(unit, usual))
        return found

    def times(self, units: Units, order: str | None = None) -> list[float]:
        """The times in the given units. Numbers are times already, or days in a column of days."""
        cells = [(line, row[self.when]) for line, row in self.rows]
        name = self.header[self.when].lower()
        numbers = [_number(text) for _, text in cells]
        if None not in numbers and not re.search("dat|fecha", name):
            return [x * (units.day if re.search("day|tag", name) else 1) for x in numbers]  # type: ignore[operator]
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

    def _is_header(self, lines: list[tuple[int, list[str]]], place: int) -> bool:
        """A title may hold the same words, but has fewer cells than the lines below it."""
        below = [sum(map(bool, cells)) for _, cells in lines[place + 1 :] if any(cells)]
        return not below or sum(map(bool, self.header)) >= min(2, *below[:3])

    def _body(self, lines: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
        rows, width = [], len(self.header)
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
    if grouped := re.match(r"[1-9]\d{0,2}(?:([ '])\d{3}(?!\d)|([.,])\d{3}(?=[.,]))", text):
        return text.replace(grouped[1] or grouped[2], "")
    return text


def _number(text: str) -> float | None:
    try:
        value = float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _date(text: str, order: str) -> Any:
    """The date, with day and month in the given order unless the text settles that; or None."""
    from dateutil import parser

    try:
        if re.fullmatch(r"[2-6]\d{4}([.,]\d+)?", text):
            return _SERIAL_ZERO + dt.timedelta(days=float(text.replace(",", ".")))
        text = re.sub(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+", "", text)
        if parts := _NUMERIC_DATE.fullmatch(text):
            a, b, c = (int(parts[n]) for n in (1, 3, 4))
            day_first = order == "dmy" or parts[2] == "."
            year, month, day = (
                (a, b, c) if len(parts[1]) == 4 else (c, b, a) if day_first else (c, a, b)
            )
            start = dt.datetime(year + 2000 * (year < 100), month, day)
            return parser.parse(parts[5], default=start, ignoretz=True) if parts[5] else start
        if re.search(r"[A-Za-z]{3}", text) or re.fullmatch(r"\d{8}", text):
            # With two defaults, a part that the text leaves out shows.
            a, b = (
                parser.parse(text, default=dt.datetime(n, n, n), dayfirst=not text.isdigit())
                for n in (1, 2)
            )
            return a if a == b else None
    except (ValueError, OverflowError):
        pass
    return None

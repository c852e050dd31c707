"""Tables of dated numbers, as a spreadsheet saves them.

A reader marks each column that it has understood. All others are named in a warning, so that none
is passed over in silence.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path

from ..support.errors import InputError
from ..support.warning import WarningText
from .columns import IDENTIFIER, Column, Row, choose_time, time_columns, words_of
from .quantities import DAYS, Quantity, is_unit, plain_unit, quantity
from .reading import decode

YES = r"y|yes|true|1|x|ok|ja|si|sí|oui|✓|✔"
NO = r"n|no|false|0|nein|non|✗|✘"
NOT_GIVEN = (
    r"cancell?ed|missed|skipped|held|on hold|withheld|omitted|refused|postponed|no.?show"
    r"|not[ -](given|done|delivered|administered|treated|taken)"
)

_LARGEST_FILE = 200_000_000  # bytes
# What stands between the ends of a range. A bare hyphen may also be a date's.
_RANGE = re.compile(r" (?:to|-|–) (?!\d\d?:)|(?:(?<=^\d)|(?<=^\d\d)|(?<=^\d\d\d))[-–](?=\d+$)")
_TITLE_LINES = 30  # that may stand above the header
_REMARKS = "planned actual delivered given total cumulative daily fraction mean per tumor tumour"


class Table:
    """A CSV file with a column of times, in any common encoding and with any common separator.

    Its header is the first line that names a column of times, and another that is needed. A row of
    units below it counts as a part of the names.

    Args:
        path: the file.
        is_needed: tells the column that it must have beside the times; None if there is none.
        needed: that column's usual name, for the message if it is missing.
        check_rows: may refuse the number of rows, before any is parsed.

    Attributes:
        columns: those of the header.
        time_column: the one with the times or dates.
        all_rows: the lines below the header, without comments and totals.
        rows: those of them that count. A reader may narrow them down.
    """

    columns: list[Column]
    time_column: Column
    all_rows: list[Row]
    rows: list[Row]

    def __init__(
        self,
        path: Path,
        is_needed: Callable[[Column], bool] | None = None,
        needed: str = "",
        check_rows: Callable[[int], None] = lambda count: None,
    ) -> None:
        text = _text_of(path)
        check_rows(len(re.findall(r"(?m)^.*?\d", text)) - _TITLE_LINES)
        self._warnings: list[WarningText] = []
        for delimiter in sorted(",;\t|", key=text.count, reverse=True):
            reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
            lines = [Row(reader.line_num, tuple(cell.strip() for cell in row)) for row in reader]
            lines = [line for line in lines if re.search(r"[^\W_]", "".join(line.cells))]
            for place, header in enumerate(lines[:_TITLE_LINES]):
                if self._take_header(header, lines[place + 1 :], is_needed):
                    return
        and_other = f" and a column {needed}" if is_needed else ""
        raise InputError(f"it has no header that names a column date or day{and_other}")

    def cells(self, column: Column) -> list[str]:
        """A column's entries in the rows that count."""
        return [row[column] for row in self.rows]

    def entries(self, column: Column) -> list[str]:
        """The different entries of a column, without the empty one and whatever their case."""
        return sorted({cell.lower(): cell for cell in self.cells(column) if cell}.values())

    def unread(self) -> list[Column]:
        """The columns with any content in the rows that count, which nothing has used so far."""
        return [one for one in self.columns if one not in self._read and any(self.cells(one))]

    def mark_read(self, *columns: Column | None) -> None:
        """Record that columns have been understood."""
        self._read.update(filter(None, columns))

    def warn(self, kind: str, text: str) -> None:
        """Record something that had to be guessed, once for however many rows."""
        if all(warning.kind != kind for warning in self._warnings):
            self._warnings.append(WarningText(kind, text))

    def warnings(self) -> list[WarningText]:
        """What had to be guessed, and which columns were not used."""
        warnings = list(self._warnings)
        unread = self.unread()
        if unread:
            names = ", ".join(repr(one.name or f"column {one.index + 1}") for one in unread)
            text = f"the columns {names} are" if unread[1:] else f"the column {names} is"
            warnings.append(WarningText("ignored-columns", f"{text} ignored"))
        for column in unread:
            row = self._row_in_doubt(column)
            if row:
                text = f"{row.quote(column)}, but the row counts; delete it if it should not"
                warnings.append(WarningText("doubtful-row", text))
        return warnings

    def quantities(self, column: Column, texts: Sequence[str] | None = None) -> list[Quantity]:
        """A column's numbers, with the unit from the cell, a column of units or the column's name.

        `texts` are the parts of the cells to read, if not the whole of them.
        """
        self.mark_read(column)
        texts = self.cells(column) if texts is None else texts
        unit_column = self.unit_column(column, of_time=False)
        if not column.unit:
            self.check_remark(column)
        among_commas = any("," in text for text in texts)
        found = []
        for row, text in zip(self.rows, texts, strict=True):
            value, unit = quantity(text, row.quote(column), among_commas=among_commas)
            if unit_column and not unit:
                unit = plain_unit(row[unit_column])
                if unit and not is_unit(unit):
                    raise InputError(f"{row.quote(unit_column)}, which is not a known unit")
            found.append(Quantity(value, unit or column.unit))
        return found

    def unit_column(self, column: Column, *, of_time: bool) -> Column | None:
        """The column, such as "Dose unit", that gives the unit of another's entries row by row."""
        fillers = " ".join(["of measure", *column.words])
        found = [
            one
            for one in self.columns
            if one.is_named("unit units uom einheit unidad", fillers)
            and self.entries(one)
            and all((plain_unit(cell) in DAYS) == of_time for cell in self.entries(one))
        ]
        nearest = min(found, key=lambda one: abs(one.index - column.index - 0.9), default=None)
        self.mark_read(nearest)
        return nearest

    def split_ranges(self) -> Column | None:
        """If times are ranges, such as days 1-5, move their ends to a column of their own."""
        column = self.time_column
        ranges = {row.line: _RANGE.split(row[column], maxsplit=1) for row in self.all_rows}
        if all(len(ends) == 1 for ends in ranges.values()):
            return None

        def split(row: Row) -> Row:
            cells = list(row.cells[: len(self.columns)])
            cells[column.index], *end = ranges[row.line]
            return Row(row.line, (*cells, "".join(end)))

        self.rows = list(map(split, self.rows))
        self.all_rows = list(map(split, self.all_rows))
        return Column(len(self.columns), column.name)

    def check_remark(self, column: Column) -> None:
        """Warn if what a column's name has in brackets may be a unit that is not known."""
        if not set(words_of(column.remark)) <= set(_REMARKS.split()):
            text = f"{column.remark!r} in {column.name!r} is no known unit, and is ignored"
            self._warnings.append(WarningText("unknown-unit", text))

    def require_one(self, names: str) -> None:
        """Refuse rows of several individuals. `names` are the words for a column of those."""
        for column in self.unread():
            if column.is_named(names, IDENTIFIER):
                self.mark_read(column)
                first = next(cell for cell in self.cells(column) if cell)
                for row in self.rows:
                    if row[column] and row[column].lower() != first.lower():
                        raise InputError(
                            f"{row.quote(column)}, and above it {first!r}; keep only the rows of "
                            "one of them in the file"
                        )

    def _take_header(
        self, header: Row, below: list[Row], is_needed: Callable[[Column], bool] | None
    ) -> bool:
        """Set the columns and rows if this line is the header, and say whether it is."""
        if not _names_times(header):
            return False
        names = list(header.cells)
        repeats = [header.cells]
        if below and sum(map(bool, names)) > 1 and _holds_units(below[0]):
            repeats.append(below[0].cells)
            for index, unit in enumerate(below[0].cells[: len(names)]):
                names[index] += f" ({_unbracketed(unit)})" if words_of(unit) or "%" in unit else ""
            below = below[1:]
        columns = _columns(names)
        times = time_columns(columns)
        others = [column for column in columns if column not in times]
        if not times or (is_needed and not any(map(is_needed, others))):
            return False
        # A title may hold the same words, but has fewer cells than the lines below it, or has
        # the true header next.
        widths = [sum(map(bool, row.cells)) for row in below[:3]]
        if widths and sum(map(bool, names)) < min(2, *widths):
            return False
        if below and not re.search(r"\d", "".join(below[0].cells)) and _names_times(below[0]):
            return False
        time_column = choose_time(times)
        assert time_column is not None
        self.columns = columns
        self.time_column = time_column
        self._read = {time_column}
        self.all_rows = self._body([row for row in below if row.cells not in repeats])
        self.rows = self.all_rows
        return True

    def _body(self, lines: list[Row]) -> list[Row]:
        """The rows of data among the lines below the header, each as wide as the header."""
        rows = []
        width = len(self.columns)
        for line in lines:
            row = Row(line.line, line.cells + ("",) * (width - len(line.cells)))
            first = next(cell.lower() for cell in row.cells if cell)
            time = row[self.time_column].lower()
            has_time = time != first and re.search(r"\d", time)
            is_comment = first.startswith("#") and not (has_time and first[1:].strip().isdigit())
            is_total = first.startswith(("total", "sum", "gesamt")) and not has_time
            if is_comment or is_total:
                continue
            if any(row.cells[width:]):
                raise InputError(
                    f"line {row.line} has more cells than the header; quote a decimal comma"
                )
            rows.append(row)
        if not rows:
            raise InputError("it has no rows")
        return rows

    def _row_in_doubt(self, column: Column) -> Row | None:
        """The first row that an ignored column seems to mark as one that does not count."""
        entries = [entry.lower() for entry in self.entries(column)]
        is_flag = all(re.fullmatch(f"{YES}|{NO}", entry) for entry in entries) and entries[1:]
        pattern = f"^({NO})$" if is_flag else rf"\b({NOT_GIVEN})\b"
        return next((row for row in self.rows if re.search(pattern, row[column].lower())), None)


def _text_of(path: Path) -> str:
    too_large = path.stat().st_size > _LARGEST_FILE
    data = b"" if too_large else path.read_bytes()
    if too_large or data.startswith((b"PK\x03", b"\xd0\xcf\x11\xe0")):  # as workbooks do
        raise InputError("it is no plain table; save it as CSV")
    return unicodedata.normalize("NFKC", decode(data))


def _columns(names: Sequence[str]) -> list[Column]:
    return [Column(index, name) for index, name in enumerate(names)]


def _names_times(row: Row) -> bool:
    """Whether a line could be the header itself."""
    return bool(time_columns(_columns(row.cells)))


def _holds_units(row: Row) -> bool:
    """Whether a line has nothing but units, formats of dates and remarks in brackets."""
    cells = [cell for cell in row.cells if words_of(cell)]
    are_units = [
        is_unit(plain_unit(_unbracketed(cell)))
        or cell != _unbracketed(cell)
        or bool(re.fullmatch(r"(?i)[ymdhjts]{2,4}([-/.: ]*[ymdhjts]{2,4})+", cell))
        for cell in cells
    ]
    has_numbers = any(re.search(r"(?<![a-z^])\d", cell) for cell in cells)
    return any(are_units) and not has_numbers


def _unbracketed(text: str) -> str:
    return text[1:-1].strip() if re.fullmatch(r"[(\[].*[)\]]", text) else text

"""history.csv: one row for each step, with the fields of `Report` as its columns.

Users open this file in a spreadsheet and save it again, and a resumed run must still read it. So
the reader takes other separators, encodings and orders of columns, and decimal commas.
"""

import codecs
import csv
import logging
import math
import os
import re
import shutil
from collections.abc import Iterable
from itertools import count
from pathlib import Path
from typing import Any, get_type_hints

from ..files.writing import atomic, naming
from ..support.data import Report
from ..support.errors import InputError
from ..support.warning import WarningText

NAME = "history.csv"
COLUMNS: dict[str, type[int | float]] = get_type_hints(Report)
HEADER = ",".join(COLUMNS) + "\n"

logger = logging.getLogger("tumor_firedrake")


class HistoryWriter:
    """Appends rows to history.csv without buffering, so that a killed run loses none."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = path.open("ab", buffering=0)
        if self._file.tell() == 0:
            self._write(HEADER)

    def append(self, report: Report) -> None:
        """Add the row of one step."""
        self._write(_line(report))

    def sync(self) -> None:
        """Wait until all rows have reached the disk."""
        with naming(self._path):
            os.fsync(self._file.fileno())

    def close(self) -> None:
        """Close the file. No row can be added afterwards."""
        self._file.close()

    def _write(self, text: str) -> None:
        data = text.encode()
        with naming(self._path):
            while data:
                data = data[self._file.write(data) :]


def read_history(path: Path) -> list[Report]:
    """The rows by rising step, without a last line that a crash has cut short."""
    try:
        lines = _decode(path.read_bytes()).rstrip("\0").splitlines(keepends=True)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    start, delimiter, names = _header(path, lines)
    places = [names.index(name) for name in COLUMNS]
    rows: dict[int, Report] = {}
    for number, line in enumerate(lines[start:], start + 1):
        try:
            cells = _cells(line, delimiter)
            if not any(cells) or cells[0].startswith("#"):
                continue
            if len(cells) <= max(places) or any(cells[len(names) :]):
                raise ValueError(f"expected {len(names)} values, found {len(cells)}")
            row = Report(*map(_value, COLUMNS, (cells[place] for place in places)))
        except (ValueError, csv.Error) as error:
            if not line.endswith(("\n", "\r")):
                break
            raise InputError(f"{path}, line {number}: {error}") from None
        if rows.setdefault(row.step, row) != row:
            raise InputError(f"{path}, line {number}: step {row.step} appears a second time")
    return [rows[step] for step in sorted(rows)]


def rewrite_history(path: Path, rows: Iterable[Report]) -> None:
    """Leave just these rows. A file that someone has edited is first copied to another name."""
    data = (HEADER + "".join(map(_line, rows))).encode()
    if path.exists():
        if path.read_bytes().startswith(data):
            os.truncate(path, len(data))
            return
        copies = (path.with_suffix(f".edited-{number}.csv") for number in count(1))
        copy = next(name for name in copies if not name.exists())
        shutil.copyfile(path, copy)
        text = f"{path} was changed by another program; that version is now {copy}"
        logger.warning(WarningText("edited-history", text))
    with atomic(path) as partial:
        partial.write_bytes(data)


def _line(report: Report) -> str:
    return ",".join(repr(kind(getattr(report, name))) for name, kind in COLUMNS.items()) + "\n"


def _decode(data: bytes) -> str:
    # All that matters is ASCII, so the code page of any other text is of no concern.
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    return data.decode("utf-8-sig", errors="replace")


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    """The header's line number, its delimiter and its names."""
    missing = list(COLUMNS)
    for number, line in enumerate(lines[:20], 1):
        delimiter = max(",;\t|", key=line.count)
        names = [re.sub(r"[\s-]+", "_", name.lower()) for name in _cells(line[:10_000], delimiter)]
        missing = min(missing, [name for name in COLUMNS if name not in names], key=len)
        if not missing:
            return number, delimiter, names
    raise InputError(f"{path} has no header with the columns {', '.join(missing)}")


def _value(name: str, text: str) -> Any:
    """A cell of the column `name` as its int or float, which may have a decimal comma."""
    whole = COLUMNS[name] is int
    try:
        if whole and re.fullmatch(r"[1-9]\d{0,2}([.,\s']\d{3})+", text):
            raise ValueError  # 1.000 may be one or a thousand.
        value = float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or (whole and not value.is_integer()):
        kind = "whole number without separators" if whole else "number"
        raise ValueError(f"{name} must be a {kind}, not {text!r}")
    return COLUMNS[name](value)

"""Which rows of a schedule count: those of this treatment, whose doses were given."""

import re

from ...files.columns import Column, Row, words_of
from ...files.tables import NO, NOT_GIVEN, YES, Table
from ...support.errors import InputError
from .doses import is_dose

_KINDS = {"radiation": r"radi.*|rt|xrt|imrt|vmat|ebrt", "drug": r"drugs?|chemo.*"}
_DRUG_COLUMNS = "drug agent medication medicine medikament"
_KIND_COLUMNS = f"kind type modality treatment therapy {_DRUG_COLUMNS}"

_GIVEN_COLUMNS = "given administered delivered done completed treated taken received attended"
_MISSED_COLUMNS = "missed cancelled canceled skipped held withheld omitted"
_FILLERS = "was is dose fraction treatment drug yes y"
_GIVEN = rf"{YES}|{_GIVEN_COLUMNS.replace(' ', '|')}|complete|finished|planned|scheduled"
_MISSED = rf"{NO}|({NOT_GIVEN})\b.*"


def keep_kind(table: Table, kind: str, name: str | None) -> None:
    """Leave in the table only the rows of this kind or name of treatment."""
    columns = [column for column in table.unread() if _names_treatments(table, column)]
    columns.sort(key=lambda column: [not column.has(word) for word in _KIND_COLUMNS.split()])
    pattern = re.escape(name.lower()) if name else _KINDS[kind]
    in_header = name and any(is_dose(one) and one.mentions(name.lower()) for one in table.columns)
    if not columns:
        if name is not None and not in_header:
            raise InputError(f"it has no column kind, type or drug in which to find {name!r}")
        return
    column = next((one for one in columns if _rows_of(table, one, pattern)), columns[0])
    table.mark_read(column)
    present = sorted(set(table.cells(column)))
    kept = _rows_of(table, column, pattern)
    if kept:
        others = sorted({row[column] or "no kind" for row in set(table.rows).difference(kept)})
        table.rows = kept
        if others and not name:
            table.warn("other-rows", f"the rows of {', '.join(others)} do not count as {kind}")
    elif name or present[1:] or _rows_of(table, column, "|".join(_KINDS.values())):
        raise InputError(
            f"no row's {column.name} is {name or kind}; name must be one of {', '.join(present)}"
        )
    elif kind != "drug":  # A drug may go by any name.
        table.warn("treatment-kind", f"its rows of {present[0]} are read as {kind}")

    for column in columns:
        drugs = table.entries(column)
        if kind == "drug" and column.has(_DRUG_COLUMNS):
            table.mark_read(column)
            if drugs[1:] and not name:
                raise InputError(f"it has several drugs; name must be one of {', '.join(drugs)}")


def keep_given(table: Table) -> None:
    """Leave in the table only the rows of which no column says that the dose was missed."""
    count = len(table.rows)
    for column in table.unread():
        if column.has("status"):
            kept = _by_status(table, column)
        elif column.is_named(_GIVEN_COLUMNS, _FILLERS) and _has_flags(table, column):
            _check_flags(table, column)
            kept = _marked(table, column)
        elif column.is_named(_MISSED_COLUMNS, _FILLERS) or re.fullmatch(
            NOT_GIVEN, column.name.lower()
        ):
            _check_flags(table, column)
            pattern = f"{YES}|{NOT_GIVEN}"
            kept = [row for row in table.rows if not re.fullmatch(pattern, row[column].lower())]
        elif is_dose(column):
            table.rows = [row for row in table.rows if not re.match(NOT_GIVEN, row[column].lower())]
            continue
        else:
            continue
        table.mark_read(column)
        table.rows = kept
    if not table.rows:
        raise InputError("none of its doses was given")
    if len(table.rows) < count:
        dropped = count - len(table.rows)
        table.warn("missed-doses", f"by their status, {dropped} of its doses were not given")


def _names_treatments(table: Table, column: Column) -> bool:
    """Whether a column has the kind of treatment, as "Event type" has and "Treatment site" not."""
    words = [word for word in column.words if word not in ("name", *_GIVEN_COLUMNS.split())]
    if "of" in words:
        words = words[: words.index("of")]
    is_named = bool(words) and words[-1] in _KIND_COLUMNS.split()
    has_text = any(cell[:1].isalpha() for cell in table.cells(column))
    return is_named and has_text and not _is_flag(table, column)


def _rows_of(table: Table, column: Column, pattern: str) -> list[Row]:
    """The rows in which a cell, or any word of it, matches a pattern."""
    matching = {
        cell
        for cell in set(table.cells(column))
        if any(re.fullmatch(pattern, word) for word in (cell.lower(), *words_of(cell)))
    }
    return [row for row in table.rows if row[column] in matching]


def _is_flag(table: Table, column: Column) -> bool:
    """Whether each entry of a column says yes or no."""
    entries = table.entries(column)
    return all(re.fullmatch(f"{_GIVEN}|{_MISSED}", entry.lower()) for entry in entries)


def _has_flags(table: Table, column: Column) -> bool:
    """Whether a column says yes or no at all. One of doses or dates may have the same name."""
    words = [entry.lower() for entry in table.entries(column) if not entry[0].isdigit()]
    if is_dose(column) and len(words) < len(table.entries(column)):
        return _is_flag(table, column) and sum(map(is_dose, table.columns)) > 1
    return _is_flag(table, column) or any(re.fullmatch(f"{YES}|{NO}", word) for word in words)


def _check_flags(table: Table, column: Column) -> None:
    for row in table.rows:
        if not re.fullmatch(f"|{_GIVEN}|{_MISSED}", row[column].lower()):
            raise InputError(f"{row.quote(column)}; write yes or no")


def _by_status(table: Table, column: Column) -> list[Row]:
    """The rows whose status is empty, or says that the dose was or will be given."""
    for row in table.rows:
        if not re.fullmatch(f"|{_GIVEN}|{_MISSED}", row[column].lower()):
            raise InputError(
                f"line {row.line}: the status {row[column]!r} is neither given nor missed; "
                "write one of those two words"
            )
    return [row for row in table.rows if re.fullmatch(f"|{_GIVEN}", row[column].lower())]


def _marked(table: Table, column: Column) -> list[Row]:
    """The rows that a column such as "Given" says yes to.

    If it only ever says yes, or only no, an empty cell means the other.
    """
    yes = [row for row in table.rows if re.fullmatch(_GIVEN, row[column].lower())]
    empty = [row for row in table.rows if not row[column]]
    if yes and empty and len(yes) + len(empty) < len(table.rows):
        raise InputError(f"{empty[0].quote(column)}; write yes or no")
    return yes or empty

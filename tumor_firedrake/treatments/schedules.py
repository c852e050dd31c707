"""The times and doses of a course of treatment, and observed volumes, from CSV files."""

import re
from pathlib import Path

from ..files.reading import reading
from ..files.tables import Table
from ..support.errors import InputError
from ..units import Units

_DOSES = {"radiation": {"gy": 1.0, "cgy": 0.01}, "drug": {"mg": 1.0, "mg/m2": 1.0}}
_KINDS = {"radiation": r"radi.*|rt|xrt|imrt|vmat|ebrt", "drug": r"drugs?|chemo.*"}
_GIVEN = r"|given|done|delivered|treated|completed?|planned|scheduled|yes|ok|true"
_NOT_GIVEN = r"cancell?ed|missed|skipped|held|not given|no|false"


def read_schedule(
    path: Path, kind: str, name: str | None, dosed: bool, units: Units, order: str | None
) -> tuple[list[float], list[float] | None, list[str]]:
    """The times, the doses if the file has them, and warnings. `dosed` says that it must.

    With a column for the kind of treatment, the rows that count are those of this `kind` or `name`.
    """
    with reading(path, "a CSV file"):
        table = Table(path, "dose doses dosis gy cgy" if dosed else "")
        everything, warnings = table.rows, []
        column = table.column("kind type modality treatment therapy drug agent")
        named = column is not None and any(row[column][:1].isalpha() for _, row in everything)
        if column is not None and column != table.when and named:
            warnings += _keep_kind(table, column, kind, name)
        elif name is not None:
            raise InputError(f"it has no column kind, type or drug in which to find {name!r}")
        if (column := table.column("status")) is not None:
            warnings += _keep_given(table, column)
        # Any row may show which way round the dates are.
        table.rows, kept = everything, table.rows
        dated = dict(zip((line for line, _ in everything), table.times(units, order), strict=True))
        table.rows, column = kept, table.column("dose doses dosis gy cgy")
        times = [dated[line] for line, _ in kept]
        doses = None if column is None else table.numbers(column, _DOSES[kind])
    if len(set(times)) < len(times):
        warnings.append("some rows have the same time, and each counts as a dose of its own")
    return times, doses, [f"{path.name}: {text}" for text in warnings]


def _keep_kind(table: Table, column: int, kind: str, name: str | None) -> list[str]:
    def words(row: list[str]) -> list[str]:
        return [row[column].lower(), *re.findall(r"\w+", row[column].lower())]

    def rows_of(pattern: str) -> list[tuple[int, list[str]]]:
        return [row for row in table.rows if any(re.fullmatch(pattern, w) for w in words(row[1]))]

    present = sorted({row[column] for _, row in table.rows})
    kept = rows_of(re.escape(name.lower()) if name else _KINDS[kind])
    if not kept and name is None and len(present) == 1 and not rows_of("|".join(_KINDS.values())):
        return [] if kind == "drug" else [f"its rows of {present[0]} are read as {kind}"]
    if not kept:
        raise InputError(
            f"no row's {table.header[column]} is {name or kind}; name must be one of "
            f"{', '.join(present)}"
        )
    others = sorted(
        {row[column] or "no kind" for line, row in table.rows if (line, row) not in kept}
    )
    table.rows = kept
    return (
        [f"the rows of {', '.join(others)} do not count as {kind}"] if others and not name else []
    )


def _keep_given(table: Table, column: int) -> list[str]:
    for line, row in table.rows:
        if not re.fullmatch(f"{_GIVEN}|{_NOT_GIVEN}", row[column].lower()):
            raise InputError(f"line {line}: the status {row[column]!r} is neither given nor missed")
    kept = [row for row in table.rows if re.fullmatch(_GIVEN, row[1][column].lower())]
    dropped, table.rows = len(table.rows) - len(kept), kept
    return [f"by their status, {dropped} of its doses were not given"] if dropped else []

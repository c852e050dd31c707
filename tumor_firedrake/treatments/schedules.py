"""The times and doses of a course of treatment, from a CSV file such as a clinic exports."""

import re
from pathlib import Path

from ..files.reading import reading
from ..files.tables import Row, Table
from ..support.errors import InputError
from ..support.warning import WarningText
from ..units import Units

_DOSE_UNITS = {"radiation": {"gy": 1.0, "cgy": 0.01}, "drug": {"mg": 1.0, "mg/m2": 1.0}}
_DOSE_COLUMNS = "dose doses dosis gy cgy"
_KINDS = {"radiation": r"radi.*|rt|xrt|imrt|vmat|ebrt", "drug": r"drugs?|chemo.*"}
_GIVEN = r"|given|done|delivered|treated|completed?|planned|scheduled|yes|ok|true"
_NOT_GIVEN = r"cancell?ed|missed|skipped|held|not given|no|false"


def read_schedule(
    path: Path, kind: str, name: str | None, needs_doses: bool, units: Units, order: str | None
) -> tuple[list[float], list[float] | None, list[WarningText]]:
    """Read the doses that were given, leaving out other treatments and missed doses.

    Args:
        path: a table with one row for each dose.
        kind: "radiation" or "drug". If a column names each row's treatment, only these rows count.
        name: the word in that column that picks the rows instead, such as a drug's name.
        needs_doses: whether the table must have a column of doses.
        units: the case's, for its dates and days.
        order: "dmy" or "mdy", for dates that could be read either way.

    Returns:
        The times, the doses if the table has them, and warnings.
    """
    with reading(path, "a CSV file"):
        table = Table(path, _DOSE_COLUMNS if needs_doses else "")
        all_rows = table.rows
        warnings = []
        column = table.column("kind type modality treatment therapy drug agent")
        named = column is not None and any(row[column][:1].isalpha() for _, row in all_rows)
        if column is not None and column != table.time_column and named:
            warnings += _keep_kind(table, column, kind, name)
        elif name is not None:
            raise InputError(f"it has no column kind, type or drug in which to find {name!r}")
        column = table.column("status")
        if column is not None:
            warnings += _keep_given(table, column)

        # Any row may show which way round the dates are, also one that is left out.
        kept = table.rows
        table.rows = all_rows
        dated = dict(zip((line for line, _ in all_rows), table.times(units, order), strict=True))
        times = [dated[line] for line, _ in kept]

        table.rows = kept
        column = table.column(_DOSE_COLUMNS)
        doses = None if column is None else table.numbers(column, _DOSE_UNITS[kind])
    if len(set(times)) < len(times):
        text = "some rows have the same time, and each counts as a dose of its own"
        warnings.append(WarningText("repeated-times", text))
    return times, doses, [warning.about(path.name) for warning in warnings]


def _keep_kind(table: Table, column: int, kind: str, name: str | None) -> list[WarningText]:
    """Leave in the table only the rows of this kind or name of treatment."""

    def words(row: list[str]) -> list[str]:
        return [row[column].lower(), *re.findall(r"\w+", row[column].lower())]

    def rows_of(pattern: str) -> list[Row]:
        return [row for row in table.rows if any(re.fullmatch(pattern, w) for w in words(row[1]))]

    present = sorted({row[column] for _, row in table.rows})
    kept = rows_of(re.escape(name.lower()) if name else _KINDS[kind])
    if not kept and name is None and len(present) == 1 and not rows_of("|".join(_KINDS.values())):
        if kind == "drug":  # A drug may go by any name.
            return []
        return [WarningText("treatment-kind", f"its rows of {present[0]} are read as {kind}")]
    if not kept:
        raise InputError(
            f"no row's {table.header[column]} is {name or kind}; name must be one of "
            f"{', '.join(present)}"
        )
    others = sorted(
        {row[column] or "no kind" for line, row in table.rows if (line, row) not in kept}
    )
    table.rows = kept
    if name or not others:
        return []
    return [WarningText("other-rows", f"the rows of {', '.join(others)} do not count as {kind}")]


def _keep_given(table: Table, column: int) -> list[WarningText]:
    """Leave in the table only the rows whose status does not say that the dose was missed."""
    for line, row in table.rows:
        if not re.fullmatch(f"{_GIVEN}|{_NOT_GIVEN}", row[column].lower()):
            raise InputError(f"line {line}: the status {row[column]!r} is neither given nor missed")
    kept = [row for row in table.rows if re.fullmatch(_GIVEN, row[1][column].lower())]
    dropped = len(table.rows) - len(kept)
    table.rows = kept
    if not dropped:
        return []
    return [WarningText("missed-doses", f"by their status, {dropped} of its doses were not given")]

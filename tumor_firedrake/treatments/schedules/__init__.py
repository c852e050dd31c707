"""The times and doses of a course of treatment, from a CSV file such as a clinic exports.

A row is one dose, or a whole course. The table passes through these modules in turn:

    selection   leave out the rows of other treatments, and doses that were not given
    courses     find the times of each row's doses, by the patterns in `frequency`
    doses       find their size, from a dose per fraction or from a total
"""

from pathlib import Path

from ...files.columns import PATIENT
from ...files.reading import reading
from ...files.tables import Table
from ...support.warning import WarningText
from ...units import Units
from ..limits import ScheduleLimits
from .courses import Courses
from .doses import Doses, is_dose
from .selection import keep_given, keep_kind

_INDIVIDUALS = f"{PATIENT} subject participant animal mouse rat"


def read_schedule(
    path: Path,
    kind: str,
    name: str | None,
    needs_doses: bool,
    units: Units,
    order: str | None,
    limits: ScheduleLimits | None = None,
) -> tuple[list[float], list[float] | None, list[WarningText]]:
    """Read the doses that were given, leaving out other treatments and missed doses.

    Args:
        path: a table with one row for each dose or course.
        kind: "radiation" or "drug". If a column names each row's treatment, only these rows count.
        name: the word that picks the rows or the column of doses instead, such as a drug's name.
        needs_doses: whether the table must have a column of doses.
        units: the case's, for its dates and days.
        order: "dmy" or "mdy", for dates that could be read either way.
        limits: the sizes beyond which the schedule is refused.

    Returns:
        The times, the doses if the table has them, and warnings.
    """
    limits = limits or ScheduleLimits()
    with reading(path, "a CSV file"):
        table = Table(path, is_dose if needs_doses else None, "dose", limits.check_rows)
        table.require_one(_INDIVIDUALS)
        keep_kind(table, kind, name)
        keep_given(table)
        doses = Doses(table, kind, name, needed=needs_doses)
        courses = Courses(table, kind, units, order, limits)
        counts = doses.counts(courses.first_days, is_course=courses.has_pattern)
        times_by_row = courses.times(counts)
        sizes = doses.sizes(times_by_row, courses.most_per_day)
    for column in table.unread():
        if column.is_named("id name case", "number no") and table.entries(column)[1:]:
            text = f"its rows differ in {column.name!r}, but all are read as one patient's"
            table.warn("several-patients", text)
    times = [time for row_times in times_by_row for time in row_times]
    if len(set(times)) < len(times):
        text = "some rows have the same time, and each counts as a dose of its own"
        table.warn("repeated-times", text)
    return times, sizes, [warning.about(path.name) for warning in table.warnings()]

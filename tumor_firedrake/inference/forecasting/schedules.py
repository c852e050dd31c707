"""The schedules of a forecast, divided at the last scan into a past and a future.

The past is fitted, and there is only one: that of the first schedule. A treatment on the day of a
scan comes after that scan.
"""

import copy
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from ...case.schema import only
from ...case.syntax import Tables, parse
from ...case.treatments import check_tables
from ...files.reading import decode, locate, reading
from ...imaging import MaskFile
from ...imaging.frame import MapFile
from ...support.errors import InputError
from ...treatments import Course, Radiation, Resection, Treatment

Schedule = tuple[Treatment, ...]

_LARGEST_SCHEDULE = 10_000_000  # bytes
_LEAST_HAZARD = 1e-4  # below which a course does nothing that a scan could show


def schedule_tables(file: str | Path) -> list[Tables]:
    """The [[treatment]] tables of a file, with the files that they name located beside it."""
    path = locate(str(file), Path())
    with reading(path, "a TOML file"):
        if path.suffix.lower() == ".csv":
            raise InputError(
                'a table is named in a [[treatment]] of a TOML file, as schedule = "…"'
            )
        if path.stat().st_size > _LARGEST_SCHEDULE:
            raise InputError("it is too large to be a schedule")
        tables = parse(decode(path.read_bytes()), path.name)
        only(tables, ["treatment"], "a schedule")
        treatments = copy.deepcopy(check_tables(tables.get("treatment", [])))
        for table in treatments:
            for key in {"file", "schedule"}.intersection(table):
                table[key] = str(locate(str(table[key]), path.parent))
    return treatments


def between(schedule: Sequence[Treatment], start: float, end: float) -> Schedule:
    """The resections and the doses that are given from `start` on and before `end`."""
    parts: list[Treatment] = []
    for one in schedule:
        if isinstance(one, Resection):
            parts += [one] if start <= one.time < end else []
            continue
        times = np.array(one.times)
        doses = np.broadcast_to(one.dose, times.shape)
        kept = (start <= times) & (times < end) & (doses > 0)
        if kept.any():
            parts.append(replace(one, times=times[kept].tolist(), dose=doses[kept].tolist()))
    return tuple(parts)


def past_of(schedule: Schedule, tables: Sequence[Tables], last_scan: float) -> Schedule:
    """What was given before the last scan, as it would be read if the `tables` held no more."""
    return tuple(
        part.with_usual_duration(1.0)
        if isinstance(part, Radiation) and "duration" not in table
        else part
        for one, table in zip(schedule, tables, strict=True)
        for part in between([one], -np.inf, last_scan)
    )


def hazard_between(schedule: Sequence[Treatment], start: float, end: float) -> float:
    """∫k dt of all courses between two days, where it is largest."""
    courses = [one for one in schedule if isinstance(one, Course)]
    return sum(one.peak_hazard(end) - one.peak_hazard(start) for one in courses)


def acts_between(treatment: Treatment, start: float, end: float) -> bool:
    """Whether a treatment changes a run from the scan of `start` to that of `end`."""
    if isinstance(treatment, Resection):
        return start <= treatment.time < end
    return hazard_between([treatment], start, end) > _LEAST_HAZARD


def is_resected(schedule: Sequence[Treatment], start: float, end: float) -> bool:
    """Whether a resection lies between the scans of two days."""
    return any(isinstance(one, Resection) and acts_between(one, start, end) for one in schedule)


def are_equal(first: Sequence[Treatment], second: Sequence[Treatment]) -> bool:
    """Whether two schedules give the same doses and resections, however they are tabulated."""
    return _events(first) == _events(second)


def _events(schedule: Sequence[Treatment]) -> list[str]:
    """All that defines each dose and each resection, in a fixed order."""
    events = []
    for one in schedule:
        keys = [field.name for field in fields(one) if field.name not in ("times", "dose")]
        law = [one.kind, *(_comparable(getattr(one, key)) for key in keys)]
        if isinstance(one, Course):
            doses = np.broadcast_to(one.dose, len(one.times)).tolist()
            events += [repr([*law, *dose]) for dose in zip(one.times, doses, strict=True)]
        else:
            events.append(repr(law))
    return sorted(events)


def _comparable(value: object) -> object:
    """An image by its file and keys, and a number as a float."""
    if isinstance(value, MaskFile):
        return value.path.resolve(), value.options
    if isinstance(value, MapFile):
        return value.keys
    return float(value) if isinstance(value, int) else value

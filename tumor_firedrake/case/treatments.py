"""The [[treatment]] tables: radiation, drugs and resections, with the files that they name."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..imaging import MaskOptions
from ..imaging.frame import Frame
from ..imaging.maps import read_dose
from ..imaging.options import PLACING
from ..imaging.subject import Subject
from ..maps import Map
from ..shapes import Shape
from ..support import checks
from ..support.errors import InputError
from ..support.warning import WarningText
from ..treatments import Course, Drug, Radiation, Resection, Treatment
from ..treatments.limits import ScheduleLimits
from ..treatments.schedules import read_schedule
from ..units import Units
from .schema import Finder, as_table, keys_of, named_file, only, required
from .syntax import Tables

_NUMERICS = ["step_hazard", "compaction"]
_COURSE = ["kind", "times", "dose", "schedule", "name", "date_order", *_NUMERICS]
_KEYS = {
    "radiation": [*_COURSE, "alpha", "beta", "duration", "file"],
    "drug": [*_COURSE, "half_life", "kill"],
    "resection": ["kind", "time", "file", *keys_of(MaskOptions)],
}
_HIGH_DOSE = 30.0  # Gy in one fraction


def check_tables(entries: Any) -> list[Tables]:
    """The tables, once their kinds and keys are known to be right."""
    tables = [entries] if isinstance(entries, dict) else checks.items("treatment", entries)
    for number, table in enumerate(tables, start=1):
        as_table(f"treatment.{number}", table)
        try:
            kind = checks.choice("kind", required(table, "kind"), list(_KEYS))
            only(table, _KEYS[kind], kind)
        except InputError as error:
            raise InputError(f"treatment.{number}.{error}") from None
    return tables


def read_treatments(
    tables: Sequence[Tables],
    frame: Frame,
    units: Units,
    find: Finder,
    limits: ScheduleLimits | None = None,
) -> tuple[tuple[Treatment, ...], tuple[WarningText, ...]]:
    """The treatments, and warnings of what was guessed in reading them.

    Args:
        tables: from `check_tables`.
        frame: places dose maps and the masks of resections.
        units: turn dates into times.
        find: locates the files that the tables name.
        limits: the sizes beyond which a course is refused.
    """
    limits = limits or ScheduleLimits()
    limits.check_doses(len(tables))
    treatments = []
    warnings = list[WarningText]()
    for number, table in enumerate(tables, start=1):
        reader = _TreatmentReader(table, f"treatment.{number}", frame, units, find, limits)
        try:
            treatments.append(reader.read())
        except InputError as error:
            first = str(error).split()[0].rstrip(",:")
            separator = "." if first in _KEYS[reader.kind] else ": "
            raise InputError(f"treatment.{number}{separator}{error}") from None
        warnings += reader.warnings
    return tuple(treatments), tuple(warnings)


class _TreatmentReader:
    """Makes a treatment of one table, whose name is `dotted`, and collects its `warnings`."""

    def __init__(
        self,
        table: Tables,
        dotted: str,
        frame: Frame,
        units: Units,
        find: Finder,
        limits: ScheduleLimits,
    ) -> None:
        self.kind = table["kind"].strip().lower()
        self.warnings = list[WarningText]()
        self._table = table
        self._dotted = dotted
        self._frame = frame
        self._units = units
        self._find = find
        self._limits = limits

    def read(self) -> Treatment:
        """The treatment, with its dates as times and its files read."""
        if self.kind == "resection":
            return self._resection()
        if self.kind == "radiation":
            return self._radiation()
        response = {key: required(self._table, key) for key in ("half_life", "kill")}
        return Drug(**self._doses(None), **response)

    def _radiation(self) -> Radiation:
        """By default a fraction acts over a day, or over the shortest gap between two fractions."""
        table = self._table
        response = {key: required(table, key) for key in ("alpha", "beta")}
        dose_map = None
        total = None
        if "file" in table:
            dose_map, total = read_dose(self._frame, self._file("file"))
        # The times must be checked before their gaps can give the default duration.
        duration = table.get("duration", 1e300)
        course = Radiation(**self._doses(total), **response, share=dose_map, duration=duration)
        if np.max(course.dose) > _HIGH_DOSE:
            text = f"a fraction of {np.max(course.dose):g} is no usual dose in Gy"
            self.warnings.append(WarningText("high-dose", text).about(self._dotted))
        if "duration" in table:
            return course
        return course.with_usual_duration(self._units.day)

    def _doses(self, total: float | None) -> dict[str, Any]:
        """The times and doses. Without any dose, a dose image's `total` is divided equally."""
        dose = self._table.get("dose")
        if "schedule" in self._table:
            times, scheduled = self._schedule(needs_doses=dose is None and total is None)
            if dose is None:
                dose = scheduled
            elif scheduled is not None and not _same_doses(scheduled, dose):
                text = f"{self._dotted}.dose takes the place of the schedule's doses"
                self.warnings.append(WarningText("dose-replaced", text))
        else:
            times = self._listed_times()
        if dose is None and total is not None and times:
            dose = total / len(times)
            text = (
                "the image is read as the whole course's dose, so a fraction has "
                f"up to {dose:.3g}; dose settles it"
            )
            self.warnings.append(WarningText("total-dose", text).about(self._dotted))
        if dose is None:
            raise InputError("dose is missing")
        return {"times": times, "dose": dose} | {key: self._table.get(key) for key in _NUMERICS}

    def _schedule(self, *, needs_doses: bool) -> tuple[list[float], list[float] | None]:
        """The times in the file that `schedule` names, and its doses if it has any."""
        table = self._table
        if "times" in table:
            raise InputError("times cannot be used with schedule: give one of them")
        name = None if table.get("name") is None else str(table["name"])
        path = self._file("schedule")
        times, doses, warnings = read_schedule(
            path, self.kind, name, needs_doses, self._units, table.get("date_order"), self._limits
        )
        self.warnings += warnings
        return times, doses

    def _listed_times(self) -> list[float]:
        """The key `times`: one time or date, or a list of them."""
        keys = [key for key in _KEYS[self.kind] if key not in ("name", "date_order")]
        only(self._table, keys, "listed times")
        given = required(self._table, "times")
        entries = given if isinstance(given, list) else [given]
        self._limits.check_doses(len(entries))
        return [self._time("times", entry) for entry in entries]

    def _time(self, key: str, entry: Any) -> float:
        """A time or a date. Only in a case with a unit of time can it be too far off."""
        time = checks.number(key, self._units.time_of(key, entry))
        if self._units.time:
            self._limits.check_days(f"{key}: {entry}", time / self._units.day)
        return time

    def _resection(self) -> Resection:
        """Its region is a mask, which lies as the organ or the initial mask does."""
        table = self._table
        frame = self._frame
        keys = {key: value for key, value in table.items() if key not in ("kind", "time", "file")}
        placing = sorted(set(PLACING).intersection(keys))
        if frame.reference and placing:
            raise InputError(
                f"{placing[0]} has no effect: it lies as {frame.reference.path.name} does"
            )
        time = self._time("time", required(table, "time"))
        region = frame.mask(
            self._file("file"),
            MaskOptions(**keys),
            world="placement" not in keys,
            subject=Subject(table=self._dotted),
        )
        region.check(*frame.bounds)
        return Resection(time=time, region=region)

    def _file(self, key: str) -> Path:
        return named_file(self._table, f"{self._dotted}.{key}", self._find)


def _same_doses(scheduled: list[float], dose: Any) -> bool:
    """Whether the key `dose`, one number or a list, says what the schedule does."""
    return scheduled == (dose if isinstance(dose, list) else [dose] * len(scheduled))


def describe_treatments(treatments: Sequence[Treatment], units: Units) -> list[str]:
    """One line for each treatment as it was read, so that a misread schedule shows at once."""
    return [
        f"treatment.{number}, {one.kind}: "
        + (_course_text(one, units) if isinstance(one, Course) else units.text_of(one.time))
        for number, one in enumerate(treatments, start=1)
    ]


def _course_text(course: Course, units: Units) -> str:
    """How many doses, of which size, from when to when, and their total."""
    doses = np.broadcast_to(course.dose, len(course.times))
    unit = " Gy" if isinstance(course, Radiation) else ""
    first = units.text_of(course.times[0])
    if len(doses) == 1:
        return f"1 dose of {doses[0]:g}{unit} at {first}"
    size = f"{doses.min():g} to {doses.max():g}" if np.ptp(doses) else f"{doses[0]:g}"
    return (
        f"{len(doses):,} doses of {size}{unit} from {first} to "
        f"{units.text_of(course.times[-1])}, {doses.sum():g}{unit} in total"
    )


def image_of(treatment: Treatment) -> Shape | Map | None:
    """A resection's region or a radiation's dose map; None for a treatment that acts everywhere."""
    if isinstance(treatment, Resection):
        return treatment.region
    return treatment.share if isinstance(treatment, Radiation) else None

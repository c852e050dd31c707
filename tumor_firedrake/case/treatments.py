"""The [[treatment]] tables."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from ..imaging import MaskFile, MaskOptions, coefficients
from ..imaging.frame import Frame, MapFile
from ..imaging.options import PLACING
from ..shapes import Shape
from ..support import checks
from ..support.errors import InputError
from ..treatments import Course, Drug, Radiation, Resection, Treatment
from ..treatments.schedules import read_schedule
from ..units import Units
from .domain import Finder, named_file
from .schema import as_table, keys_of, only, required
from .syntax import Tables

_COURSE = ["kind", "times", "dose", "schedule", "name", "date_order"]
_KEYS = {
    "radiation": [*_COURSE, "alpha", "beta", "duration", "file"],
    "drug": [*_COURSE, "half_life", "kill"],
    "resection": ["kind", "time", "file", *keys_of(MaskOptions)],
}
_MISSED = 0.1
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
    tables: Sequence[Tables], frame: Frame, units: Units, find: Finder
) -> tuple[tuple[Treatment, ...], tuple[str, ...]]:
    """The treatments, and warnings of what was guessed in reading them."""
    treatments, notes = [], list[str]()
    for number, table in enumerate(tables, start=1):
        reader = _Reader(table, f"treatment.{number}", frame, units, find)
        try:
            treatments.append(reader.read())
        except InputError as error:
            first = str(error).split()[0].rstrip(",:")
            raise InputError(
                f"treatment.{number}{'.' if first in _KEYS[reader.kind] else ': '}{error}"
            ) from None
        notes += reader.notes
    return tuple(treatments), tuple(notes)


class _Reader:
    def __init__(
        self, table: Tables, dotted: str, frame: Frame, units: Units, find: Finder
    ) -> None:
        self.kind, self.notes = table["kind"].strip().lower(), list[str]()
        self._table, self._dotted, self._frame = table, dotted, frame
        self._units, self._find = units, find

    def read(self) -> Treatment:
        table = self._table
        if self.kind == "resection":
            return self._resection()
        if self.kind == "drug":
            response = {key: required(table, key) for key in ("half_life", "kill")}
            return Drug(**self._doses(None), **response)
        response, share, total = (
            {key: required(table, key) for key in ("alpha", "beta")},
            None,
            None,
        )
        if "file" in table:
            share, total = coefficients.read_dose(self._frame, self._file("file"))
        doses = self._doses(total)
        course = Radiation(**doses, **response, share=share, duration=table.get("duration", 1e300))
        if np.max(course.dose) > _HIGH_DOSE:
            self.notes.append(
                f"{self._dotted}: a fraction of {np.max(course.dose):g} is no usual dose in Gy"
            )
        duration = min([self._units.day, *np.diff(np.unique(course.times))])
        return Radiation(**doses, **response, share=share, duration=table.get("duration", duration))

    def _doses(self, total: float | None) -> dict[str, Any]:
        """The times and doses. A dose image's `total` is shared out if no other dose is given."""
        table, dose = self._table, self._table.get("dose")
        if "schedule" in table:
            if "times" in table:
                raise InputError("times cannot be used with schedule: give one of them")
            name, order = table.get("name"), table.get("date_order")
            times, listed, notes = read_schedule(
                self._file("schedule"),
                self.kind,
                None if name is None else str(name),
                dose is None and total is None,
                self._units,
                order,
            )
            if dose is not None and listed is not None and set(listed) != {dose}:
                notes.append(f"{self._dotted}.dose takes the place of the schedule's doses")
            dose, self.notes = listed if dose is None else dose, self.notes + notes
        else:
            only(
                table,
                [k for k in _KEYS[self.kind] if k not in ("name", "date_order")],
                "listed times",
            )
            given = required(table, "times")
            times = [
                self._units.time_of("times", t)
                for t in (given if isinstance(given, list) else [given])
            ]
        if dose is None and total is not None and times:
            dose = total / len(times)
            self.notes.append(
                f"{self._dotted}: the image is read as the whole course's dose, so a fraction has "
                f"up to {dose:.3g}; dose settles it"
            )
        return {"times": times, "dose": required({} if dose is None else {"dose": dose}, "dose")}

    def _resection(self) -> Resection:
        table, frame = self._table, self._frame
        keys = {key: value for key, value in table.items() if key not in ("kind", "time", "file")}
        if frame.reference and (placing := sorted(set(PLACING).intersection(keys))):
            raise InputError(
                f"{placing[0]} has no effect: it lies as {frame.reference.path.name} does"
            )
        time = self._units.time_of("time", required(table, "time"))
        try:
            region = frame.mask(
                self._file("file"), MaskOptions(**keys), world="placement" not in keys
            )
            region.check(*frame.bounds)
        except InputError as error:
            raise InputError(str(error).replace("initial.", f"{self._dotted}.")) from None
        region.warnings = [text.replace("initial.", f"{self._dotted}.") for text in region.warnings]
        return Resection(time=time, region=region)

    def _file(self, key: str) -> Any:
        return named_file(self._table, f"{self._dotted}.{key}", self._find)


def files_in(treatments: Sequence[Treatment]) -> list[MaskFile | MapFile]:
    found = (getattr(one, name, None) for one in treatments for name in ("region", "share"))
    return [one for one in found if isinstance(one, MaskFile | MapFile)]


def table_of(treatment: Treatment, placed: bool) -> Tables:
    """What a case file says of it, with paths. A `placed` mask lies as another does."""
    keys = dict(vars(treatment))
    source = keys.pop("region", None) or keys.pop("share", None)
    if isinstance(source, MaskFile):
        options = asdict(source.options).items()
        keys |= {"file": source.path} | {k: v for k, v in options if not (placed and k in PLACING)}
    elif isinstance(source, MapFile):
        keys |= source.keys
    elif source is not None:
        raise InputError("a case file cannot hold a treatment's image that is not from a file")
    return {"kind": treatment.kind} | {key: x for key, x in keys.items() if key[0] != "_"}


def aim_warnings(treatments: Sequence[Treatment], initial: Shape, dimension: int) -> list[str]:
    """A word on each dose image that all but misses the tumor."""
    shares = [getattr(one, "share", None) for one in treatments]
    outline: Any = initial.seeds(dimension) if any(shares) else []
    return [
        f"treatment.{number}: the initial tumor's outline gets at most {most:.1%} of the dose"
        for number, share in enumerate(shares, start=1)
        if share and len(outline) and (most := share.at(outline).max()) < _MISSED
    ]


def timing_warnings(treatments: Sequence[Treatment], end: float) -> list[str]:
    """A word on each treatment that misses the run altogether."""
    return [
        f"treatment.{number}, the {one.kind}, has no effect: it lies wholly "
        f"{'after time.end' if late else 'before time 0'}"
        for number, one in enumerate(treatments, start=1)
        if (late := min(one.stops) > end)
        or max(one.stops) < 0
        and not (isinstance(one, Course) and one.rate(0.0) > 0)
    ]

"""The input of a forecast, read and checked: its scans in one frame, their days, and schedules.

Nothing here imports Firedrake, so that bad input is refused at once.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...case.domain import read_organ
from ...case.initial import without_placement
from ...case.limits import Limits
from ...case.schema import (
    ORGAN_MASK_KEYS,
    SHAPE_KEYS,
    as_table,
    build,
    check_keys,
    inside,
    only,
    overridden,
)
from ...case.syntax import Tables, parse_override
from ...case.treatments import check_tables, image_of, read_treatments
from ...files.reading import locate
from ...imaging import MaskFile, MaskOptions, Organ, read_image
from ...imaging.formats import written_ending
from ...imaging.formats.base import millimetres
from ...imaging.frame import MapFile
from ...imaging.labels import distinct
from ...imaging.options import PLACING
from ...shapes.scales import radius_of
from ...support import checks
from ...support.errors import InputError
from ...support.warning import WarningText
from ...units import Units, as_date
from .scans import aligned, make_room
from .schedules import Schedule, are_equal, between, past_of, schedule_tables

# The keys of a case that follow from the arguments of `forecast`, and so cannot be overridden.
_RESERVED_KEYS = (
    "model",
    "accuracy",
    "time.end",
    "initial.file",
    "initial.shape",
    "domain.mask",
    "domain.mesh",
    "domain.window",
    "units.time",
)
_MOST_TISSUES = 6
_MOST_LABELS = 16  # An image with more values than this holds a probability.
_ROOM = {2: 6.0, 3: 3.0}  # by dimension, in radii: how far a domain without an organ reaches


@dataclass(frozen=True)
class Request:
    """The arguments of `forecast` that name files and keys, as they were given.

    `schedules` has the file of each schedule to be forecast, or None for no treatment.
    """

    scans: Mapping[Any, str | Path]
    day: object
    organ: str | Path | None
    labels: Sequence[int] | None
    tissue: str | Path | None
    schedules: Sequence[str | Path | None]
    overrides: Sequence[str]
    align: bool


class Series:
    """The scans of one tumor, and the question that is asked of them. Raises InputError.

    Without an organ the domain is a box about the tumors, in the frame of the last scan. A blank
    copy of that scan in `scratch` stands for the organ's file.

    Attributes:
        days: those of the scans, rising. With dates they count from the first scan.
        day: that of the forecast.
        masks: the tumor in each scan, on its own grid and in the organ's frame. Any may be empty.
        is_aligned: whether they were moved to one centroid.
        organ: the region that the tumor stays in.
        room: how far that box reaches beyond the tumors; None with an organ.
        units: the scans' unit of length, days, and the date of day 0 if there is one.
        limits: the sizes beyond which the input is refused.
        tables: those of a case, but for the treatments and for what `scales` chooses.
        given: each schedule as it was read.
        past: the first one's treatments before the last scan.
        schedules: those that are forecast: each given one's future, after that same past.
        pasts_differ: whether the second given one has another past.
        warnings: of what had to be guessed in reading the files.
    """

    def __init__(self, request: Request, scratch: Path) -> None:
        changes = _parse_overrides(request.overrides)
        of_treatments = [(key, x) for key, x in changes if key.startswith("treatment")]
        of_others = [(key, x) for key, x in changes if not key.startswith("treatment")]
        initial = {} if request.labels is None else {"labels": list(request.labels)}
        tables = self.tables = overridden({"initial": initial}, of_others)
        check_keys(tables)
        with inside("limits"):
            self.limits = build(Limits, tables.get("limits", {}))

        calendar, scans, self.day = _timed_scans(request, tables.get("units", {}).get("start"))
        self.days = sorted(scans)
        self._check_span(calendar)
        files = [locate(str(scans[day]), Path()) for day in self.days]
        frame_file = _fill_in_frame(tables, request.organ, files[-1], self.limits, scratch)
        with inside("units"):
            self.units = build(Units, tables["units"] | {"time": "day", "start": calendar.start})
        tables["units"] = {key: x for key, x in vars(self.units).items() if x is not None}

        domain = tables["domain"] | {"mask": str(frame_file)}
        self.organ, _ = read_organ(domain, _find, self.limits, self.units, True)
        self.is_aligned = checks.flag("align", request.align)
        self.masks = _read_scans(files, tables["initial"], self.organ, self.is_aligned)
        if self.is_aligned:
            self.masks = aligned(self.masks, self.latest_tumor())
        self.room: float | None = None
        if request.organ is None:
            self.widen_room(_ROOM[self.dimension] * max(map(radius_of, self.masks)))
        else:
            self._admit_scans()
        tables["initial"] |= {"shape": "mask", "file": str(self.latest_tumor().path)}
        if request.tissue is not None:
            tissues = _tissues(locate(str(request.tissue), Path()), self.limits)
            tables["tissue"] = tissues | as_table("tissue", tables.get("tissue", {}))

        self.warnings = [warning for mask in self.masks for warning in mask.warnings]
        self.warnings += self.organ.warnings
        self._read_schedules(request.schedules, of_treatments)

    def latest_tumor(self, count: int | None = None) -> MaskFile:
        """The last scan that is not empty, among the first `count` or among all."""
        return next(mask for mask in reversed(self.masks[:count]) if not mask.is_empty)

    def widen_room(self, room: float) -> None:
        """Let the box that stands for an organ reach at least so far beyond the tumors."""
        if self.room is None or room > self.room:
            self.room = room
            make_room(self.organ, self.masks, room)
            self.tables["domain"]["window"] = self.organ.window
            self._admit_scans()

    def _admit_scans(self) -> None:
        """Confine the scans to the organ. The latest tumor comes first: only it adds to that."""
        latest = self.organ.admit(self.latest_tumor(), take_in=True)
        for mask in self.masks:
            if mask is not latest:
                self.organ.admit(mask, take_in=False)

    def _check_span(self, calendar: Units) -> None:
        """Refuse a scan or a forecast that lies beyond `limits.days` from the first scan."""
        for what, day in (("the last scan", self.days[-1]), ("the forecast", self.day)):
            ahead = day - self.days[0]
            if ahead > self.limits.days:
                raise InputError(
                    f"{what}, of {_when(calendar, day)}, lies {ahead:,.0f} days ahead of the first "
                    f"scan, beyond the limit of {self.limits.days:,}; check the year and the unit, "
                    "or raise limits.days"
                )

    def _read_schedules(
        self, files: Sequence[str | Path | None], changes: list[tuple[str, Any]]
    ) -> None:
        """Read each file with the `changes` to its tables, and give all the first one's past."""
        last_scan = self.days[-1]
        self.given: list[Schedule] = []
        self.schedules: list[Schedule] = []
        self.pasts_differ = False
        for file in files:
            listed = [] if file is None else schedule_tables(file)
            if file is not None and not listed:
                text = f"{file} has no [[treatment]], and so stands for none"
                self.warnings.append(WarningText("empty-schedule", text))
            if file is not None or not any(files):
                listed = check_tables(overridden({"treatment": listed}, changes)["treatment"])
            schedule, warnings = read_treatments(
                listed, self.organ.frame, self.units, _find, self.limits
            )
            self.warnings += warnings
            for image in map(image_of, schedule):
                self.warnings += image.warnings if isinstance(image, MaskFile | MapFile) else []
            past = past_of(schedule, listed, last_scan)
            if not self.given:
                self.past = past
            self.given.append(schedule)
            if not are_equal(past, self.past):
                self.pasts_differ = True
                schedule = between(schedule, last_scan, np.inf) + self.past
            self.schedules.append(schedule)

    @property
    def span(self) -> float:
        """The time from the first scan to the last."""
        return self.days[-1] - self.days[0]

    @property
    def horizon(self) -> float:
        """The time from the last scan to the forecast."""
        return self.day - self.days[-1]

    @property
    def pixel(self) -> float:
        """The shortest edge of the last scan's pixels."""
        return float(self.masks[-1].pixel_sizes.min())

    @property
    def dimension(self) -> int:
        """That of the scans: 2 or 3."""
        return self.masks[0].values.ndim

    def text_of(self, day: float) -> str:
        """A day as the user would name it: by its date if the scans have dates."""
        date = self.units.date_of(day)
        return f"{date:%Y-%m-%d}" if date else f"day {day:g}"


def _timed_scans(request: Request, start: object) -> tuple[Units, dict[float, str | Path], float]:
    """The calendar that turns dates into days, the scans' files by day, and the forecast's day.

    `start` is the key `units.start`, which gives scans that are numbered the date of day 0.
    """
    if not isinstance(request.scans, Mapping) or len(request.scans) < 2:
        raise InputError("a forecast needs scans of at least two days")
    dates = [date for date in map(as_date, request.scans) if date is not None]
    if dates and (len(dates) < len(request.scans) or as_date(request.day) is None):
        raise InputError("give all the scans and the forecast by date, or all by day")
    if dates and start is not None:
        raise InputError("units.start cannot be set for dated scans, whose day 0 is the first one")
    with inside("units"):
        calendar = build(Units, {"time": "day", "start": min(dates, default=start)})
    scans = {_day(calendar, when): file for when, file in request.scans.items()}
    if len(scans) < len(request.scans):
        raise InputError("two scans are of the same day")
    day = _day(calendar, request.day)
    if day <= max(scans):
        raise InputError(f"the forecast's day, {request.day}, must be after the last scan's")
    return calendar, scans, day


def _when(calendar: Units, day: float) -> str:
    """A day by its date or number, even if it lies beyond the year 9999."""
    try:
        return calendar.text_of(day)
    except OverflowError:
        return f"day {day:g}"


def _day(calendar: Units, when: object) -> float:
    return checks.number("a day", calendar.time_of("a day", when))


def _parse_overrides(overrides: Sequence[str]) -> list[tuple[str, Any]]:
    """The dotted key and the value of each `table.key=value`."""
    changes = [parse_override(text) for text in checks.items("overrides", overrides)]
    for key, _ in changes:
        if key in _RESERVED_KEYS:
            raise InputError(f"{key} cannot be set for a forecast")
    return changes


def _fill_in_frame(
    tables: Tables, organ: str | Path | None, last: Path, limits: Limits, scratch: Path
) -> Path:
    """Fill in the domain's mask, the keys that place all masks, and the unit of length.

    Returns the file that gives the frame. Without an organ it has the last scan's name, so that
    messages name a file that the user knows.
    """
    domain = tables.setdefault("domain", {})
    initial = tables["initial"]
    for key in PLACING:
        if key in initial and key in ORGAN_MASK_KEYS:
            domain[key] = initial.pop(key)
    image = read_image(last, limits.voxels, MaskOptions(header=initial.get("header")).header)
    measured = "spacing" in domain or millimetres(image.unit)
    tables.setdefault("units", {}).setdefault("length", "mm" if measured else "pixel")
    if organ is not None:
        domain["mask"] = str(locate(str(organ), Path()))
        return Path(domain["mask"])
    ending = written_ending(last)
    blank = scratch / f"field_of_view{ending}"
    namesake = scratch / (last.name if last.name.lower().endswith(ending) else last.stem + ending)
    for file in {blank, namesake}:
        image.write(np.ones(image.shape, dtype=bool), file)
    domain |= {"mask": str(blank), "threshold": 0.5}
    if "header" in initial:
        domain["header"] = initial["header"]
    return namesake


def _read_scans(
    files: Sequence[Path], initial: Tables, organ: Organ, align: bool
) -> list[MaskFile]:
    """The masks in the organ's frame, by the keys of [initial]. Some must show a tumor.

    With `align`, those before the latest tumor need no place of their own.
    """
    with inside("initial", "file"):
        keys = {key: value for key, value in initial.items() if key != "nutrient"}
        only(keys, SHAPE_KEYS["mask"], "a scan")
        options = MaskOptions(**without_placement(keys, organ))
    masks: list[MaskFile] = []
    for file in reversed(files):
        floating = align and not all(later.is_empty for later in masks)
        masks.insert(0, organ.frame.mask(file, options, may_be_empty=True, floating=floating))
    if all(mask.is_empty for mask in masks):
        try:
            organ.frame.mask(files[-1], options)
        except InputError as error:
            raise InputError(f"no scan shows a tumor; {error}") from None
        raise InputError("no scan shows a tumor")
    return masks


def _find(key: str, name: str) -> Path:
    """The file that a key of the case names, looked for from the working folder."""
    return locate(name, Path())


def _tissues(path: Path, limits: Limits) -> Tables:
    """One tissue for each label of an image, or just one if it holds a probability."""
    values = distinct(np.nan_to_num(read_image(path, limits.voxels).values))
    if (values % 1).any() or len(values) > _MOST_LABELS:
        return {"tissue": {"file": str(path)}}
    labels = [int(value) for value in values if value]
    if not 0 < len(labels) <= _MOST_TISSUES:
        raise InputError(
            f"{path} has {len(labels)} labels, and up to {_MOST_TISSUES} can be fitted; group them "
            "with --set tissue.NAME.file=… tissue.NAME.labels=[…]"
        )
    return {f"label_{label}": {"file": str(path), "labels": [label]} for label in labels}

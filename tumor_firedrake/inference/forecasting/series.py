"""The input of a forecast, read and checked: its scans in one frame, their days, and schedules.

Nothing here imports Firedrake, so that bad input is refused at once.
"""

import copy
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
from ...case.syntax import Tables, parse, parse_override
from ...case.treatments import check_tables
from ...files.reading import decode, locate, reading
from ...imaging import MaskFile, MaskOptions, Organ, read_image
from ...imaging.formats import written_ending
from ...imaging.formats.base import millimetres
from ...imaging.labels import distinct
from ...imaging.options import PLACING
from ...support import checks
from ...support.errors import InputError
from ...support.warning import WarningText
from ...units import Units, as_date

# The keys of a case that follow from the arguments of `forecast`, and so cannot be overridden.
_RESERVED_KEYS = (
    "model",
    "accuracy",
    "time.end",
    "initial.file",
    "initial.shape",
    "domain.mask",
    "domain.mesh",
    "units.time",
    "units.start",
)
_MOST_TISSUES = 6
_MOST_LABELS = 16  # An image with more values than this holds a probability.
_LARGEST_SCHEDULE = 10_000_000  # bytes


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


class Series:
    """The scans of one tumor, and the question that is asked of them. Raises InputError.

    Without an organ the last scan's field of view stands for one, as a file in `scratch`.

    Attributes:
        days: those of the scans, rising. With dates they count from the first scan.
        day: that of the forecast.
        masks: the tumor in each scan, in the organ's frame.
        organ: the region that the tumor stays in.
        units: the scans' unit of length, days, and the first scan's date if it has one.
        case_tables: for each schedule the tables of a case, but for what `scales` chooses.
        warnings: of what had to be guessed.
    """

    def __init__(self, request: Request, scratch: Path) -> None:
        calendar, scans, self.day = _timed_scans(request)
        self.days = sorted(scans)
        files = [locate(str(scans[day]), Path()) for day in self.days]

        # Overrides of a treatment wait until there is a schedule to apply them to.
        changes = _parse_overrides(request.overrides)
        of_treatments = [(key, x) for key, x in changes if key.startswith("treatment")]
        of_others = [(key, x) for key, x in changes if not key.startswith("treatment")]
        initial = {} if request.labels is None else {"labels": list(request.labels)}
        tables = overridden({"initial": initial}, of_others)
        check_keys(tables)
        with inside("limits"):
            limits = build(Limits, tables.get("limits", {}))

        _fill_in_frame(tables, request.organ, files[-1], limits, scratch)
        with inside("units"):
            self.units = build(Units, tables["units"] | {"time": "day", "start": calendar.start})
        self.organ, _ = read_organ(tables["domain"], _find, limits, self.units, True)
        self.masks = _read_scans(files, tables["initial"], self.organ)

        tables["initial"] |= {"shape": "mask", "file": str(files[-1])}
        tables["units"] = {key: x for key, x in vars(self.units).items() if x is not None}
        if request.tissue is not None:
            tissues = _tissues(locate(str(request.tissue), Path()), limits)
            tables["tissue"] = tissues | as_table("tissue", tables.get("tissue", {}))
        self.case_tables = [
            overridden(tables | _schedule(file), of_treatments) for file in request.schedules
        ]

        self.warnings = [warning for mask in self.masks for warning in mask.warnings]
        for file, case_tables in zip(request.schedules, self.case_tables, strict=True):
            if file is not None and not case_tables["treatment"]:
                text = f"{file} has no [[treatment]], and so stands for none"
                self.warnings.append(WarningText("empty-schedule", text))

    @property
    def dimension(self) -> int:
        """That of the scans: 2 or 3."""
        return self.masks[0].values.ndim

    def text_of(self, day: float) -> str:
        """A day as the user would name it: by its date if the scans have dates."""
        date = self.units.date_of(day)
        return f"{date:%Y-%m-%d}" if date else f"day {day:g}"


def _timed_scans(request: Request) -> tuple[Units, dict[float, str | Path], float]:
    """The calendar that turns dates into days, the scans' files by day, and the forecast's day."""
    if not isinstance(request.scans, Mapping) or len(request.scans) < 2:
        raise InputError("a forecast needs scans of at least two days")
    dates = [date for date in map(as_date, request.scans) if date is not None]
    if dates and (len(dates) < len(request.scans) or as_date(request.day) is None):
        raise InputError("give all the scans and the forecast by date, or all by day")
    calendar = Units(time="day", start=min(dates, default=None))
    scans = {_day(calendar, when): file for when, file in request.scans.items()}
    if len(scans) < len(request.scans):
        raise InputError("two scans are of the same day")
    day = _day(calendar, request.day)
    if day <= max(scans):
        raise InputError(f"the forecast's day, {request.day}, must be after the last scan's")
    return calendar, scans, day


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
) -> None:
    """Fill in the domain's mask, the keys that place all masks, and the unit of length."""
    domain = tables.setdefault("domain", {})
    initial = tables["initial"]
    for key in PLACING:
        if key in initial and key in ORGAN_MASK_KEYS:
            domain[key] = initial.pop(key)
    image = read_image(last, limits.voxels, MaskOptions(header=initial.get("header")).header)
    if organ is None:
        organ = scratch / f"field_of_view{written_ending(last)}"
        image.write(np.ones(image.shape, dtype=bool), organ)
        domain["threshold"] = 0.5
        if "header" in initial:
            domain["header"] = initial["header"]
    domain["mask"] = str(locate(str(organ), Path()))
    measured = "spacing" in domain or millimetres(image.unit)
    tables.setdefault("units", {}).setdefault("length", "mm" if measured else "pixel")


def _read_scans(files: Sequence[Path], initial: Tables, organ: Organ) -> list[MaskFile]:
    """The masks, by the keys of [initial]. The last is read first: only it adds to the organ."""
    with inside("initial", "file"):
        keys = {key: value for key, value in initial.items() if key != "nutrient"}
        only(keys, SHAPE_KEYS["mask"], "a scan")
        keys = without_placement(keys, organ)
    last = organ.tumor(files[-1], **keys)
    earlier = [organ.tumor(file, take_in=False, **keys) for file in files[:-1]]
    return [*earlier, last]


def _find(key: str, name: str) -> Path:
    """The file that a key of the case names, looked for from the working folder."""
    return locate(name, Path())


def _schedule(file: str | Path | None) -> Tables:
    """The [[treatment]] tables of a file, with the files that they name located beside it."""
    if file is None:
        return {}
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
    return {"treatment": treatments}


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

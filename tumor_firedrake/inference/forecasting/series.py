"""The scans of a forecast, read in one frame. No Firedrake here."""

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
from ...units import Units, as_date

_CHOSEN = ("model", "accuracy", "time.end", "initial.file", "initial.shape", "domain.mask")
_CHOSEN += ("domain.mesh", "units.time", "units.start")  # type: ignore[assignment]
_MOST_TISSUES = 6


@dataclass(frozen=True)
class Request:
    """The arguments of `forecast` that name files and keys."""

    scans: Mapping[Any, str | Path]
    day: Any
    organ: str | Path | None
    labels: Sequence[int] | None
    tissue: str | Path | None
    schedules: Sequence[str | Path | None]
    overrides: Sequence[str]


class Series:
    """`masks` at rising `days`, in the frame of `organ`, and the `day` of the forecast.

    `plans` has the tables of a case for each schedule, but for the numbers still to be chosen.
    Without an organ the last scan's field of view stands for one, as a file in `scratch`.
    """

    def __init__(self, request: Request, scratch: Path) -> None:
        if not isinstance(request.scans, Mapping) or len(request.scans) < 2:
            raise InputError("a forecast needs scans of at least two days")
        dates = [as_date(when) for when in request.scans]
        if any(dates) and not (all(dates) and as_date(request.day)):
            raise InputError("give all the scans and the forecast by date, or all by day")
        calendar = Units(time="day", start=min(dates) if all(dates) else None)  # type: ignore[type-var]
        dated = {_day(calendar, when): file for when, file in request.scans.items()}
        if len(dated) < len(request.scans):
            raise InputError("two scans are of the same day")
        self.days, self.day = sorted(dated), _day(calendar, request.day)
        if self.day <= self.days[-1]:
            raise InputError(f"the forecast's day, {request.day}, must be after the last scan's")
        files = [locate(str(dated[day]), Path()) for day in self.days]

        self.changes = [
            parse_override(text) for text in checks.items("overrides", request.overrides)
        ]
        for key, _ in self.changes:
            if key in _CHOSEN:
                raise InputError(f"{key} cannot be set for a forecast")
        first = {"initial": {} if request.labels is None else {"labels": list(request.labels)}}
        changes = [(key, x) for key, x in self.changes if not key.startswith("treatment")]
        tables = overridden(first, changes)
        check_keys(tables)
        with inside("limits"):
            limits = build(Limits, tables.get("limits", {}))
        self._frame(tables, request.organ, files[-1], limits, scratch)
        with inside("units"):
            self.units = build(Units, tables["units"] | {"time": "day", "start": calendar.start})
        self.organ, _ = read_organ(tables["domain"], _find, limits, self.units, True)
        self.masks = self._read(files, tables["initial"], self.organ)

        tables["initial"] |= {"shape": "mask", "file": str(files[-1])}
        tables["units"] = {key: x for key, x in vars(self.units).items() if x is not None}
        if request.tissue is not None:
            found = _tissues(locate(str(request.tissue), Path()), limits)
            tables["tissue"] = found | as_table("tissue", tables.get("tissue", {}))
        changes = [change for change in self.changes if change not in changes]
        self.plans = [overridden(tables | _schedule(one), changes) for one in request.schedules]
        self.warnings = [text for mask in self.masks for text in mask.warnings] + [
            f"{file} has no [[treatment]], and so stands for none"
            for file, plan in zip(request.schedules, self.plans, strict=True)
            if file is not None and not plan["treatment"]
        ]

    @property
    def dimension(self) -> int:
        return self.masks[0].values.ndim

    def text_of(self, day: float) -> str:
        date = self.units.date_of(day)
        return f"{date:%Y-%m-%d}" if date else f"day {day:g}"

    @staticmethod
    def _frame(
        tables: Tables, organ: str | Path | None, last: Path, limits: Limits, scratch: Path
    ) -> None:
        """Fill in the domain's mask, the keys that place all masks, and the unit of length."""
        domain, initial = tables.setdefault("domain", {}), tables["initial"]
        domain |= {
            key: initial.pop(key) for key in PLACING if key in initial and key in ORGAN_MASK_KEYS
        }
        image = read_image(last, limits.voxels, MaskOptions(header=initial.get("header")).header)
        if organ is None:
            organ = scratch / f"field_of_view{written_ending(last)}"
            image.write(np.ones(image.shape, dtype=bool), organ)
            domain |= {"threshold": 0.5} | {k: initial[k] for k in ["header"] if k in initial}
        domain["mask"] = str(locate(str(organ), Path()))
        measured = "spacing" in domain or millimetres(image.unit)
        tables.setdefault("units", {}).setdefault("length", "mm" if measured else "pixel")

    @staticmethod
    def _read(files: Sequence[Path], table: Tables, organ: Organ) -> list[MaskFile]:
        """The last scan first, since only its tumor adds to the organ."""
        with inside("initial", "file"):
            keys = {key: value for key, value in table.items() if key != "nutrient"}
            only(keys, SHAPE_KEYS["mask"], "a scan")
            keys = without_placement(keys, organ)
        last = organ.tumor(files[-1], **keys)
        return [*(organ.tumor(file, take_in=False, **keys) for file in files[:-1]), last]


def _find(key: str, name: str) -> Path:
    return locate(name, Path())


def _day(calendar: Units, when: Any) -> float:
    return checks.number("a day", calendar.time_of("a day", when))


def _schedule(file: str | Path | None) -> Tables:
    """The [[treatment]] tables of a file, with the names of their files made whole."""
    if file is None:
        return {}
    path = locate(str(file), Path())
    with reading(path, "a TOML file"):
        if path.suffix.lower() == ".csv":
            raise InputError(
                'a table is named in a [[treatment]] of a TOML file, as schedule = "…"'
            )
        if path.stat().st_size > 10_000_000:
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
    levels = distinct(np.nan_to_num(read_image(path, limits.voxels).values))
    if (levels % 1).any() or len(levels) > 16:
        return {"tissue": {"file": str(path)}}
    labels = [int(level) for level in levels if level]
    if not 0 < len(labels) <= _MOST_TISSUES:
        raise InputError(
            f"{path} has {len(labels)} labels, and up to {_MOST_TISSUES} can be fitted; group them "
            "with --set tissue.NAME.file=… tissue.NAME.labels=[…]"
        )
    return {f"label_{label}": {"file": str(path), "labels": [label]} for label in labels}

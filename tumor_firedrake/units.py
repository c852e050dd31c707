"""A case's units of length and time, and calendar dates as times."""

import datetime as dt
import re
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from .support import checks
from .support.errors import InputError

_MILLIMETRES = {"µm": 1e-3, "mm": 1.0, "cm": 10.0, "m": 1e3, "pixel": None}
_DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1.0, "week": 7.0}
_DAYS |= {"year": 365.25}
_SPELLINGS = {"um": "µm", "μm": "µm", "micron": "µm", "px": "pixel", "voxel": "pixel"}
_SPELLINGS |= {"s": "second", "min": "minute", "h": "hour", "d": "day", "wk": "week"}
_SPELLINGS |= {
    prefix + ending: unit
    for prefix, unit in {"micro": "µm", "milli": "mm", "centi": "cm", "": "m"}.items()
    for ending in ("metre", "meter")
}


@dataclass(frozen=True, kw_only=True)
class Units:
    """The units that all numbers of a run are in, and the date of time 0. Any may be left out.

    Scans are converted to `length`, and dates to `time`, which is the day if only `start` is given.

    Args:
        length: µm, mm, cm, m or pixel.
        time: second, minute, hour, day, week or year.
        start: the date of time 0, perhaps with a time of day.
    """

    length: str | None = None
    time: str | None = None
    start: dt.date | None = None

    def __post_init__(self) -> None:
        if self.start is not None:
            start = as_date(self.start)
            if start is None:
                raise InputError(f"start must be a date, such as 2024-03-01, not {self.start!r}")
            object.__setattr__(self, "start", start if start.time() != dt.time() else start.date())
            object.__setattr__(self, "time", self.time or "day")
        for name, known in (("length", _MILLIMETRES), ("time", _DAYS)):
            word = getattr(self, name)
            if isinstance(word, str):
                word = word.strip().lower()
                word = word if len(word) <= 2 else word.removesuffix("s")
                word = _SPELLINGS.get(word, word)
            if word is not None:
                object.__setattr__(self, name, checks.choice(name, word, list(known)))

    @property
    def millimetres(self) -> float | None:
        """The millimetres in one unit of length; None for pixels, or if no unit is given."""
        return _MILLIMETRES[self.length] if self.length else None

    @property
    def day(self) -> float:
        """One day in the unit of time; without one, 1."""
        return 1 / _DAYS[self.time or "day"]

    def volume(self, dimension: int) -> str | None:
        """The name of the unit of area or volume, such as mm³; None if no length is given."""
        if self.length == "pixel":
            return ("pixels", "voxels")[dimension - 2]
        return self.length and self.length + "²³"[dimension - 2]

    def time_of(self, name: str, value: Any) -> Any:
        """A date as the time since `start`. Anything else comes back as it is.

        `name` is the key or line that holds the value, for messages.
        """
        if isinstance(value, Integral) and self.time in ("second", "minute"):
            return value  # In these units a time may well have eight digits.
        date = as_date(value)
        start = as_date(self.start)
        if date is None:
            if isinstance(value, str) and re.search(r"\d[/.-]\d+[/.-]\d", value):
                raise InputError(f"{name}: write a date as year-month-day, not as {value!r}")
            return value
        if start is None:
            raise InputError(f"{name} is the date {value}, so units.start must give that of time 0")
        return (date - start) / dt.timedelta(days=1) * self.day

    def date_of(self, time: float) -> dt.datetime | None:
        """The date of a time, to the second; None if there is no `start`."""
        start = as_date(self.start)
        return start and start + dt.timedelta(seconds=round(time / self.day * 86400))

    def text_of(self, time: float) -> str:
        """A time as a reader would say it: its date if there is a `start`, or else its number."""
        date = self.date_of(time)
        if date:
            return f"{date:%Y-%m-%d %H:%M}".removesuffix(" 00:00")
        return f"{self.time or 'time'} {time:g}"


def compact_date(text: str) -> dt.datetime | None:
    """A date of 1900 to 2199 as DICOM writes it, 20240301, perhaps with 0830 after it; or None."""
    parts = re.fullmatch(r"((?:19|20|21)\d{6})(?:[T ]?(\d\d:?\d\d(?::?\d\d)?))?", text)
    try:
        return parts and dt.datetime.fromisoformat(f"{parts[1]}T{parts[2] or '00'}")
    except ValueError:
        return None


def as_date(value: object) -> dt.datetime | None:
    """A date, its ISO text or a number such as 20240301, as a local time. Otherwise None."""
    if isinstance(value, str | Integral) and (compact := compact_date(str(value).strip())):
        return compact
    if isinstance(value, str) and value.count("-") >= 2:
        try:
            value = dt.datetime.fromisoformat(value.strip())
        except ValueError:
            return None
    if isinstance(value, dt.datetime):
        return value.replace(tzinfo=None)
    return dt.datetime.combine(value, dt.time()) if isinstance(value, dt.date) else None

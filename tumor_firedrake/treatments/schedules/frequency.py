"""How often a dose is repeated: "daily", "Mon-Fri", "5 per week", "q3w" and the like."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ...files.quantities import DAYS

_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
WEEKDAY = r"(mon|tue|wed|thu|fri|sat|sun)(?:s|r|rs|nes|ur)?(?:days?)?"
# The usual days of a week that has so many doses, from Monday as 0.
_USUAL_DAYS = {2: (0, 3), 3: (0, 2, 4), 4: (0, 1, 2, 3), 5: (0, 1, 2, 3, 4), 6: (0, 1, 2, 3, 4, 5)}
# Each common expression, in one of the few forms that `_read_part` knows.
_REWORDINGS = {
    r"\.(?!\d)|(?<=\d)[.,]0+\b": "",
    r"\bonce\b|\bone\b": "1",
    r"\btwice\b|\btwo\b": "2",
    r"\bthree\b": "3",
    r"\bfive\b": "5",
    r"\b(bid|bd)\b": "2 daily",
    r"\b(tid|tds)\b": "3 daily",
    r"\b(qd|od|every day|each day)\b": "daily",
    r"\b(qod|eod|every other day|alternate days)\b": "every 2 d",
    r"\bq ?(?=\d|w)": "every ",
    r"\b(weekdays|workdays|working days|m-f)\b": "mon-fri",
    r"\bmwf\b": "mon wed fri",
    r"(/ ?|\bper |\ba )(day|d)\b": " daily",
    r"(/ ?|\bper |\ba )(week|wk|w)\b": " weekly",
    r"(?<=\d) ?(x|×|times|days?|d|fx|fractions|doses) *(?=daily|weekly)": " ",
    r" ?(–|-| to | through ) ?": "-",
}


@dataclass(frozen=True)
class Frequency:
    """The pattern in which a course's doses follow each other.

    Attributes:
        interval: the days from one day of treatment to the next, unless `weekdays` are given.
        weekdays: the days of the week that have doses, from Monday as 0.
        by_number: whether only their number was given, so that the week may begin on any day.
        per_day: the doses on each day of treatment, which divide it evenly.
    """

    interval: float = 1.0
    weekdays: tuple[int, ...] = ()
    by_number: bool = False
    per_day: int = 1

    @property
    def guesses_days(self) -> bool:
        """Whether the days of the week are a guess. Five or six are taken to begin on Monday."""
        return self.by_number and len(self.weekdays) < 5

    def days(self, weekday: int | None) -> Iterator[float]:
        """The time of each dose in days after the start, without end.

        `weekday` is that of the start. If it is not known, the start is the first of `weekdays`.
        """
        days: Iterator[float] = (n * self.interval for n in itertools.count())
        if self.weekdays:
            if weekday is None or (self.by_number and weekday not in self.weekdays):
                weekday = self.weekdays[0]
            days = (n for n in itertools.count() if (weekday + n) % 7 in self.weekdays)
        return (day + n / self.per_day for day in days for n in range(self.per_day))


DAILY = Frequency()
WORKING_DAYS = Frequency(weekdays=_USUAL_DAYS[5], by_number=True)


def read_frequency(text: str) -> Frequency | None:
    """The pattern that a text describes, such as "twice daily, Mon-Fri"; None if it is not one."""
    text = text.lower()
    for pattern, replacement in _REWORDINGS.items():
        text = re.sub(pattern, replacement, text)
    frequency = DAILY
    text = text.strip()
    while text:
        found = _read_part(text, frequency)
        if found is None:
            return None
        frequency, length = found
        text = re.sub(r"^(\band\b|\bon\b|[\s,;/+&()])*", "", text[length:])
    return frequency


def _read_part(text: str, so_far: Frequency) -> tuple[Frequency, int] | None:
    """The pattern with what the start of a text adds to it, and the length of that start."""
    if part := re.match(r"([1-9])? *daily", text):
        return replace(so_far, per_day=int(part[1] or so_far.per_day)), part.end()
    if part := re.match(r"([1-7])? *weekly", text):
        count = int(part[1] or 1)
        if so_far.weekdays:
            return (so_far, part.end()) if not part[1] or count == len(so_far.weekdays) else None
        if count in _USUAL_DAYS:
            return replace(so_far, weekdays=_USUAL_DAYS[count], by_number=True), part.end()
        return replace(so_far, interval=7 / count), part.end()
    if part := re.match(r"every (\d+(?:[.,]\d+)?)? ?([a-z]+)", text):
        interval = float((part[1] or "1").replace(",", ".")) * DAYS.get(part[2], 0)
        if interval and not so_far.weekdays:
            return replace(so_far, interval=interval), part.end()
    if part := re.match(rf"(?:every )?{WEEKDAY}(?:-{WEEKDAY})?\b", text):
        first = _WEEKDAYS.index(part[1])
        count = (_WEEKDAYS.index(part[2] or part[1]) - first) % 7 + 1
        days = {(first + n) % 7 for n in range(count)}
        days.update(() if so_far.by_number else so_far.weekdays)
        if so_far.interval in (1, 7):
            return replace(so_far, weekdays=tuple(sorted(days)), by_number=False), part.end()
    return None

"""The columns and rows of a table, and what a column's name says about it."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..support.errors import InputError
from .quantities import DAYS, is_unit, plain_unit

# Sets of words are strings, with a space between the words.
DATE = "date dates datum fecha data datetime timestamp"
START = "start started begin from first beginn von"
END = "end ended stop stopped finish until through last ende bis"
PATIENT = "patient patients pat pt mrn pid patientid paciente"
IDENTIFIER = "id identifier name number no nr code study"

_BRACKETS = re.compile(r"[(\[{](.*)[)\]}]")
_NO_TIME = f"{END} birth dob total cumulative duration length interval every number unit units"
_TIME_NAMES = (
    DATE,
    "day tag dia jour",
    "days tage dias jours",
    "time t timepoint zeit tiempo temps",
    "hour hours h hr hrs minutes min week weeks month months",
)
_MAIN_TIME = f"{START} treatment actual delivery delivered given administration dose scan study"


class Column:
    """A column of a table, with its name taken apart.

    Attributes:
        index: its place in each row.
        name: as it is written.
        words: those of the name in lower case, before any bracket or "per".
        per: the word after "per" or a slash, as "week" in "Days per week"; or empty.
        remark: what stands in brackets.
        unit, time_unit: the unit of dose or size, and that of time, which it names; or empty.
    """

    def __init__(self, index: int, name: str) -> None:
        self.index = index
        self.name = name
        spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-zA-Z])", " ", name).replace("_", " ")
        brackets = _BRACKETS.search(spaced)
        self.remark = brackets[1].strip() if brackets else ""
        outside = _BRACKETS.sub(" ", spaced).strip() or self.remark
        before, *after = re.split(r"(?i)\b(?:per|pro|a(?= week| day))\b|/", outside)
        self.words = words_of(before.replace("#", " number "))
        self.per = next(iter(words_of(" ".join(after))), "")

        tokens = re.split(r"[\s,()\[\]]+", f"{self.remark} {outside}".replace(" per ", "/"))
        tokens += [token.partition("/")[2] for token in tokens]  # as in Dose/Gy
        tokens = [token for token in tokens if len(token) > 1 or token in ("h", "d", "s", "g", "%")]
        units = [unit for unit in map(plain_unit, [self.remark, *tokens]) if is_unit(unit)]
        self.unit = next((unit for unit in units if unit not in DAYS), "")
        self.time_unit = next((unit for unit in units if unit in DAYS), "")

    def has(self, words: str) -> bool:
        """Whether the name has any of the words."""
        return not set(words.split()).isdisjoint(self.words)

    def mentions(self, words: str) -> bool:
        """Whether any of the words is anywhere in the name, also in brackets."""
        return self.has(words) or not set(words.split()).isdisjoint(words_of(self.name))

    def is_named(self, words: str, fillers: str = "") -> bool:
        """Whether the name has one of the words, and no others but `fillers`."""
        return self.has(words) and set(self.words) <= {*words.split(), *fillers.split()}


@dataclass(frozen=True)
class Row:
    """The cells of one line of a table. `row[column]` is that column's."""

    line: int
    cells: tuple[str, ...]

    def __getitem__(self, column: Column) -> str:
        return self.cells[column.index]

    def quote(self, column: Column) -> str:
        """The start of a message about a cell."""
        return f"line {self.line}: {column.name} is {self[column]!r}"


def words_of(text: str) -> list[str]:
    """The words of a text, in lower case and without accents."""
    letters = unicodedata.normalize("NFD", text.lower())
    return re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c)))


def choose(columns: Sequence[Column], *preferences: Callable[[Column], object]) -> Column | None:
    """The one column that is meant; None if there is none.

    Each preference in turn narrows the choice, unless no column meets it. Raises InputError if
    several columns are left.
    """
    for preference in preferences:
        columns = list(filter(preference, columns)) or columns
    if len(columns) > 1:
        both = " and ".join(repr(column.name) for column in columns[:2])
        raise InputError(f"the columns {both} could both be meant; delete the one that is not")
    return columns[0] if columns else None


def time_columns(columns: Sequence[Column]) -> list[Column]:
    """The columns that may hold each row's time: those of dates, or else of days, and so on."""
    possible = [
        column
        for column in columns
        if not (column.has(_NO_TIME) or column.unit or "to" in column.words[:1] + column.words[-2:])
        and not (column.has("day days") and column.mentions("week"))
        and not (column.per in DAYS and not column.has("time t"))
    ]
    dates, *others = ([column for column in possible if column.has(n)] for n in _TIME_NAMES)
    starts = [column for column in possible if column.is_named(START, "treatment course rt of")]
    in_brackets = [one for one in possible if one.remark.lower() in (*DAYS, *DATE.split())]
    return next(filter(None, [dates, starts, *others, in_brackets]), [])


def choose_time(candidates: Sequence[Column]) -> Column | None:
    """Of several `time_columns`, the plainly named one, or that of the treatment or scan itself."""
    return choose(
        candidates, lambda column: len(column.words) == 1, lambda column: column.has(_MAIN_TIME)
    )

"""Checks of single values. Each returns the value in its proper type or raises InputError."""

import difflib
import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

from .errors import InputError


def number(
    name: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
) -> float:
    """A finite real number within the given bounds."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise InputError(f"{name} must be finite, not {result}")
    if above is not None and result <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {result:g}")
    if at_least is not None and result < at_least:
        raise InputError(f"{name} must be at least {at_least:g}, not {result:g}")
    if below is not None and result >= below:
        raise InputError(f"{name} must be less than {below:g}, not {result:g}")
    return result


def integer(name: str, value: object, *, at_least: int) -> int:
    """A whole number, which may be written as 4.0."""
    result = number(name, value, at_least=at_least)
    if not result.is_integer():
        raise InputError(f"{name} must be a whole number, not {result:g}")
    return int(result)


def flag(name: str, value: object) -> bool:
    """True or false, and nothing that merely converts to one of them."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def instance(name: str, value: object, kind: type) -> None:
    """Raise unless a value is of a class."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not {value!r}")


def optional(name: str, value: object, kind: type) -> None:
    """Raise unless a value is None or of a class."""
    if value is not None:
        instance(name, value, kind)


def items(name: str, value: object) -> list[Any]:
    """The entries of a list, tuple or array."""
    if isinstance(value, str | bytes | dict) or not isinstance(value, Iterable):
        raise InputError(f"{name} must be a list, not {value!r}")
    return list(value)


def choice(name: str, value: object, options: Sequence[str]) -> str:
    """One of the options, in any letter case."""
    text = str(value).strip().lower()
    if not isinstance(value, str) or text not in options:
        raise InputError(
            f"{name} must be one of {', '.join(options)}, not {value!r}{suggestion(text, options)}"
        )
    return text


def suggestion(word: str, options: Iterable[str]) -> str:
    """The tail of a message that offers the option nearest to a misspelt word."""
    nearest = difflib.get_close_matches(word, list(options), n=1, cutoff=0.5)
    return f"; did you mean {nearest[0]}?" if nearest else ""

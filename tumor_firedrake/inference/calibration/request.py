"""Checking what a calibration is asked to do, before any run.

Each function takes an argument as the user gave it, and returns it in a standard form or raises
InputError.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from ...case import Case
from ...case.limits import check_inside
from ...files.reading import locate
from ...files.volumes import read_volume_table
from ...imaging import MaskFile
from ...shapes import Shape
from ...support import checks
from ...support.errors import InputError
from ...support.warning import WarningText
from ..unknowns import meant_by, values_of

Range = tuple[float, float]

_DEFAULT_FACTOR = 100.0  # by which a parameter may leave its start
_LARGEST_FACTOR = 1e6  # likewise, where a bound is 0 or infinite


def fittable(case: Case) -> dict[str, float]:
    """The model's rates and coefficients, and the treatments' responses."""
    if getattr(case.parameters, "potential", None) == "obstacle":
        raise InputError(
            'calibration does not support parameters.potential = "obstacle", whose steps are not '
            'differentiable; use "smooth"'
        )
    return values_of(case)


def search_ranges(
    case: Case, fit: Sequence[str], bounds: Mapping[str, Range] | None
) -> dict[str, Range]:
    """The parameters to fit, in order, each with the finite, positive range to search."""
    known = fittable(case)
    names = _names("fit", checks.items("fit", fit), known)
    if not names:
        raise InputError(f"fit must name at least one of {', '.join(known)}")
    bounds = {} if bounds is None else bounds
    checks.instance("bounds", bounds, Mapping)
    given = {name: bounds[word] for name, word in _names("bounds", bounds, known).items()}
    for name in given:
        if name not in names:
            raise InputError(f"bounds names {name}, which is not among those to fit")
    return {name: _range(name, known[name], given.get(name)) for name in names}


def observed_shapes(case: Case, observed: Any, *, optional: bool = False) -> dict[float, Shape]:
    """The observations by rising time, with files read."""
    if not isinstance(observed, Mapping) or not (observed or optional):
        raise InputError("observed must map at least one time to a file or a shape")
    timed = _by_time(case, observed)
    if 0 in timed:
        raise InputError("an observed time must be after 0; the tumor at 0 is the [initial] one")
    return {time: _shape(case, time, source) for time, source in timed.items()}


def observed_volumes(
    case: Case, volumes: str | Path | Mapping[Any, float] | None
) -> tuple[dict[float, float], list[WarningText]]:
    """The volumes after time 0 by rising time, from a CSV file or a mapping; and warnings."""
    warnings: list[WarningText] = []
    if volumes is None:
        return {}, warnings
    if isinstance(volumes, str | PathLike):
        path = locate(str(volumes), Path())
        volumes, warnings = read_volume_table(path, case.units, case.domain.dimension)
    checks.instance("volumes", volumes, Mapping)
    later = {
        time: checks.number("a volume", volume, at_least=0)
        for time, volume in _by_time(case, volumes).items()
        if time > 0
    }
    if not any(later.values()):
        raise InputError("volumes must have one above 0 at a time after 0")
    return later, warnings


def is_empty(observed: Shape) -> bool:
    """Whether an observation is a mask without any tumor."""
    return isinstance(observed, MaskFile) and observed.is_empty


def _by_time(case: Case, given: Mapping[Any, Any]) -> dict[float, Any]:
    """The same entries by rising time, with dates turned into the case's times."""
    name = "an observed time"
    timed = {checks.number(name, case.units.time_of(name, t), at_least=0): given[t] for t in given}
    if len(timed) < len(given):
        raise InputError("two observations are of the same time")
    if timed and case.units.time:
        case.limits.check_days("the last observation", max(timed) / case.units.day)
    return dict(sorted(timed.items()))


def _names(what: str, words: Iterable[str], known: Mapping[str, float]) -> dict[str, str]:
    """Each name that is meant, with the word that means it."""
    found = {}
    for word in words:
        meant = meant_by(str(word).strip().lower(), known)
        for name in meant or [checks.choice(f"a name in {what}", word, list(known))]:
            if name in found:
                raise InputError(f"{what} names {name} twice")
            found[name] = word
    return found


def _range(name: str, start: float, given: Range | None) -> Range:
    """The bounds of one parameter. Both are positive and finite, so that they have logarithms."""
    key = name if name.startswith("treatment.") else f"parameters.{name}"
    if start == 0:
        raise InputError(f"{key} is 0, but the search multiplies it; start from a positive guess")
    if given is None:
        return start / _DEFAULT_FACTOR, start * _DEFAULT_FACTOR
    ends = checks.items(f"the bounds of {name}", given)
    if len(ends) != 2:
        raise InputError(f"the bounds of {name} must be two numbers, not {given!r}")
    low = checks.number(f"the lower bound of {name}", ends[0], at_least=0)
    high = ends[1]
    if high != math.inf:
        high = checks.number(f"the upper bound of {name}", high, above=low)
    if not low <= start <= high:
        raise InputError(
            f"{key} = {start:g}, where the search starts, is outside its bounds {low:g} to {high:g}"
        )
    if low == 0:
        low = start / _LARGEST_FACTOR
    if high == math.inf:
        high = start * _LARGEST_FACTOR
    return low, high


def _shape(case: Case, time: float, source: object) -> Shape:
    """One observation, read from its file if it is one."""
    try:
        if isinstance(source, str | PathLike):
            return case.read_observation(str(source), may_be_empty=True)
        if not isinstance(source, Shape):
            raise InputError(f"it must be a file or a Shape, not a {type(source).__name__}")
        check_inside(source, case.domain, case.parameters.epsilon)
        return source
    except InputError as error:
        raise InputError(f"the observation at t = {time:g}: {error}") from None

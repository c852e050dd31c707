"""The tables and keys of a case file, and how overrides change them.

Most tables are dataclasses, whose fields are their keys and which check their own values. So a new
field of `TimeStepping`, for instance, is a new key of [time] without any change here.
"""

import copy
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any, TypeVar

from ..imaging import MaskOptions
from ..imaging.organ_mesh import OrganMesh
from ..parameters import Box, GLSSParameters, HKNZParameters, Refinement, TimeStepping
from ..shapes import Balls, Cassini, FourFinger, Superellipse
from ..support import checks
from ..support.errors import InputError
from ..units import Units
from .limits import Limits
from .output import Output
from .syntax import Tables

T = TypeVar("T")
Finder = Callable[[str, str], Path]  # from a dotted key and the name that it gives, to the file


def keys_of(kind: type) -> list[str]:
    """The keys of the table that a dataclass stands for: the names of its fields."""
    return [field.name for field in fields(kind)]


FORMAT = 1
MODELS: dict[str, type[HKNZParameters | GLSSParameters]] = {
    "hknz": HKNZParameters,
    "glss": GLSSParameters,
}
FORMULAS = {kind.name: kind for kind in (Balls, Superellipse, FourFinger, Cassini)}
SHAPE_KEYS = {name: keys_of(kind) for name, kind in FORMULAS.items()} | {
    "field": ["file"],
    "mask": ["file", *keys_of(MaskOptions)],
}
MESH_KEYS = ["mesh", "supply", "scale"]
ORGAN_SIZE_KEYS = keys_of(OrganMesh)
ORGAN_MASK_KEYS = [
    key for key in keys_of(MaskOptions) if key not in ("placement", "scale", "offset")
]
ORGAN_KEYS = ["mask", "supply", "window", *ORGAN_SIZE_KEYS, *ORGAN_MASK_KEYS]
KEYS = {
    "parameters": [key for kind in MODELS.values() for key in keys_of(kind)],
    "domain": [*keys_of(Box), *MESH_KEYS, *ORGAN_KEYS],
    "refinement": [key for key in keys_of(Refinement) if key != "mark"],
    "initial": ["shape", "nutrient", *(key for keys in SHAPE_KEYS.values() for key in keys)],
    "time": keys_of(TimeStepping),
    "solver": ["preset", "parameters", "nutrient_parameters"],
    "output": [*keys_of(Output), "anatomy"],
    "units": keys_of(Units),
    "limits": keys_of(Limits),
}
_TOP = ["format", "model", "accuracy", "tissue", "treatment", *KEYS]


def check_keys(tables: Tables) -> None:
    """Refuse a later format, and any key that no case has, offering the nearest right one."""
    version = checks.integer("format", tables.get("format", FORMAT), at_least=1)
    if version > FORMAT:
        raise InputError(
            f"format = {version} was written by a later release of tumor_firedrake, and this one "
            f"reads up to format {FORMAT}; upgrade the package"
        )
    for name, content in tables.items():
        _check_key("", name, _TOP)
        if name in KEYS:
            for key in as_table(name, content):
                _check_key(f"{name}.", key, KEYS[name])


def _check_key(prefix: str, key: str, known: list[str]) -> None:
    """Refuse a key that is not `known`, and say where it belongs or what was likely meant."""
    if key in known:
        return
    homes = [f"{table}.{key}" for table, keys in KEYS.items() if key in keys]
    if key in _TOP:
        hint = f"; {key} belongs at the top level, outside [{prefix[:-1]}]"
    elif homes:
        hint = f"; did you mean {homes[0]}?"
    else:
        hint = checks.suggestion(key, known) or f"; the keys are {', '.join(dict.fromkeys(known))}"
    raise InputError(f"{prefix}{key} is not a known key{hint}")


def as_table(name: str, value: Any) -> Tables:
    """The value of the key `name`, which must be a table."""
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a table, [{name}], not {value!r}")
    return value


def only(table: Tables, keys: Collection[str], owner: str) -> None:
    """Refuse keys that belong to another model, shape or kind of domain."""
    for key in table:
        if key not in keys:
            raise InputError(f"{key} is not for {owner}, whose keys are {', '.join(keys)}")


def required(table: Tables, key: str) -> Any:
    """The value of a key that has no default."""
    if key not in table:
        raise InputError(f"{key} is missing")
    return table[key]


def named_file(table: Tables, dotted: str, find: Finder) -> Path:
    """The file that a table names under the last part of a dotted key, such as `domain.mesh`."""
    key = dotted.rpartition(".")[2]
    name = required(table, key)
    if not isinstance(name, str):
        raise InputError(f"{key} must be the name of a file, not {name!r}")
    return find(dotted, name)


def build(kind: type[T], table: Tables, owner: str = "this table") -> T:
    """The dataclass whose fields are the table's keys.

    It refuses a key that the class lacks, and a missing one that has no default. `owner` names the
    class in the message, as "the glss model" does.
    """
    only(table, keys_of(kind), owner)
    for field in fields(kind):  # type: ignore[arg-type]
        if field.default is MISSING:
            required(table, field.name)
    return kind(**table)


@contextmanager
def inside(table: str, key: str = "") -> Iterator[None]:
    """Lead every InputError of a block with the dotted key that it is about.

    A message that starts with one of the table's keys gets the table's name in front. Any other is
    taken to be about `key`.
    """
    try:
        yield
    except InputError as error:
        message = str(error)
        if message.split()[0].rstrip(",:'") in KEYS[table]:
            raise InputError(f"{table}.{message}") from None
        raise InputError(f"{table}{key and '.'}{key}: {message}") from None


def overridden(tables: Tables, overrides: Iterable[tuple[str, Any]]) -> Tables:
    """The tables with dotted keys set, or removed if the value is None.

    Another shape, or another kind of domain, takes the keys of the old one away with it.
    """
    changes = list(overrides)
    result = copy.deepcopy(tables)
    for key, value in changes:
        old = result.get(key.partition(".")[0])
        if isinstance(old, dict):
            for stale in _replaced(key, value):
                old.pop(stale, None)
    for key, value in changes:
        names = key.split(".")
        *parents, last = names
        _check_key("", names[0], _TOP)
        if parents and names[0] in KEYS:
            _check_key(f"{names[0]}.", names[1], KEYS[names[0]])
        table = result
        if names[0] == "treatment" and parents:
            table = _numbered(result.get("treatment", []), names)
            parents = parents[2:]
        for name in parents:
            inner = table.get(name, {}) if value is None else table.setdefault(name, {})
            table = as_table(name, inner)
        if value is None:
            table.pop(last, None)
        else:
            table[last] = value
    return result


def _numbered(treatments: Any, names: list[str]) -> Tables:
    """The table that treatment.N.key is about."""
    treatments = treatments if isinstance(treatments, list) else [treatments]
    if len(names) != 3 or not names[1].isdecimal() or not 0 < int(names[1]) <= len(treatments):
        raise InputError(
            f"{'.'.join(names)} must be treatment.N.key, with N counting the case's "
            f"{len(treatments)} treatments from 1"
        )
    return as_table("treatment", treatments[int(names[1]) - 1])


def _replaced(key: str, value: Any) -> Collection[str]:
    """The keys of the same table that an override makes obsolete."""
    own = {"domain.mesh": MESH_KEYS, "domain.mask": ORGAN_KEYS}.get(key)
    if own:
        return own if value is None else [name for name in KEYS["domain"] if name not in own]
    if key == "initial.shape":
        kept = ["shape", "nutrient", *SHAPE_KEYS.get(str(value).lower(), [])]
        return [name for name in KEYS["initial"] if name not in kept]
    return ()

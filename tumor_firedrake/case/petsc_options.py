"""The guard on PETSc options, some of which would let a case file run code or write files."""

import re
from typing import Any

from ..support import checks
from ..support.errors import InputError

_TRUSTED_CLASS = re.compile(r"(tumor_firedrake|firedrake)\.[A-Z][A-Za-z0-9_]*")
# A viewer takes any value, even `true`, for the name of a file to write.
_VIEWER = re.compile(
    r"view|monitor|converged_(reason|rate)|final_residual|compute_(eigen|singular)values"
)
_TO_SCREEN = re.compile(r"((ascii)?:(stdout|stderr)?(:[a-z_]+)?)?")
_SYSTEM = re.compile(
    r"python|file|debugger|dump|tmpdir|mumps_icntl_(1|2|3|22)$|(^|_)"
    r"(dll|options|prefix|history|info|log|save|load|draw|plot|dir|path|output|saws|socket)(_|$)"
)
# A word or a list of numbers: neither a path nor the name of anything in a module.
_PLAIN = re.compile(r"[A-Za-z0-9_+-]*|[0-9.,eE+-]+")


def checked_options(
    options: dict[str, Any], table: str, allow_python: bool, prefix: str = ""
) -> dict[str, Any]:
    """The options, nested as they were given, if a case file may set all of them.

    Args:
        options: a table of PETSc options.
        table: its dotted name, for messages.
        allow_python: whether the user trusts the case, which lifts the guard.
        prefix: what the enclosing tables put before each option's name.
    """
    result = {}
    for key, value in options.items():
        name = f"{table}.{key}"
        if not re.fullmatch(r"[a-z0-9][a-z0-9_]*", key):
            raise InputError(f"{name}: an option's name has only letters, digits and underscores")
        if isinstance(value, dict):
            inner = f"{prefix}{key.removesuffix('_')}_"
            result[key] = checked_options(value, name, allow_python, inner)
            continue
        result[key] = _value(name, prefix + key, value)
        if not allow_python and result[key] != "delete":
            _guard(name, prefix + key, result[key])
    return result


def _value(name: str, option: str, value: Any) -> Any:
    """An option's value in the form that PETSc expects."""
    if isinstance(value, bool):
        return ("" if value else "delete") if _VIEWER.search(option) else value
    if isinstance(value, int | float):
        checks.number(name, value)
        return int(value) if value == int(value) and abs(value) < 2**31 else value
    if not isinstance(value, str):
        raise InputError(f"{name} must be a number, a string, true or false, not {value!r}")
    is_type = option.endswith("_type") and "python" not in option
    return value.lower() if is_type or value.lower() == "delete" else value


def _guard(name: str, option: str, value: Any) -> None:
    """Refuse an option that could load code, or read or write a file."""
    text = str(value)
    if option.endswith("python_type"):
        if _TRUSTED_CLASS.fullmatch(text):
            return
        fault = "is not a class of the form tumor_firedrake.Name or firedrake.Name"
    elif _SYSTEM.search(option):
        fault = "can load code or use files"
    elif _VIEWER.search(option):
        if _TO_SCREEN.fullmatch(text):
            return
        fault = "would write a file (true prints to the screen)"
    elif _PLAIN.fullmatch(text):
        return
    else:
        fault = "may name a file or code"
    raise InputError(f"{name} = {value!r} {fault}; if you trust the case, pass --allow-python")

"""From the text of a case file, and of overrides, to nested tables with lower-case keys."""

import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from typing import Any

from ..support.errors import InputError

Tables = dict[str, Any]  # a case file as TOML gives it, or one of its tables

_COMMA = "write numbers with a decimal point, not a decimal comma"
# For a line that is not valid TOML: the first pattern that it matches gives the likely cause.
_HINTS = {
    r"\d[/.]\d+[/.]\d": "write a date as year-month-day, such as 2024-03-01",
    r"=.*\d,\d": _COMMA,
    r'=\s*".*\\': "write paths with / and not with \\",
    r"[“”‘’„]": 'use straight quotation marks, "like these"',
    r"[−–]": "use the plain minus sign, -",
    r"(?<!\d)\.\d|\d\.(?!\d)": "a decimal point needs a digit on each side",
    r"=\s*[A-Za-z]": 'text needs quotation marks, "like this"',
}


def parse(text: str, origin: str) -> Tables:
    """The tables of a case file. `origin` names it in messages.

    The text is TOML, read leniently: keys and booleans in any letter case, and no-break spaces as
    spaces. A fault is reported with its line and, where one is recognised, its likely cause.
    """
    # Word processors and web pages bring no-break spaces; spreadsheets and Python, TRUE and True.
    text = re.sub(r"(?m)^[^\"'\n]+", lambda code: code[0].replace("\xa0", " "), text)
    text = re.sub(r"(?im)=[ \t]*(true|false)[ \t]*(#.*)?$", lambda end: end[0].lower(), text)
    try:
        tables = _lower_keys(tomllib.loads(text))
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    except (ValueError, RecursionError) as error:
        lines = text.rstrip("\n").split("\n")
        place = re.search(r"at line (\d+)", str(error))
        number = min(int(place[1]), len(lines)) if place else len(lines)
        code = lines[number - 1].partition("#")[0].strip()[:120]
        hint = next((f"; {hint}" for sign, hint in _HINTS.items() if re.search(sign, code)), "")
        reason = str(error).partition(" (at ")[0]
        raise InputError(
            f"{origin}, line {number}: cannot read {code!r} ({reason}){hint}"
        ) from None
    for number, key, value in _assignments(text):
        # The lists of any length, where [0,5] would pass for two entries.
        if key.endswith(".times") and re.search(r"(?<![\d.])(0,\d|\d+,\d+, )", value):
            raise InputError(
                f"{origin}, line {number}: {key}: {_COMMA}, and a space after each comma"
            )
    return tables


def _lower_keys(table: Tables, prefix: str = "") -> Tables:
    """The table with its keys, and those of all tables within it, in lower case."""
    result: Tables = {}
    for written, value in table.items():
        key = written.strip().lower()
        if key in result:
            raise InputError(f"{prefix}{key} is given twice, in different letter cases")
        result[key] = _lowered(value, f"{prefix}{key}.")
    return result


def _lowered(value: Any, prefix: str) -> Any:
    if isinstance(value, list):
        return [_lowered(entry, prefix) for entry in value]
    return _lower_keys(value, prefix) if isinstance(value, dict) else value


def _assignments(text: str) -> Iterator[tuple[int, str, str]]:
    """The number, the dotted key and the value's text of each line that sets a key."""
    table = ""
    counts = Counter[str]()
    for number, line in enumerate(text.lower().split("\n"), start=1):
        if header := re.match(r"\s*\[\[\s*(\w+)\s*\]\]", line):
            counts[header[1]] += 1
            table = f"{header[1]}.{counts[header[1]]}."
            yield number, table[:-1], ""
        elif header := re.match(r"\s*\[\s*([a-z_][\w.]*)\s*\]", line):
            table = f"{header[1]}."
            yield number, header[1], ""
        elif assignment := re.match(r"\s*([\w.-]+)\s*=([^#]*)", line):
            yield number, table + assignment[1], assignment[2]


def with_line(message: str, text: str, origin: str, overridden: list[str]) -> str:
    """A message that starts with a dotted key, led by the place where the text sets that key.

    `text` is the case file and `origin` its name. A key that was `overridden` has no such place.
    """
    subject = re.split(r"[^\w.-]", message, maxsplit=1)[0]
    if any(f"{subject}.".startswith(f"{key}.") for key in overridden):
        return message
    table = subject.rpartition(".")[0]
    words = re.findall(r"\w+", message)
    place = origin
    for number, key, value in _assignments(text):
        parent, _, name = key.rpartition(".")
        # Inside a list or a string a decimal comma is valid TOML, and shows up as another fault.
        comma = name != "cells" and re.search(r"(?<![\d.])\d+,\d+(?![\d.])", value)
        if parent == table and name in words and comma:
            return f"{origin}, line {number}: {message}; if {comma[0]} is one number, {_COMMA}"
        if key == subject:
            place = f"{origin}, line {number}"
    return f"{place}: {message}"


def parse_override(override: str) -> tuple[str, Any]:
    """The dotted key and the value of `table.key=value`. The value None removes the key.

    The value is TOML, except that words need no quotation marks, which a shell would strip. The
    word `none` gives None.
    """
    key, equals, text = (part.strip() for part in override.partition("="))
    key = key.lower()
    if not equals or not text or not re.fullmatch(r"[\w-]+(\.[\w-]+){0,20}", key):
        raise InputError(f"an override has the form table.key=value, not {override!r}")
    if key.startswith(("solver.parameters.", "solver.nutrient_parameters.")):
        return key, _value(text)  # PETSc has its own `none`, and its own lists such as 0,1.
    if re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", text):
        raise InputError(f"{key} = {text}: {_COMMA}, and lists in [brackets]")
    return key, None if text.lower() == "none" else _value(text)


def _value(text: str) -> Any:
    """A TOML value, or else a number, a list of bare words or a bare word."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        words = re.fullmatch(r"\[([^\[\]]*)\]", text)
        if words:
            return [_value(word.strip()) for word in words[1].split(",")]
        return float(text) if re.fullmatch(r"[+-]?(\.\d+|\d+\.)([eE][+-]?\d+)?", text) else text
    return _lowered(value, "")

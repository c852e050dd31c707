"""The arguments that several commands share."""

import argparse
import datetime as dt
import math
import re
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, TypeVar

from ..support.errors import InputError
from ..units import as_date

if TYPE_CHECKING:
    from ..case import Case

Key = TypeVar("Key")
Value = TypeVar("Value")

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def case(parser: argparse.ArgumentParser) -> None:
    """Add CASE and `--accuracy`."""
    parser.add_argument("case", metavar="CASE", help="a TOML file or a built-in case's name")
    parser.add_argument(
        "--accuracy",
        choices=("standard", "high"),
        help="choose the mesh, scheme and tolerance from the model",
    )


def chosen_case(arguments: argparse.Namespace) -> "Case":
    """The case that `case` and `changes` describe."""
    from ..case import load_case

    accuracy = [f"accuracy={arguments.accuracy}"] if arguments.accuracy else []
    return load_case(arguments.case, arguments.set + accuracy, allow_python=arguments.allow_python)


def folder(parser: argparse.ArgumentParser) -> None:
    """Add DIR, the folder of an earlier run."""
    parser.add_argument("folder", metavar="DIR", type=Path, help="the run's folder")


def destination(parser: argparse.ArgumentParser) -> None:
    """Add `--out` and `--overwrite`."""
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="where to write (default: under results/)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")


def steps_and_plot(parser: argparse.ArgumentParser) -> None:
    """Add `--steps` and `--no-plot`."""
    parser.add_argument("--steps", metavar="N", type=count, help="stop after N steps")
    parser.add_argument("--no-plot", dest="plot", action="store_false", help="skip summary.png")


def wall_time(parser: argparse.ArgumentParser) -> None:
    """Add `--wall-time`."""
    parser.add_argument(
        "--wall-time",
        metavar="LIMIT",
        type=duration,
        help="stop with a checkpoint within this time: seconds, 90m, 12h or [days-]hours:mm:ss",
    )


def time_left(arguments: argparse.Namespace) -> float | None:
    """The seconds that remain of `--wall-time`, which counts from the command's start."""
    if arguments.wall_time is None:
        return None
    return max(0.0, float(arguments.wall_time - (monotonic() - arguments.started)))


def overrides(parser: argparse.ArgumentParser) -> None:
    """Add `--set`."""
    parser.add_argument(
        "--set",
        metavar="TABLE.KEY=VALUE",
        default=[],
        help="change a value of the case, such as time.end=2",
        action="append",
    )


def changes(parser: argparse.ArgumentParser) -> None:
    """Add `--set` and `--allow-python`, for a command that loads a case."""
    overrides(parser)
    parser.add_argument(
        "--allow-python",
        action="store_true",
        help="admit PETSc options that load any Python code or use files",
    )


def count(text: str) -> int:
    """Parse a whole number of at least 0."""
    if not text.strip().isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number, at least 0, not {text!r}")
    return int(text)


def duration(text: str) -> float:
    """Parse a time in seconds: a number with or without a unit, or as Slurm prints one."""
    seconds = 0.0
    if plain := re.fullmatch(r"(\d+\.?\d*) ?(|s|m|min|h|d)", text.strip()):
        seconds = float(plain[1]) * _SECONDS[plain[2]]
    elif clock := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):([0-5]\d)", text.strip()):
        parts = zip(clock.groups("0"), (86400, 3600, 60, 1), strict=True)
        seconds = sum(int(part) * unit for part, unit in parts)
    if not seconds:
        raise argparse.ArgumentTypeError(
            f"expected a time above 0, such as 3600, 90m, 12h, 23:50:00 or 2-00:00:00, not {text!r}"
        )
    return seconds


def day(text: str) -> float | dt.datetime:
    """Parse a finite number, or a date as year-month-day."""
    try:
        date = as_date(text)
        if date is not None:
            return date
        if math.isfinite(float(text)):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number or a date as 2024-03-01, not {text!r}")


def dated_file(text: str) -> tuple[float | dt.datetime, Path]:
    """Parse `TIME=FILE`, where the time is a `day`."""
    when, _, file = text.partition("=")
    try:
        if file:
            return day(when), Path(file).expanduser()
    except argparse.ArgumentTypeError:
        pass
    raise argparse.ArgumentTypeError(
        f"expected TIME=FILE, such as 0.5=scan.png or 2024-03-01=scan.png, not {text!r}"
    )


def distinct(option: str, pairs: list[tuple[Key, Value]]) -> dict[Key, Value]:
    """The pairs of a repeated option as a dictionary. A key that comes twice is refused."""
    keys = [key for key, _ in pairs]
    for key in keys:
        if keys.count(key) > 1:
            raise InputError(f"{option} names {key} twice")
    return dict(pairs)

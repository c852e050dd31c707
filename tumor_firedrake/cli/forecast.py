"""Forecast a tumor from masks of two or more days."""

import argparse
from pathlib import Path

from ..support.errors import InputError
from . import options


def declare(parser: argparse.ArgumentParser) -> None:
    """Add the scans, the day, and the optional organ, tissues and schedules."""
    add = parser.add_argument
    add(
        "--scan",
        metavar="DAY=FILE",
        type=options.dated_file,
        action="append",
        required=True,
        help="a mask of the tumor, and its day or date",
    )
    add("--day", metavar="DAY", type=options.day, required=True, help="the day or date to forecast")
    add("--organ", metavar="FILE", help="the mask that the tumor stays in")
    add("--labels", metavar="N", type=int, nargs="+", action="extend", help="the tumor's values")
    add("--tissue", metavar="FILE", help="labels of tissues, each to have a speed of its own")
    add(
        "--treatment",
        metavar="FILE.toml",
        action="append",
        default=[],
        help="[[treatment]] tables; a second file is compared with the first",
    )
    add("--compare", metavar="FILE.toml", help="a schedule to set beside the first, or beside none")
    add("--align", action="store_true", help="move each scan to the last one's centroid")
    options.destination(parser)
    options.overrides(parser)


def execute(arguments: argparse.Namespace) -> None:
    """Call `forecast`. A second `--treatment` counts as `--compare`."""
    from ..inference.forecasting import forecast

    schedules = arguments.treatment or [None]
    first, *others = schedules
    if arguments.compare:
        others.append(arguments.compare)
    if len(others) > 1:
        raise InputError("only two schedules can be compared")
    forecast(
        options.distinct("--scan", arguments.scan),
        arguments.day,
        arguments.out or Path("results") / "forecast",
        organ=arguments.organ,
        labels=arguments.labels,
        tissue=arguments.tissue,
        treatment=first,
        compare=others[0] if others else None,
        overrides=arguments.set,
        align=arguments.align,
        overwrite=arguments.overwrite,
    )

"""Redo an experiment of the paper."""

import argparse
from pathlib import Path

from . import options


def declare(parser: argparse.ArgumentParser) -> None:
    """Add the study's name, its size, and the folder."""
    parser.add_argument("name", metavar="NAME", help="the experiment, or all")
    parser.add_argument("--quick", action="store_true", help="use smaller meshes and fewer steps")
    parser.add_argument(
        "--reduced", action="store_true", help="smaller meshes for the studies that take hours"
    )
    parser.add_argument("--steps", metavar="N", type=options.count, help="take N steps in each run")
    options.destination(parser)


def execute(arguments: argparse.Namespace) -> None:
    """Call `run_study`."""
    from ..studies import run_study

    out = arguments.out or Path("results") / f"study_{arguments.name}"
    run_study(
        arguments.name,
        out,
        quick=arguments.quick,
        reduced=arguments.reduced,
        steps=arguments.steps,
        overwrite=arguments.overwrite,
    )

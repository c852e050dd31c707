"""Run a case and write its results."""

import argparse
from pathlib import Path

from . import options
from .loading import load_solvers


def declare(parser: argparse.ArgumentParser) -> None:
    options.case(parser)
    options.destination(parser)
    options.stretch(parser)
    options.changes(parser)


def execute(arguments: argparse.Namespace) -> None:
    case = options.chosen_case(arguments)
    out = arguments.out or Path("results") / Path(arguments.case).stem

    load_solvers()
    from ..runner import run_case

    run_case(case, out, steps=arguments.steps, overwrite=arguments.overwrite, plot=arguments.plot)

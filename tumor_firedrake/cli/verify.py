"""Estimate the error of a run's outline by repeating it finer."""

import argparse

from ..support.errors import InputError
from . import options


def declare(parser: argparse.ArgumentParser) -> None:
    """Add the run's folder, and changes to the repeat's limits and solver."""
    options.folder(parser)
    options.changes(parser)


def execute(arguments: argparse.Namespace) -> None:
    """Call `verify`, which writes verify.json and verify.png in the folder."""
    if not arguments.folder.is_dir():
        raise InputError(f"there is no folder {arguments.folder}")

    from ..verification import verify

    verify(arguments.folder, arguments.set, allow_python=arguments.allow_python)

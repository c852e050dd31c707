"""Run a case and write its results."""

import argparse
from pathlib import Path

from ..support import checks
from ..support.errors import InputError
from ..support.ranks import deferring_signals
from . import options
from .loading import load_solvers


def declare(parser: argparse.ArgumentParser) -> None:
    """Add the case with its changes, the folder, and when to stop."""
    options.case(parser)
    options.destination(parser)
    options.steps_and_plot(parser)
    options.wall_time(parser)
    options.changes(parser)
    parser.add_argument(
        "--outline-error",
        metavar="X",
        type=float,
        help="repeat the run finer until its outline is off by at most X, in the domain's units",
    )


def execute(arguments: argparse.Namespace) -> None:
    """Run the case once, or with `--outline-error` as often as that takes."""
    if arguments.outline_error is not None:
        checks.number("--outline-error", arguments.outline_error, above=0)
        if arguments.steps is not None:
            raise InputError("--outline-error needs the whole run; use --set time.end, not --steps")
        if arguments.wall_time is not None:
            raise InputError("--outline-error cannot be resumed, and so takes no --wall-time")
    case = options.chosen_case(arguments)
    out = arguments.out or Path("results") / Path(arguments.case).stem

    flags = {"overwrite": arguments.overwrite, "plot": arguments.plot}
    if arguments.outline_error is None:
        with deferring_signals():
            load_solvers()
            from ..runner import run_case

            left = options.time_left(arguments)
            run_case(case, out, steps=arguments.steps, wall_time=left, **flags)
    else:
        load_solvers()
        from ..verification import run_to_outline_error

        run_to_outline_error(case, out, arguments.outline_error, **flags)

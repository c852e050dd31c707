"""Go on from a run's newest checkpoint."""

import argparse

from ..support.ranks import deferring_signals
from . import options
from .loading import load_solvers


def declare(parser: argparse.ArgumentParser) -> None:
    """Add the run's folder, limits on the steps and the time, and changes to its case."""
    options.folder(parser)
    options.steps_and_plot(parser)
    options.wall_time(parser)
    options.changes(parser)


def execute(arguments: argparse.Namespace) -> None:
    """Check the saved case and the changes before Firedrake is loaded, and then resume."""
    from ..case.saved import load_saved_case

    load_saved_case(arguments.folder, arguments.set, allow_python=arguments.allow_python)

    with deferring_signals():
        load_solvers()
        from ..runner import resume

        resume(
            arguments.folder,
            arguments.set,
            steps=arguments.steps,
            plot=arguments.plot,
            allow_python=arguments.allow_python,
            wall_time=options.time_left(arguments),
        )

"""Draw a run's summary, animation and 3D views."""

import argparse

from . import options

SERIAL = True


def declare(parser: argparse.ArgumentParser) -> None:
    """Add the run's folder and `--no-animation`."""
    options.folder(parser)
    parser.add_argument(
        "--no-animation", dest="animation", action="store_false", help="draw only still pictures"
    )


def execute(arguments: argparse.Namespace) -> None:
    """Draw the pictures, and print the path of each."""
    from ..plotting.pictures import plot_run

    for path in plot_run(arguments.folder, animation=arguments.animation):
        print(path)

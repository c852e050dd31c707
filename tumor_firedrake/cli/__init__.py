"""The `tumor-firedrake` command: a module for each subcommand.

Each has `declare`, which adds its arguments to a parser, and `execute`. The first line of its
docstring is its help. It imports the solvers only within `execute`, so that `--help` and mistakes
do not wait for Firedrake. `program` joins them, and `options` has the arguments that they share.
"""

from .program import main

__all__ = ["main"]

"""List the built-in cases, or print one to edit."""

import argparse

SERIAL = True


def declare(parser: argparse.ArgumentParser) -> None:
    """Add the optional name of a case."""
    parser.add_argument("name", metavar="NAME", nargs="?", help="the case to print")


def execute(arguments: argparse.Namespace) -> None:
    """Print the named case's file, or else each case's name and title."""
    from ..case import builtin_names, builtin_text

    if arguments.name is not None:
        print(builtin_text(arguments.name), end="")
        return
    width = max(map(len, builtin_names()))
    for name in builtin_names():
        title = builtin_text(name).splitlines()[0].lstrip("# ")
        print(f"{name:{width}}  {title}")

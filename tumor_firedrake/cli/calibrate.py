"""Fit parameters to observed masks or fields."""

import argparse
from pathlib import Path

from ..support.errors import InputError
from . import options


def declare(parser: argparse.ArgumentParser) -> None:
    """Add the case, the observations, and the parameters to fit with their bounds."""
    options.case(parser)
    parser.add_argument(
        "--observed",
        metavar="TIME=FILE",
        type=options.dated_file,
        default=[],
        help="a mask or field, and the time at which it was seen",
        action="append",
    )
    parser.add_argument("--volumes", metavar="FILE.csv", help="a table of times and volumes")
    parser.add_argument(
        "--fit",
        metavar="NAME,NAME",
        type=_names,
        action="extend",
        required=True,
        help="the parameters to fit",
    )
    parser.add_argument(
        "--bounds",
        metavar="NAME=LOW:HIGH",
        type=_bounds,
        default=[],
        help="the range in which to search",
        action="append",
    )
    parser.add_argument(
        "--max-iterations", metavar="N", type=options.count, help="limit the optimizer"
    )
    options.destination(parser)
    options.changes(parser)


def execute(arguments: argparse.Namespace) -> None:
    """Check what needs no Firedrake, and then call `calibrate`."""
    case = options.chosen_case(arguments)
    observed = options.distinct("--observed", arguments.observed)
    bounds = options.distinct("--bounds", arguments.bounds)
    if not observed and not arguments.volumes:
        raise InputError("calibrate needs --observed or --volumes")
    for path in observed.values():
        if not path.is_file():
            raise InputError(f"--observed: there is no file {path}")

    from ..inference.calibration import calibrate

    calibrate(
        case,
        observed=observed,
        fit=arguments.fit,
        out=arguments.out or Path("results") / f"{Path(arguments.case).stem}_fit",
        bounds=bounds,
        volumes=arguments.volumes,
        max_iterations=arguments.max_iterations,
        overwrite=arguments.overwrite,
    )


def _names(text: str) -> list[str]:
    """Parse `NAME,NAME`."""
    names = [name.strip() for name in text.split(",") if name.strip()]
    if not names:
        raise argparse.ArgumentTypeError("expected names, such as proliferation,chemotaxis")
    return names


def _bounds(text: str) -> tuple[str, tuple[float, float]]:
    """Parse `NAME=LOW:HIGH`."""
    name, _, interval = text.partition("=")
    try:
        low, high = map(float, interval.split(":"))
        if name.strip() and low < high:
            return name.strip(), (low, high)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected NAME=LOW:HIGH with LOW below HIGH, not {text!r}")

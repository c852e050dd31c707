"""The `tumor-firedrake` command. Firedrake is imported only once the input has been checked."""

import argparse
import io
import math
import os
import signal
import sys
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

from . import __version__
from .errors import InputError, SolveError
from .ranks import Interrupted

PROGRAM = "tumor-firedrake"

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_LIST_OPTIONS = ("--set", "--observed", "--bounds")
_WAIT_FOR_RANKS = 3.0  # seconds


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 when done, 2 for bad input and 1 for a failed run."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    world = _world()
    root = world is None or world.rank == 0
    try:
        with ExitStack() as silence:
            if not root:
                silence.enter_context(redirect_stdout(io.StringIO()))
                silence.enter_context(redirect_stderr(io.StringIO()))
            arguments = _parser().parse_args(_one_value_each(argv))
    except SystemExit as stop:
        return int(stop.code or 0)

    from .output.progress import showing_messages

    status, message = 0, ""
    try:
        with _hiding_arguments(), showing_messages(always=True):
            if root or arguments.command not in (_plot, _cases):
                arguments.command(arguments)
    except (InputError, SolveError, OSError, MemoryError, KeyboardInterrupt) as error:
        status, message = _explain(error)
    except Exception:
        status, message = 1, traceback.format_exc().rstrip()
    if world is None:
        if message:
            print(message, file=sys.stderr)
        return status
    return _end_together(world, status, message)


def _run(arguments: argparse.Namespace) -> None:
    from .case import load_case

    case = load_case(arguments.case, arguments.set, allow_python=arguments.allow_python)
    out = arguments.out or Path("results") / Path(arguments.case).stem

    from .runner import run_case

    run_case(case, out, steps=arguments.steps, overwrite=arguments.overwrite, plot=arguments.plot)


def _resume(arguments: argparse.Namespace) -> None:
    from .saved_case import load_saved_case

    load_saved_case(arguments.folder, arguments.set, allow_python=arguments.allow_python)

    from .runner import resume

    resume(
        arguments.folder,
        arguments.set,
        steps=arguments.steps,
        plot=arguments.plot,
        allow_python=arguments.allow_python,
    )


def _plot(arguments: argparse.Namespace) -> None:
    from .output.pictures import plot_run

    for path in plot_run(arguments.folder, animation=arguments.animation):
        print(path)


def _cases(arguments: argparse.Namespace) -> None:
    from .case import builtin_names, builtin_text

    if arguments.name is not None:
        print(builtin_text(arguments.name), end="")
        return
    width = max(map(len, builtin_names()))
    for name in builtin_names():
        title = builtin_text(name).splitlines()[0].lstrip("# ")
        print(f"{name:{width}}  {title}")


def _study(arguments: argparse.Namespace) -> None:
    from .studies import run_study

    out = arguments.out or Path("results") / f"study_{arguments.name}"
    run_study(
        arguments.name,
        out,
        quick=arguments.quick,
        steps=arguments.steps,
        overwrite=arguments.overwrite,
    )


def _calibrate(arguments: argparse.Namespace) -> None:
    from .case import load_case

    case = load_case(arguments.case, arguments.set, allow_python=arguments.allow_python)
    observed = _distinct("--observed", arguments.observed)
    bounds = _distinct("--bounds", arguments.bounds)
    for path in observed.values():
        if not path.is_file():
            raise InputError(f"--observed: there is no file {path}")

    from .calibration import calibrate

    calibrate(
        case,
        observed=observed,
        fit=arguments.fit,
        out=arguments.out or Path("results") / f"{Path(arguments.case).stem}_fit",
        bounds=bounds,
        max_iterations=arguments.max_iterations,
        overwrite=arguments.overwrite,
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=PROGRAM,
        description="Cahn-Hilliard tumor growth with Firedrake.",
        epilog=f"To begin: {PROGRAM} run glss_cassini --steps 500",
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, function: Any, text: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=text, description=text)
        subparser.set_defaults(command=function)
        return subparser

    run = command("run", _run, "run a case and write its results")
    resume = command("resume", _resume, "go on from a run's newest checkpoint")
    plot = command("plot", _plot, "draw a run's summary, animation and 3D views")
    cases = command("cases", _cases, "list the built-in cases, or print one to edit")
    study = command("study", _study, "redo an experiment of the paper")
    fit = command("calibrate", _calibrate, "fit parameters to observed masks or fields")

    for sub in (run, fit):
        sub.add_argument("case", metavar="CASE", help="a TOML file or a built-in case's name")
    for sub in (resume, plot):
        sub.add_argument("folder", metavar="DIR", type=Path, help="the run's folder")
    cases.add_argument("name", metavar="NAME", nargs="?", help="the case to print")
    study.add_argument("name", metavar="NAME", help="the experiment, or all")
    study.add_argument("--quick", action="store_true", help="use smaller meshes and fewer steps")
    study.add_argument("--steps", metavar="N", type=_count, help="take N steps in each run")
    plot.add_argument(
        "--no-animation", dest="animation", action="store_false", help="draw only still pictures"
    )
    fit.add_argument(
        "--observed",
        metavar="TIME=FILE",
        type=_observation,
        required=True,
        help="a mask or field, and the time at which it was seen",
        action="append",
    )
    fit.add_argument(
        "--fit",
        metavar="NAME,NAME",
        type=_names,
        action="extend",
        required=True,
        help="the parameters to fit",
    )
    fit.add_argument(
        "--bounds",
        metavar="NAME=LOW:HIGH",
        type=_bounds,
        default=[],
        help="the range in which to search",
        action="append",
    )
    fit.add_argument("--max-iterations", metavar="N", type=_count, help="limit the optimizer")
    for sub in (run, study, fit):
        sub.add_argument(
            "--out", metavar="DIR", type=Path, help="where to write (default: under results/)"
        )
        sub.add_argument("--overwrite", action="store_true", help="replace an earlier result")
    for sub in (run, resume):
        sub.add_argument("--steps", metavar="N", type=_count, help="stop after N steps")
        sub.add_argument("--no-plot", dest="plot", action="store_false", help="skip summary.png")
    for sub in (run, resume, fit):
        sub.add_argument(
            "--set",
            metavar="TABLE.KEY=VALUE",
            default=[],
            help="change a value of the case, such as time.end=2",
            action="append",
        )
        sub.add_argument(
            "--allow-python",
            action="store_true",
            help="admit PETSc options that load any Python code or use files",
        )
    return parser


def _one_value_each(argv: Sequence[str] | None) -> list[str]:
    """Spell `--set a=1 b=2` as `--set a=1 --set b=2`; argparse's lists would swallow CASE."""
    words: list[str] = []
    for word in sys.argv[1:] if argv is None else argv:
        if len(words) > 1 and words[-2] in _LIST_OPTIONS and "=" in word and word[0] != "-":
            words.append(words[-2])
        words.append(word)
    return words


def _count(text: str) -> int:
    if not text.strip().isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number, at least 0, not {text!r}")
    return int(text)


def _names(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",") if name.strip()]
    if not names:
        raise argparse.ArgumentTypeError("expected names, such as proliferation,chemotaxis")
    return names


def _observation(text: str) -> tuple[float, Path]:
    when, _, file = text.partition("=")
    try:
        if file and 0 <= float(when) < math.inf:
            return float(when), Path(file).expanduser()
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected TIME=FILE, such as 0.5=scan.png, not {text!r}")


def _bounds(text: str) -> tuple[str, tuple[float, float]]:
    name, _, interval = text.partition("=")
    try:
        low, high = map(float, interval.split(":"))
        if name.strip() and low < high:
            return name.strip(), (low, high)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected NAME=LOW:HIGH with LOW below HIGH, not {text!r}")


def _distinct(option: str, pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    keys = [key for key, _ in pairs]
    for key in keys:
        if keys.count(key) > 1:
            raise InputError(f"{option} names {key} twice")
    return dict(pairs)


@contextmanager
def _hiding_arguments() -> Iterator[None]:
    """petsc4py would take our flags for PETSc options when it is imported."""
    arguments, sys.argv = sys.argv, sys.argv[:1]
    try:
        yield
    finally:
        sys.argv = arguments


def _explain(error: BaseException) -> tuple[int, str]:
    """The exit status and message for an error that needs no traceback."""
    status, text = 1, f"error: {error}"
    if isinstance(error, InputError):
        status = 2
    elif isinstance(error, Interrupted):
        status, text = 128 + error.signal, str(error)
    elif isinstance(error, KeyboardInterrupt):
        status, text = 128 + signal.SIGINT, "interrupted"
    elif isinstance(error, MemoryError):
        text = "error: out of memory; use fewer cells or refinement levels"
    elif isinstance(error, OSError) and error.filename:
        text = f"error: {error.filename}: {error.strerror}"
    return status, "\n".join([f"{PROGRAM}: {text}", *getattr(error, "__notes__", ())])


def _world() -> Any:
    """A communicator of our own if a launcher started several ranks; otherwise MPI stays off."""
    if all(os.environ.get(name, "1") == "1" for name in _SIZE_VARIABLES):
        return None
    from mpi4py import MPI

    return MPI.COMM_WORLD.Dup()


def _end_together(world: Any, status: int, message: str) -> int:
    """Give all ranks one status and one message. A rank that failed alone aborts the others."""
    everyone = world.Ibarrier()
    deadline = time.monotonic() + _WAIT_FOR_RANKS
    while not everyone.Test():
        if status and time.monotonic() > deadline:
            print(f"{message}\n(on rank {world.rank})", file=sys.stderr, flush=True)
            world.Abort(status)
        time.sleep(0.01)
    outcomes = world.allgather((status, message))
    status, message = next((outcome for outcome in outcomes if outcome[0]), (0, ""))
    if message and world.rank == 0:
        print(message, file=sys.stderr, flush=True)
    world.Barrier()  # mpiexec kills the other ranks as soon as one exits with an error.
    return status

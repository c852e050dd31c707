"""The `tumor-firedrake` command. Firedrake is imported only once the input has been checked."""

import argparse
import importlib
import io
import os
import signal
import sys
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from typing import TYPE_CHECKING

from .. import __version__
from ..support.errors import InputError, SolveError
from ..support.ranks import Interrupted

if TYPE_CHECKING:  # importing it would start MPI
    from mpi4py import MPI

PROGRAM = "tumor-firedrake"

# Each is a module with `declare` and `execute`. With `SERIAL`, only rank 0 executes it.
_COMMANDS = (
    "run",
    "resume",
    "verify",
    "plot",
    "cases",
    "inspect",
    "study",
    "calibrate",
    "forecast",
)
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")  # by launcher
_LIST_OPTIONS = ("--set", "--observed", "--scan", "--bounds")
_WAIT_FOR_RANKS = 3.0  # seconds


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 when done, 2 for bad input and 1 for a failed run."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    arguments = argparse.Namespace(started=time.monotonic())
    world = _world()
    is_root = world is None or world.rank == 0
    try:
        with ExitStack() as silence:
            if not is_root:
                silence.enter_context(redirect_stdout(io.StringIO()))
                silence.enter_context(redirect_stderr(io.StringIO()))
            _parser().parse_args(_one_value_each(argv), arguments)
    except SystemExit as stop:
        return int(stop.code or 0)

    from ..output.progress import showing_messages

    status = 0
    message = ""
    try:
        with _hiding_arguments(), showing_messages(always=True):
            if is_root or not arguments.serial:
                arguments.command(arguments)
    except (InputError, SolveError, OSError, MemoryError, KeyboardInterrupt) as error:
        status, message = _explain(error)
    except Exception:
        status = 1
        message = traceback.format_exc().rstrip()
    if world is None:
        if message:
            print(message, file=sys.stderr)
        return status
    return _end_together(world, status, message)


def _parser() -> argparse.ArgumentParser:
    """The parser of the whole program, with a subparser from each command's module."""
    parser = argparse.ArgumentParser(
        prog=PROGRAM,
        description="Cahn-Hilliard tumor growth with Firedrake.",
        epilog=f"To begin: {PROGRAM} run glss_cassini --steps 500",
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _COMMANDS:
        module = importlib.import_module(f".{name}", __package__)
        text = str(module.__doc__).splitlines()[0]
        command = commands.add_parser(name, help=text, description=text)
        command.set_defaults(command=module.execute, serial=getattr(module, "SERIAL", False))
        module.declare(command)
    return parser


def _one_value_each(argv: Sequence[str] | None) -> list[str]:
    """Spell `--set a=1 b=2` as `--set a=1 --set b=2`; argparse's lists would swallow CASE."""
    words: list[str] = []
    for word in sys.argv[1:] if argv is None else argv:
        if len(words) > 1 and words[-2] in _LIST_OPTIONS and "=" in word and word[0] != "-":
            words.append(words[-2])
        words.append(word)
    return words


@contextmanager
def _hiding_arguments() -> Iterator[None]:
    """petsc4py would take our flags for PETSc options when it is imported."""
    arguments = sys.argv
    sys.argv = arguments[:1]
    try:
        yield
    finally:
        sys.argv = arguments


def _explain(error: BaseException) -> tuple[int, str]:
    """The exit status and message for an error that needs no traceback."""
    status = 1
    text = f"error: {error}"
    if isinstance(error, InputError):
        status = 2
    elif isinstance(error, Interrupted):
        status = 128 + error.signal
        text = str(error)
    elif isinstance(error, KeyboardInterrupt):
        status = 128 + signal.SIGINT
        text = "interrupted"
    elif isinstance(error, MemoryError):
        text = "error: out of memory; use fewer cells or refinement levels"
    elif isinstance(error, OSError) and error.filename:
        text = f"error: {error.filename}: {error.strerror}"
    return status, "\n".join([f"{PROGRAM}: {text}", *getattr(error, "__notes__", ())])


def _world() -> "MPI.Comm | None":
    """A communicator of our own if a launcher started several ranks; otherwise MPI stays off."""
    if all(os.environ.get(name, "1") == "1" for name in _SIZE_VARIABLES):
        return None
    from mpi4py import MPI

    return MPI.COMM_WORLD.Dup()


def _end_together(world: "MPI.Comm", status: int, message: str) -> int:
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

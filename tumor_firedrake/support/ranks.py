"""Keeping MPI ranks in step: work that one does or all share, and signals that any may get."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic
from types import FrameType
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from .data import Array

if TYPE_CHECKING:
    from mpi4py.MPI import Comm as Communicator
    from mpi4py.MPI import Intracomm
    from mpi4py.util import pkl5
else:  # importing mpi4py would start MPI, which commands that only read a case do without
    Communicator = object

T = TypeVar("T")

# mpiexec passes SIGUSR1 on without killing the ranks a second later, as it does for the others.
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)

_USUAL_SIGNALS = (*_STOP_SIGNALS, signal.SIGALRM, signal.SIGHUP, signal.SIGUSR2, signal.SIGVTALRM)


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run."""

    def __init__(self, message: str, number: int) -> None:
        super().__init__(message, number)
        self.signal = number

    def __str__(self) -> str:
        return str(self.args[0])


def on_root(comm: Communicator | None, function: Callable[[], T]) -> T:
    """Call a function on rank 0. Every rank gets its result or raises its exception."""
    if comm is None or comm.size == 1:
        return function()
    with together(comm):
        result = function() if comm.rank == 0 else None
    shared = _without_size_limit(comm).bcast(result)
    return cast(T, result if comm.rank == 0 else shared)


@contextmanager
def together(comm: Communicator | None) -> Iterator[None]:
    """If the block raises on any rank, it does on all. It must not wait for other ranks."""
    if comm is None or comm.size == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        comm.allreduce(1)
        comm.allgather(error)
        raise
    if comm.allreduce(0):
        raise next(error for error in comm.allgather(None) if error is not None)


def rows_of_rank(count: int, comm: Communicator) -> slice:
    """This rank's rows, if so many are dealt out evenly and in order."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def rows_before(count: int, comm: Communicator) -> int:
    """The rows on the ranks before this one, if each gives its own `count`."""
    return int(cast("Intracomm", comm).scan(count)) - count


def concatenated(comm: Communicator, rows: Array, *, root_only: bool = False) -> Array:
    """The rows of all ranks in turn. With `root_only`, ranks other than 0 get none."""
    if comm.size == 1:
        return rows
    large = _without_size_limit(comm)
    parts = large.gather(rows) if root_only else large.allgather(rows)
    return np.concatenate(parts or [rows[:0]])


def _without_size_limit(comm: Communicator) -> "pkl5.Intracomm":
    """The communicator with collectives for objects that may exceed 2 GiB."""
    from mpi4py.util import pkl5

    return pkl5.Intracomm(comm)


@contextmanager
def deferring_signals() -> Iterator[list[int]]:
    """Yield a list that collects requests to stop. A later, second Ctrl-C kills the process.

    A block within another gets the outer one's list.
    """
    outer = getattr(signal.getsignal(signal.SIGTERM), "received", None)
    if outer is not None:
        yield outer
        return
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield received
        return
    first = 0.0

    def note(number: int, frame: object) -> None:
        nonlocal first
        if not received:
            first = monotonic()
        elif number == signal.SIGINT and monotonic() - first > 0.5:  # `timeout` sends it twice.
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        received.append(int(number))

    note.received = received  # type: ignore[attr-defined]
    previous = {number: signal.signal(number, note) for number in _STOP_SIGNALS}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def holding_interrupts(comm: Communicator) -> Iterator[None]:
    """Run Python's signal handlers only after the block, and then interrupt all ranks or none.

    Within PETSc's callbacks and in destructors their exceptions would be lost. A second signal is
    not held.
    """
    handlers: dict[int, Callable[[int, FrameType | None], object]] = {}
    pending: list[int] = []
    finished = False

    def hold(number: int, frame: FrameType | None) -> None:
        if pending:
            handlers[number](number, frame)
        pending.append(number)

    try:
        if threading.current_thread() is threading.main_thread():
            for number in _USUAL_SIGNALS:
                handler = signal.getsignal(number)
                if callable(handler) and not hasattr(handler, "received"):
                    handlers[number] = handler
                    signal.signal(number, hold)
        yield
        finished = True
    finally:
        for taken, handler in handlers.items():
            signal.signal(taken, handler)
        try:
            if pending:
                handlers[pending[0]](pending[0], None)
        except BaseException:
            if finished and comm.size > 1:
                comm.allreduce(1)
            raise
    if comm.size > 1 and comm.allreduce(0):
        raise KeyboardInterrupt("another rank was interrupted")

"""Keeping MPI ranks in step: work that one does or all share, and signals that any may get."""

import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic
from types import FrameType
from typing import TYPE_CHECKING, TypeVar

from .data import Array

if TYPE_CHECKING:
    from mpi4py.MPI import Comm as Communicator
else:  # importing mpi4py would start MPI, which commands that only read a case do without
    Communicator = object

T = TypeVar("T")

_BLOCK = 32_768  # rows at most, so that each rank gets some from everywhere
_FEWEST_SHARED = 256  # rows for each rank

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


def on_root(comm: Communicator, function: Callable[[], T]) -> T:
    """Call a function on rank 0. Every rank gets its result or raises its exception."""
    if comm.size == 1:
        return function()
    if comm.rank != 0:
        result, failure = comm.bcast(None)
        if failure is not None:
            raise failure
        return result
    try:
        result = function()
    except Exception as error:
        comm.bcast((None, error))
        raise
    comm.bcast((result, None))
    return result


def in_chunks(comm: Communicator | None, function: Callable[[Array], T], rows: Array) -> list[T]:
    """A function of chunks of an array that every rank knows. All get all results, or all raise.

    The function must not be collective. Without a communicator there is one chunk.
    """
    if comm is None or comm.size == 1 or len(rows) < _FEWEST_SHARED * comm.size:
        return [function(rows)]
    count = comm.size * math.ceil(len(rows) / (comm.size * _BLOCK))
    ends = [len(rows) * n // count for n in range(count + 1)]
    mine: list[T] | Exception
    try:
        mine = [function(rows[ends[n] : ends[n + 1]]) for n in range(comm.rank, count, comm.size)]
    except Exception as error:
        mine = error
    of_ranks = comm.allgather(mine)
    for results in of_ranks:
        if isinstance(results, Exception):
            raise results
    return [block for turn in zip(*of_ranks, strict=True) for block in turn]


@contextmanager
def deferring_signals() -> Iterator[list[int]]:
    """Yield a list that collects requests to stop. A later, second Ctrl-C kills the process."""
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

    note.is_patient = True  # type: ignore[attr-defined]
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
                if callable(handler) and not hasattr(handler, "is_patient"):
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

"""What stops a run before its end, in good order: a signal, or its limit on the wall time."""

import math
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from mpi4py import MPI

from ..support import checks
from ..support.errors import InputError, SolveError
from ..support.ranks import Interrupted, deferring_signals

_SAFETY = 1.5  # on the time that the next step and a checkpoint are expected to take
_EXIT_SECONDS = 1.0  # in which the ranks leave


class Stopping:
    """The requests to stop that a run has had. Its methods are collective, and all ranks agree.

    Args:
        received: the list that `deferring_signals` fills.
        wall_time: the seconds from now within which the run must have ended; None for no limit.
    """

    def __init__(self, comm: MPI.Comm, received: list[int], wall_time: float | None) -> None:
        self._comm = comm
        self.received = received
        self._started = perf_counter()
        self._deadline = math.inf
        if wall_time is not None:
            self._deadline = self._started + checks.number("wall_time", wall_time, at_least=0)

    def elapsed(self) -> float:
        """The seconds since the run began its set-up, on this rank."""
        return perf_counter() - self._started

    def signal(self) -> int:
        """The number of a signal that any rank has had, or 0."""
        return int(self._comm.allreduce(max(self.received, default=0), op=MPI.MAX))

    def raise_if_signalled(self, position: str) -> None:
        """Raise `Interrupted` after a signal. `position` says where the run stands."""
        number = self.signal()
        if number:
            raise interruption(number, position)

    def leaves_time_for(self, seconds: float) -> bool:
        """Whether work that is expected to take so long would surely end within the limit."""
        in_time = perf_counter() + _SAFETY * seconds + _EXIT_SECONDS < self._deadline
        return bool(self._comm.allreduce(in_time, op=MPI.LAND))


def interruption(number: int, position: str) -> Interrupted:
    """The exception with which a signal ends a run."""
    return Interrupted(f"stopped by {signal.Signals(number).name} {position}", number)


@contextmanager
def stopping(comm: MPI.Comm, wall_time: float | None) -> Iterator[Stopping]:
    """Within this, signals wait until the run asks for them."""
    with deferring_signals() as received:
        try:
            yield Stopping(comm, received, wall_time)
        except (InputError, SolveError, OSError):
            raise
        except Exception as error:  # Ctrl-C also reaches a compiler that the run is waiting for.
            if received:
                raise interruption(received[0], "during the set-up") from error
            raise

"""What a fit shows and saves while it works, so that a signal or a crash loses little."""

import logging
import signal
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ..support.ranks import Interrupted, deferring_signals, on_root
from .results import write_json

if TYPE_CHECKING:  # importing it would start MPI
    from mpi4py import MPI

BEST_SO_FAR = "best_so_far.json"

logger = logging.getLogger("tumor_firedrake")


def log(comm: "MPI.Comm", message: str, level: int = logging.INFO) -> None:
    """Log a message once, on rank 0."""
    if comm.rank == 0:
        logger.log(level, message)


class FitProgress:
    """Saves a fit's best values, and stops it at a safe place after a signal.

    `tracking_progress` makes one. Both methods are collective.
    """

    def __init__(self, path: Path, comm: "MPI.Comm", signals: list[int]) -> None:
        self._path = path
        self._comm = comm
        self._signals = signals
        self._saved = False

    def save_best(self, values: Mapping[str, float], misfit: float | None) -> None:
        """Replace best_so_far.json by these values of the unknowns, and their misfit if known."""
        content = {"parameters": values, "misfit": misfit}
        on_root(self._comm, lambda: write_json(self._path, content))
        self._saved = True

    def check_signals(self) -> None:
        """Raise Interrupted on every rank if any has had a signal to stop."""
        number = max(self._comm.allgather(max(self._signals, default=0)))
        if not number:
            return
        self._signals.clear()
        interruption = Interrupted(f"stopped by {signal.Signals(number).name}", number)
        if self._saved:
            interruption.add_note(f"The best values so far are in {self._path}")
        raise interruption


@contextmanager
def tracking_progress(folder: Path, comm: "MPI.Comm") -> Iterator[FitProgress]:
    """A block in which signals wait for `FitProgress.check_signals`.

    best_so_far.json is removed if the block comes to its end, and stays if it raises.
    """
    path = folder / BEST_SO_FAR
    with deferring_signals() as signals:
        yield FitProgress(path, comm, signals)
    on_root(comm, lambda: path.unlink(missing_ok=True))

"""Keeping the best values of a search, whatever stops it."""

import json
import signal
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..files.writing import atomic
from ..support.ranks import Interrupted, deferring_signals, on_root

NAME = "best_so_far.json"


class Keeper:
    """Both methods are collective."""

    def __init__(self, folder: Path, comm: Any, received: list[int]) -> None:
        self._path, self._comm, self._received = folder / NAME, comm, received
        self._kept = False

    def keep(self, values: Mapping[str, float], misfit: float) -> None:
        def write() -> None:
            with atomic(self._path) as partial:
                partial.write_text(json.dumps({"parameters": values, "misfit": misfit}, indent=2))

        on_root(self._comm, write)
        self._kept = True

    def check(self) -> None:
        """Raise Interrupted if any rank has had a signal to stop."""
        if number := max(self._comm.allgather(max(self._received, default=0))):
            self._received.clear()
            interruption = Interrupted(f"stopped by {signal.Signals(number).name}", number)
            if self._kept:
                interruption.add_note(f"The best values so far are in {self._path}")
            raise interruption


@contextmanager
def keeping(folder: Path, comm: Any) -> Iterator[Keeper]:
    """Signals wait for `Keeper.check`. The file is removed if the block comes to its end."""
    with deferring_signals() as received:
        yield Keeper(folder, comm, received)
    on_root(comm, lambda: (folder / NAME).unlink(missing_ok=True))

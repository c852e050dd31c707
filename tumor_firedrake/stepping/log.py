"""What a run tells its user."""

import logging

from mpi4py import MPI

from ..support.warning import WarningText

logger = logging.getLogger("tumor_firedrake")


class RunLog:
    """Logs on rank 0, unless it is `silent`, and keeps the `warnings` about the result."""

    def __init__(self, comm: MPI.Comm, *, silent: bool = False) -> None:
        self.warnings: list[WarningText] = []
        self._speaks = comm.rank == 0 and not silent
        self._kinds: set[str] = set()

    def warn(self, kind: str, text: str) -> None:
        """Warn that the result may be wrong, unless that has been said for this kind of cause."""
        if kind not in self._kinds:
            self.warn_again(kind, text)

    def warn_again(self, kind: str, text: str) -> None:
        """Likewise, for a kind of which there can be several."""
        self._kinds.add(kind)
        self.warnings.append(WarningText(kind, text))
        self.say(text, logging.WARNING)

    def say(self, text: str, level: int = logging.INFO) -> None:
        """Log what the run does. It casts no doubt on the result."""
        if self._speaks:
            logger.log(level, text)

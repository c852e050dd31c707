"""What a run shows while it works: a bar on a terminal, sparse lines elsewhere, and messages."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

from tqdm import tqdm

from ..support.data import Report

logger = logging.getLogger("tumor_firedrake")


class ProgressBar:
    """Shows how much of a run is done, and how long the rest will take.

    On a terminal it is a bar. In a log it is a line each minute, or each tenth of the run if that
    takes at least five seconds.
    """

    def __init__(self) -> None:
        self._bar = None
        if sys.stderr.isatty():
            layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}, {remaining} left]"
            self._bar = tqdm(
                total=1.0, bar_format=layout, smoothing=0.02, miniters=0, dynamic_ncols=True
            )
        self._first: tuple[float, float] | None = None  # Clock and fraction after the first step.
        self._shown = (monotonic(), 0.0)

    def update(self, report: Report, fraction: float) -> None:
        """Take note of a step, after which `fraction` of the run is done."""
        now = monotonic()
        status = f"step {report.step}, t = {report.time:.4g}, {report.nodes} nodes"
        if self._bar is not None:
            self._bar.set_description_str(status, refresh=False)
            self._bar.update(fraction - self._bar.n)
        elif self._first is None:  # The first step compiles kernels: it predicts nothing.
            self._first = (now, fraction)
            self._shown = self._first
            print(f"{fraction:4.0%} {status}", file=sys.stderr, flush=True)
        else:
            waited = now - self._shown[0]
            gained = fraction - self._shown[1]
            if gained > 0 and (waited >= 60 or (waited >= 5 and gained >= 0.1)):
                self._shown = (now, fraction)
                pace = (now - self._first[0]) / (fraction - self._first[1])
                left = tqdm.format_interval(pace * (1 - fraction))
                print(f"{fraction:4.0%} {status}, {left} left", file=sys.stderr, flush=True)

    def close(self) -> None:
        """Finish the bar, so that later output starts on a new line."""
        if self._bar is not None:
            self._bar.close()


class _AboveTheBar(logging.Handler):
    """Prints log messages without tearing the progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        try:
            tqdm.write(prefix + self.format(record), file=sys.stderr)
        except OSError:
            self.handleError(record)


@contextmanager
def showing_messages(*, always: bool = False) -> Iterator[None]:
    """Print the package's log above the bar, unless the program has set up logging itself."""
    if logger.hasHandlers() and not always:
        yield
        return
    handler = _AboveTheBar()
    level = logger.level
    propagate = logger.propagate
    logger.addHandler(handler)
    logger.setLevel(level or logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate

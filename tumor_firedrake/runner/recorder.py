"""Stepping a simulation while its rows, snapshots and checkpoints go to a folder."""

import logging
import math
import signal
from collections.abc import Callable, Iterable
from contextlib import closing, nullcontext
from dataclasses import replace
from time import perf_counter
from typing import TYPE_CHECKING

from ..output.checkpoints import list_checkpoints
from ..output.fields import write_final
from ..output.folder import RunFolder
from ..output.progress import ProgressBar
from ..support import checks
from ..support.data import Snapshot
from ..support.errors import SolveError
from ..support.ranks import Interrupted, deferring_signals, on_root

if TYPE_CHECKING:
    from ..simulation import Simulation

CHECKPOINT_SECONDS = 600.0

logger = logging.getLogger("tumor_firedrake")


class Schedule:
    """When a run stops and when it writes. An interval of 0 means never."""

    def __init__(
        self, steps: int | None, every: int, checkpoint_every: int, times: Iterable[float]
    ) -> None:
        self.steps = None if steps is None else checks.integer("steps", steps, at_least=0)
        self.every = checks.integer("every", every, at_least=0)
        self.checkpoint_every = checks.integer("checkpoint_every", checkpoint_every, at_least=0)
        self.times = sorted(
            checks.number("times", time, at_least=0) for time in checks.items("times", times)
        )

    def next_time(self, now: float) -> float | None:
        return next((t for t in self.times if t > now and not math.isclose(t, now)), None)


class Recorder:
    """One stretch of a run, in a folder that is started or rewound. All methods are collective."""

    def __init__(
        self,
        simulation: "Simulation",
        folder: RunFolder,
        schedule: Schedule,
        how_to_resume: str,
        callback: Callable[["Simulation"], object] | None = None,
    ) -> None:
        self._callback = callback
        self._warnings_written: int | None = None
        self.simulation = simulation
        self.folder = folder
        self.schedule = schedule
        self.how_to_resume = how_to_resume
        self._comm = simulation.comm
        self._first_step, self._first_time = simulation.steps, simulation.time
        self._last_step = simulation.steps + (
            math.inf if schedule.steps is None else schedule.steps
        )
        self._last_snapshot, self._last_checkpoint = on_root(
            self._comm,
            lambda: (
                max((entry.step for entry in folder.snapshots), default=None),
                max(list_checkpoints(folder.path), default=None),
            ),
        )
        self._row_clock = self._checkpoint_clock = perf_counter()

    def run(
        self,
        *,
        new: bool,
        plot: bool,
        export: Callable[[Snapshot], object] | None,
        last_use: bool = False,
    ) -> None:
        """Take the steps and write the result; `export` gets the last snapshot on rank 0.

        After the simulation's `last_use` the pictures can have its memory.
        """
        try:
            self._write_warnings()
            self._take_steps(new)
            snapshot = self._snapshot()
            on_root(self._comm, lambda: write_final(self.folder.path, snapshot))
            if export is not None:
                on_root(self._comm, lambda: export(snapshot))
        except SolveError as error:
            self._save_after_failure(error, plot)
            raise
        except OSError as error:
            if self._last_checkpoint is not None:
                error.add_note(self._way_on())
            raise
        if last_use:
            self.simulation._release()
        if plot:
            on_root(self._comm, self._plot)
        if self._comm.rank == 0:
            verb = "finished" if self.simulation.finished else "stopped"
            logger.info("%s at %s; the results are in %s", verb, self._place(), self.folder.path)

    def _take_steps(self, new: bool) -> None:
        simulation, root = self.simulation, self._comm.rank == 0
        with (
            deferring_signals() as received,
            closing(ProgressBar()) if root else nullcontext() as progress,
        ):
            if new:
                self._snapshot()
                self._row(simulation.report.seconds)
                if self.schedule.checkpoint_every:
                    self._checkpoint()
                self._row_clock = perf_counter()
            while not simulation.finished and simulation.steps < self._last_step:
                self._pause_if_asked(received)
                try:
                    self._step()
                except Exception as error:
                    if not received or isinstance(error, SolveError):
                        raise
                    # Ctrl-C also reaches a compiler that the step is waiting for.
                    raise self._interruption(received[0]) from error
                if progress is not None:
                    progress.update(simulation.report, self._fraction_of_stretch())
            if self.schedule.checkpoint_every or not simulation.finished:
                self._checkpoint()

    def _step(self) -> None:
        simulation, schedule = self.simulation, self.schedule
        until = schedule.next_time(simulation.time)
        simulation.step(until)
        if self._callback is not None:
            self._callback(simulation)
            simulation.run(steps=0)  # takes up what it wrote, so that the row shows it
        if schedule.next_time(simulation.time) != until or self._is_due(schedule.every):
            self._snapshot()
        self._row()
        self._write_warnings()
        if self._is_due(schedule.checkpoint_every):
            self._checkpoint()

    def _write_warnings(self) -> None:
        warnings = self.simulation.warnings
        if len(warnings) != self._warnings_written:
            on_root(self._comm, lambda: self.folder.warn(warnings))
            self._warnings_written = len(warnings)

    def _is_due(self, interval: int) -> bool:
        return interval > 0 and self.simulation.steps % interval == 0

    def _pause_if_asked(self, received: list[int]) -> None:
        """Checkpoint if any rank's clock calls for it, and then stop if any rank got a signal."""
        overdue = perf_counter() - self._checkpoint_clock > CHECKPOINT_SECONDS
        numbers, clocks = zip(
            *self._comm.allgather((max(received, default=0), overdue)), strict=True
        )
        if any(numbers) or (any(clocks) and self.schedule.checkpoint_every):
            self._checkpoint()
        if any(numbers):
            raise self._interruption(max(numbers))

    def _interruption(self, number: int) -> Interrupted:
        name = signal.Signals(number).name
        interruption = Interrupted(f"stopped by {name} at {self._place()}", number)
        if self._last_checkpoint is not None:
            interruption.add_note(self._way_on())
        return interruption

    def _fraction_of_stretch(self) -> float:
        simulation = self.simulation
        by_steps = (simulation.steps - self._first_step) / (self._last_step - self._first_step)
        by_time = (simulation.time - self._first_time) / (
            simulation.stepping.end - self._first_time
        )
        return min(1.0, max(by_steps, by_time))

    def _row(self, earlier_seconds: float = 0.0) -> None:
        """Write the step's row, with all the wall time since the row before."""
        now = perf_counter()
        seconds = round(earlier_seconds + now - self._row_clock, 6)
        report = replace(self.simulation.report, seconds=seconds)
        self._row_clock = now
        on_root(self._comm, lambda: self.folder.add_row(report))

    def _snapshot(self) -> Snapshot:
        snapshot = self.simulation.snapshot()
        if self._last_snapshot != snapshot.step:
            on_root(self._comm, lambda: self.folder.add_snapshot(snapshot))
            self._last_snapshot = snapshot.step
        return snapshot

    def _checkpoint(self) -> None:
        if self._last_checkpoint != self.simulation.steps:
            state = self.simulation.state()
            on_root(self._comm, lambda: self.folder.add_checkpoint(state))
            self._last_checkpoint = state.step
        self._checkpoint_clock = perf_counter()

    def _save_after_failure(self, error: SolveError, plot: bool) -> None:
        try:
            self._checkpoint()
            self._snapshot()
            if plot:
                on_root(self._comm, self._plot)
        except OSError as second:
            error.add_note(f"Saving the last good step failed too: {second}")
        if self._last_checkpoint is not None:
            error.add_note(self._way_on())

    def _plot(self) -> None:
        from ..plotting.pictures import plot_summary  # Only rank 0 pays for matplotlib.

        plot_summary(self.folder.path)

    def _place(self) -> str:
        return f"step {self.simulation.steps}, t = {self.simulation.time:g}"

    def _way_on(self) -> str:
        return f"To go on from the checkpoint of step {self._last_checkpoint}: {self.how_to_resume}"

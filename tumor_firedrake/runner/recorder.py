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

CHECKPOINT_SECONDS = 600.0  # of wall time, after which a checkpoint is due whatever the step

logger = logging.getLogger("tumor_firedrake")


class OutputSchedule:
    """When a run stops and when it writes. An interval of 0 means never.

    Attributes:
        steps: how many to take at most; None for all.
        every: the steps between snapshots.
        checkpoint_every: the steps between checkpoints.
        times: further times of snapshots, which the steps land on.
    """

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
        """The first of `times` after `now`, or None."""
        return next((t for t in self.times if t > now and not math.isclose(t, now)), None)


class Recorder:
    """Steps a simulation and writes its folder, from a start or a resumption to the next stop.

    A signal or a failed solve leaves a checkpoint, from which the run can go on. All methods are
    collective.

    Args:
        folder: one that is started, or rewound to the simulation's step.
        how_to_resume: the command or code that goes on from a checkpoint, for messages.
        callback: gets the simulation after each step, before that step is written.
    """

    def __init__(
        self,
        simulation: "Simulation",
        folder: RunFolder,
        schedule: OutputSchedule,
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
        self._first_step = simulation.steps
        self._first_time = simulation.time
        self._last_step = math.inf if schedule.steps is None else simulation.steps + schedule.steps
        self._last_snapshot = on_root(
            self._comm, lambda: max((entry.step for entry in folder.snapshots), default=None)
        )
        self._last_checkpoint = on_root(
            self._comm, lambda: max(list_checkpoints(folder.path), default=None)
        )
        self._row_clock = perf_counter()
        self._checkpoint_clock = self._row_clock

    def run(
        self,
        *,
        new: bool,
        plot: bool,
        export: Callable[[Snapshot], object] | None,
        last_use: bool = False,
    ) -> None:
        """Take the steps and write the result.

        Args:
            new: whether the present step is still to be written, as it is unless the run resumes.
            plot: whether to draw summary.png.
            export: gets the last snapshot, on rank 0.
            last_use: whether the simulation may be released, so the pictures can have its memory.
        """
        try:
            self._write_warnings()
            self._take_steps(new)
            snapshot = self._write_snapshot()
            on_root(self._comm, lambda: write_final(self.folder.path, snapshot))
            if export is not None:
                on_root(self._comm, lambda: export(snapshot))
        except SolveError as error:
            self._save_after_failure(error, plot)
            raise
        except OSError as error:
            if self._last_checkpoint is not None:
                error.add_note(self._resume_hint())
            raise
        if last_use:
            self.simulation._release()
        if plot:
            on_root(self._comm, self._plot)
        if self._comm.rank == 0:
            verb = "finished" if self.simulation.finished else "stopped"
            logger.info("%s at %s; the results are in %s", verb, self._position(), self.folder.path)

    def _take_steps(self, new: bool) -> None:
        """The loop over the steps. A signal waits until the present step is finished."""
        simulation = self.simulation
        is_root = self._comm.rank == 0
        with (
            deferring_signals() as received,
            closing(ProgressBar()) if is_root else nullcontext() as progress,
        ):
            if new:
                self._write_snapshot()
                self._write_row(simulation.report.seconds)
                if self.schedule.checkpoint_every:
                    self._write_checkpoint()
                self._row_clock = perf_counter()
            while not simulation.finished and simulation.steps < self._last_step:
                self._check_clock_and_signals(received)
                try:
                    self._step()
                except Exception as error:
                    if not received or isinstance(error, SolveError):
                        raise
                    # Ctrl-C also reaches a compiler that the step is waiting for.
                    raise self._interruption(received[0]) from error
                if progress is not None:
                    progress.update(simulation.report, self._fraction_done())
            if self.schedule.checkpoint_every or not simulation.finished:
                self._write_checkpoint()

    def _step(self) -> None:
        """Take one step, and write all that is due after it."""
        simulation = self.simulation
        schedule = self.schedule
        until = schedule.next_time(simulation.time)
        simulation.step(until)
        if self._callback is not None:
            self._callback(simulation)
            simulation.run(steps=0)  # takes up what it wrote, so that the row shows it
        if schedule.next_time(simulation.time) != until or self._is_due(schedule.every):
            self._write_snapshot()
        self._write_row()
        self._write_warnings()
        if self._is_due(schedule.checkpoint_every):
            self._write_checkpoint()

    def _write_warnings(self) -> None:
        """Bring run.json up to date, if the simulation has a new warning."""
        warnings = self.simulation.warnings
        if len(warnings) != self._warnings_written:
            on_root(self._comm, lambda: self.folder.warn(warnings))
            self._warnings_written = len(warnings)

    def _is_due(self, interval: int) -> bool:
        return interval > 0 and self.simulation.steps % interval == 0

    def _check_clock_and_signals(self, received: list[int]) -> None:
        """Checkpoint if any rank's clock calls for it, and then stop if any rank got a signal."""
        overdue = perf_counter() - self._checkpoint_clock > CHECKPOINT_SECONDS
        of_ranks = self._comm.allgather((max(received, default=0), overdue))
        numbers, clocks = zip(*of_ranks, strict=True)
        if any(numbers) or (any(clocks) and self.schedule.checkpoint_every):
            self._write_checkpoint()
        if any(numbers):
            raise self._interruption(max(numbers))

    def _interruption(self, number: int) -> Interrupted:
        name = signal.Signals(number).name
        interruption = Interrupted(f"stopped by {name} at {self._position()}", number)
        if self._last_checkpoint is not None:
            interruption.add_note(self._resume_hint())
        return interruption

    def _fraction_done(self) -> float:
        """For the progress bar: by the steps or by the time, whichever will end the run first."""
        simulation = self.simulation
        by_steps = (simulation.steps - self._first_step) / (self._last_step - self._first_step)
        duration = simulation.stepping.end - self._first_time
        by_time = (simulation.time - self._first_time) / duration
        return min(1.0, max(by_steps, by_time))

    def _write_row(self, earlier_seconds: float = 0.0) -> None:
        """Write the step's row, with all the wall time since the row before."""
        now = perf_counter()
        seconds = round(earlier_seconds + now - self._row_clock, 6)
        report = replace(self.simulation.report, seconds=seconds)
        self._row_clock = now
        on_root(self._comm, lambda: self.folder.add_row(report))

    def _write_snapshot(self) -> Snapshot:
        """The present snapshot, which is written unless the folder has it."""
        snapshot = self.simulation.snapshot()
        if self._last_snapshot != snapshot.step:
            on_root(self._comm, lambda: self.folder.add_snapshot(snapshot))
            self._last_snapshot = snapshot.step
        return snapshot

    def _write_checkpoint(self) -> None:
        if self._last_checkpoint != self.simulation.steps:
            state = self.simulation.state()
            on_root(self._comm, lambda: self.folder.add_checkpoint(state))
            self._last_checkpoint = state.step
        self._checkpoint_clock = perf_counter()

    def _save_after_failure(self, error: SolveError, plot: bool) -> None:
        """Save the last good step, and add to the error how to go on from it."""
        try:
            self._write_checkpoint()
            self._write_snapshot()
            if plot:
                on_root(self._comm, self._plot)
        except OSError as second:
            error.add_note(f"Saving the last good step failed too: {second}")
        if self._last_checkpoint is not None:
            error.add_note(self._resume_hint())

    def _plot(self) -> None:
        from ..plotting.pictures import plot_summary  # Only rank 0 pays for matplotlib.

        plot_summary(self.folder.path)

    def _position(self) -> str:
        return f"step {self.simulation.steps}, t = {self.simulation.time:g}"

    def _resume_hint(self) -> str:
        return f"To go on from the checkpoint of step {self._last_checkpoint}: {self.how_to_resume}"

"""Stepping a simulation while its rows, snapshots and checkpoints go to a folder."""

import logging
import math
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
from ..support.ranks import Interrupted, on_root
from .stopping import Stopping, interruption

if TYPE_CHECKING:
    from ..simulation import Simulation

CHECKPOINT_SECONDS = 600.0  # of wall time, after which a checkpoint is due whatever the step
_SHORT_REMESH = 0.25  # seconds, after which a signal no longer waits for a remesh

logger = logging.getLogger("tumor_firedrake")


class _RemeshLeft(BaseException):
    """Leaves a remesh after a signal. The simulation is then as its last step left it."""


class OutputSchedule:
    """When a run stops and when it writes. An interval of 0 means never.

    Attributes:
        steps: how many to take at most; None for all.
        every: the steps between snapshots.
        checkpoint_every: the steps between checkpoints.
        times: further times of snapshots, which the steps land on.
        gather: whether rank 0 collects the last mesh, for final.npz, an export and the pictures.
    """

    def __init__(
        self,
        steps: int | None,
        every: int,
        checkpoint_every: int,
        times: Iterable[float],
        gather: bool,
    ) -> None:
        self.gather = checks.flag("gather", gather)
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

    A signal, the limit on the wall time or a failed solve leaves a checkpoint, from which the run
    can go on. All methods are collective.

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
        stopping: Stopping,
        how_to_resume: str,
        callback: Callable[["Simulation"], object] | None = None,
    ) -> None:
        self._callback = callback
        self._stopping = stopping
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
        self._step_clock = self._row_clock
        self._checkpoint_seconds = 0.0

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
            last_use: whether the simulation may be released, to make room for the whole mesh.
        """
        gather = self.schedule.gather
        try:
            self._write_warnings()
            if not self._take_steps(new):
                self._stop_in_time()
                return
            self._write_snapshot()
            if last_use:
                self.simulation._release()
            if gather:
                self._write_whole(export)
        except SolveError as error:
            self._save_after_failure(error, plot)
            raise
        except OSError as error:
            if self._last_checkpoint is not None:
                error.add_note(self._resume_hint())
            raise
        if plot and gather and not self._stopping.signal():
            on_root(self._comm, self._plot)
        if self._comm.rank == 0:
            verb = "finished" if self.simulation.finished else "stopped"
            logger.info("%s at %s; the results are in %s", verb, self._position(), self.folder.path)
        self._stopping.raise_if_signalled("after the last step")

    def _take_steps(self, new: bool) -> bool:
        """The loop over the steps. Returns whether the wall time has sufficed for all of them."""
        simulation = self.simulation
        if new:
            self._write_snapshot()
            self._write_row(simulation.report.seconds)
            if self.schedule.checkpoint_every:
                self._write_checkpoint()
            self._row_clock = perf_counter()

        # A remesh may come before any has been timed. It repeats the set-up and the first step.
        longest = self._stopping.elapsed()
        with closing(ProgressBar()) if self._comm.rank == 0 else nullcontext() as progress:
            while not simulation.finished and simulation.steps < self._last_step:
                self._check_clock_and_signals()
                is_first = simulation.steps == self._first_step
                if not (
                    is_first or self._stopping.leaves_time_for(longest + self._checkpoint_seconds)
                ):
                    return False
                self._step_clock = perf_counter()
                self._interruptible_step()
                seconds = perf_counter() - self._step_clock
                longest = longest + seconds if is_first else max(longest, seconds)
                if progress is not None:
                    progress.update(simulation.report, self._fraction_done())
        if self.schedule.checkpoint_every or not simulation.finished:
            self._write_checkpoint()
        return True

    def _interruptible_step(self) -> None:
        """A signal waits until the step is finished, but not for a long remesh at its start."""
        try:
            with self.simulation._checking_in_remesh(self._leave_long_remesh):
                self._step()
        except _RemeshLeft:
            self._check_clock_and_signals()
        except Exception as error:
            received = self._stopping.received
            if not received or isinstance(error, SolveError):
                raise
            # Ctrl-C also reaches a compiler that the step is waiting for.
            raise self._interruption(received[0]) from error

    def _leave_long_remesh(self) -> None:
        is_long = max(self._comm.allgather(perf_counter() - self._step_clock)) > _SHORT_REMESH
        if is_long and self._stopping.signal():
            raise _RemeshLeft

    def _stop_in_time(self) -> None:
        self._write_checkpoint()
        on_root(self._comm, lambda: self.folder.note_stop("wall-time"))
        if self._comm.rank == 0:
            logger.info(
                "stopped at %s, within the wall time. %s", self._position(), self._resume_hint()
            )

    def _write_whole(self, export: Callable[[Snapshot], object] | None) -> None:
        """Write what needs the whole mesh on rank 0."""
        snapshot = self.simulation._root_snapshot()

        def write() -> None:
            assert snapshot is not None
            write_final(self.folder.path, snapshot)
            if export is not None:
                export(snapshot)

        on_root(self._comm, write)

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

    def _check_clock_and_signals(self) -> None:
        """Checkpoint if any rank's clock calls for it, and then stop if any rank got a signal."""
        overdue = any(
            self._comm.allgather(perf_counter() - self._checkpoint_clock > CHECKPOINT_SECONDS)
        )
        number = self._stopping.signal()
        if number or (overdue and self.schedule.checkpoint_every):
            self._write_checkpoint()
        if number:
            on_root(self._comm, lambda: self.folder.note_stop("signal"))
            raise self._interruption(number)

    def _interruption(self, number: int) -> Interrupted:
        error = interruption(number, f"at {self._position()}")
        if self._last_checkpoint is not None:
            error.add_note(self._resume_hint())
        return error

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

    def _write_snapshot(self) -> None:
        """Write the present snapshot, unless the folder has it."""
        simulation = self.simulation
        if self._last_snapshot != simulation.steps:
            piece = simulation.snapshot() if self._comm.size == 1 else simulation._own_snapshot()
            self.folder.add_snapshot(piece, self._comm)
            self._last_snapshot = simulation.steps

    def _write_checkpoint(self) -> None:
        if self._last_checkpoint != self.simulation.steps:
            started = perf_counter()
            self.folder.add_checkpoint(self.simulation._state_rows(), self._comm)
            self._last_checkpoint = self.simulation.steps
            self._checkpoint_seconds = perf_counter() - started
        self._checkpoint_clock = perf_counter()

    def _save_after_failure(self, error: SolveError, plot: bool) -> None:
        """Save the last good step, and add to the error how to go on from it."""
        try:
            self._write_checkpoint()
            self._write_snapshot()
            if plot and self.schedule.gather:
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

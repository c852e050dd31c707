"""Running a case or a simulation into a folder, and taking it up again. All is collective."""

import logging
import shlex
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..case import Case
from ..case.output import default_every
from ..case.saved import load_saved_case
from ..maps import Map
from ..models import GLSS, HKNZ
from ..output.anatomy import write_anatomy
from ..output.checkpoints import newest_state
from ..output.folder import RunFolder
from ..output.progress import showing_messages
from ..parameters import Box, TimeStepping
from ..simulation import Simulation
from ..support import checks
from ..support.data import Snapshot, State
from ..support.errors import InputError
from ..support.ranks import on_root
from ..units import Units
from .recorder import OutputSchedule, Recorder
from .stopping import Stopping, stopping

logger = logging.getLogger("tumor_firedrake")


def arguments_of(case: Case) -> dict[str, Any]:
    """The arguments of `Simulation` that a case gives, by name, for a caller to change or use."""
    model_class = GLSS if case.model == "glss" else HKNZ
    model = model_class(**vars(case.parameters), treatments=case.treatments)
    names = ["domain", "initial", "time", "nutrient", "refinement", "supply", "preset"]
    names += ["solver_parameters", "nutrient_parameters", "limits"]
    return {"model": model} | {name: getattr(case, name) for name in names}


def build(
    case: Case, *, state: State | None = None, comm: MPI.Comm | None = None, recover: bool = True
) -> Simulation:
    """The simulation that a case describes, at its start or in the given state."""
    warnings = case.warnings()
    if (comm or MPI.COMM_WORLD).rank == 0:
        for line in case.describe():
            logger.info(line)
        for warning in warnings:
            logger.warning(warning)
    simulation = Simulation(**arguments_of(case), comm=comm, state=state, recover=recover)
    simulation.warnings[:0] = warnings
    return simulation


def record(
    simulation: Simulation,
    out: str | Path,
    *,
    steps: int | None = None,
    every: int | None = None,
    checkpoint_every: int = 200,
    times: Iterable[float] = (),
    overwrite: bool = False,
    resume: bool = False,
    plot: bool = True,
    callback: Callable[[Simulation], object] | None = None,
    units: Units | None = None,
    anatomy: Map | None = None,
    wall_time: float | None = None,
    gather: bool = True,
) -> None:
    """Run a simulation to its end, or for `steps` steps, and write the folder `out`.

    Snapshots are taken at the first and last step, at each of `times`, and `every` so many steps
    (by default about 50 in all). With `resume` the files in `out` are continued: the simulation
    must be the one that wrote them, or be made with `state=load_state(out)`.

    `callback` gets the simulation after each step, on all ranks, before anything of that step is
    written. It may read the fields or change them. `units` go on the pictures and into run.json,
    and with `anatomy` the outlines are drawn over that image too.

    With `wall_time`, the run stops with a checkpoint within so many seconds. Without `gather`, no
    rank ever holds the whole mesh, and there is no final.npz and no picture.
    """
    checks.instance("units", units or Units(), Units)
    if anatomy is not None:
        checks.instance("anatomy", anatomy, Map)
        if anatomy.dimension != simulation.mesh.geometric_dimension or anatomy.value_shape:
            raise InputError("anatomy must be a map of numbers, in as many dimensions as the mesh")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of the simulation, not {callback!r}")
    if resume and overwrite:
        raise InputError("resume and overwrite exclude each other")
    if every is None:
        every = _usual_interval(simulation.stepping, steps)
    schedule = OutputSchedule(steps, every, checkpoint_every, times, gather)
    comm = simulation.comm
    with (
        stopping(comm, wall_time) as stop,
        showing_messages(),
        closing(RunFolder(Path(out))) as folder,
    ):
        if resume:
            report = simulation.report
            on_root(comm, folder.reclaim)
            on_root(comm, lambda: folder.rewind(report))
        else:
            on_root(comm, lambda: folder.claim(overwrite=overwrite))
            on_root(comm, lambda: folder.start(_symmetry(simulation.domain)))
        _annotate(simulation, folder, units or Units(), lambda: anatomy)
        how_to_resume = (
            f"make the Simulation with state=load_state({str(out)!r}) and record with resume=True"
        )
        recorder = Recorder(simulation, folder, schedule, stop, how_to_resume, callback)
        recorder.run(new=not resume, plot=plot, export=None)


def load_state(folder: str | Path, *, comm: MPI.Comm | None = None) -> State:
    """The newest intact checkpoint in a run's folder, for `Simulation(..., state=...)`.

    Of one that several ranks wrote, a rank keeps only what it needs in memory. Given a `comm`, the
    call is collective, and the ranks share the test for damage.
    """
    with showing_messages():
        return newest_state(Path(folder), comm)


def run_case(
    case: Case,
    out: str | Path,
    *,
    steps: int | None = None,
    overwrite: bool = False,
    plot: bool = True,
    comm: MPI.Comm | None = None,
    wall_time: float | None = None,
) -> None:
    """Run a case and write the folder `out`, as `tumor-firedrake run` does."""
    comm = MPI.COMM_WORLD if comm is None else comm
    schedule = _schedule(case, steps)
    with (
        stopping(comm, wall_time) as stop,
        showing_messages(),
        closing(RunFolder(Path(out))) as folder,
    ):
        on_root(comm, lambda: folder.claim(overwrite=overwrite))
        simulation = build(case, comm=comm)
        if on_root(comm, folder.has_result):
            stop.raise_if_signalled("during the set-up; the earlier result is as it was")
        # Saving comes first, since the case or its mask may be a file of the earlier run.
        on_root(comm, lambda: case.save(folder.path))
        on_root(comm, lambda: folder.start(_symmetry(case.domain), keep_case=True))
        _record_case(case, simulation, folder, schedule, stop, new=True, plot=plot)


def resume(
    folder: str | Path,
    overrides: Sequence[str] = (),
    *,
    steps: int | None = None,
    plot: bool = True,
    allow_python: bool = False,
    comm: MPI.Comm | None = None,
    wall_time: float | None = None,
) -> None:
    """Go on from a folder's newest checkpoint, as `tumor-firedrake resume` does."""
    comm = MPI.COMM_WORLD if comm is None else comm
    with (
        stopping(comm, wall_time) as stop,
        showing_messages(),
        closing(RunFolder(Path(folder))) as run,
    ):
        on_root(comm, run.reclaim)
        case = load_saved_case(run.path, overrides, allow_python=allow_python)
        schedule = _schedule(case, steps)
        state = load_state(run.path, comm=comm)
        if case.time.end < state.time * (1 - 1e-9):
            raise InputError(
                f"time.end is {case.time.end:g}, but the run has already reached {state.time:g}"
            )
        simulation = build(case, state=state, comm=comm)
        del state  # The simulation has its own copy, and the run may need the memory.
        stop.raise_if_signalled("during the set-up; the folder is as it was")
        report = simulation.report
        on_root(comm, lambda: run.rewind(report))
        on_root(comm, lambda: case.save(run.path))
        if comm.rank == 0:
            if simulation.finished:
                logger.info("the run is at its end time; to extend it, add --set time.end=...")
            else:
                logger.info("resuming from step %d, t = %g", report.step, report.time)
        _record_case(case, simulation, run, schedule, stop, new=False, plot=plot)


def _record_case(
    case: Case,
    simulation: Simulation,
    folder: RunFolder,
    schedule: OutputSchedule,
    stop: Stopping,
    *,
    new: bool,
    plot: bool,
) -> None:
    """Record a case's simulation, and export its last snapshot as a mask if the case has one."""
    how_to_resume = f"tumor-firedrake resume {shlex.quote(str(folder.path))}"
    _annotate(simulation, folder, case.units, case.background if new else lambda: None)

    def export(snapshot: Snapshot) -> None:
        case.export_mask(snapshot, folder.path)
        for warning in case.result_warnings(snapshot):
            logger.warning(warning)
            folder.warn([warning])

    recorder = Recorder(simulation, folder, schedule, stop, how_to_resume)
    recorder.run(new=new, plot=plot, export=export, last_use=True)


def _annotate(
    simulation: Simulation, folder: RunFolder, units: Units, anatomy: Callable[[], Map | None]
) -> None:
    """Write what the pictures need beside the fields: units, treatments, and any anatomy.

    `anatomy` is called only on rank 0, since it may have to read an image.
    """
    dimension = simulation.mesh.geometric_dimension

    def write() -> None:
        folder.annotate(units, dimension, simulation.model.treatments)
        image = anatomy()
        if image:
            write_anatomy(folder.path, image)

    on_root(simulation.comm, write)


def _schedule(case: Case, steps: int | None) -> OutputSchedule:
    """The case's output. If it has the default interval, that is fitted to `steps`."""
    every = case.output.every
    if every == default_every(case.time):
        every = _usual_interval(case.time, steps)
    output = case.output
    return OutputSchedule(steps, every, output.checkpoint_every, output.times, output.gather)


def _usual_interval(time: TimeStepping, steps: int | None) -> int:
    """Steps between snapshots, such that a run that is stopped early still has a few."""
    if steps is None:
        return default_every(time)
    return min(default_every(time), max(10, checks.integer("steps", steps, at_least=0) // 6))


def _symmetry(domain: object) -> Sequence[str]:
    """The axes in which a domain is mirrored."""
    return domain.symmetry if isinstance(domain, Box) else ()

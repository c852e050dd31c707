"""A run's error, measured by repeating it finer in space and time."""

import json
import logging
import shutil
from collections.abc import Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyadjoint
from mpi4py import MPI

from .accuracy import Setting, finer, interface_size
from .accuracy.choice import Choice
from .accuracy.outlines import scaled_distance, separation
from .case import Case
from .case.limits import check_mesh
from .case.saved import load_saved_case
from .files.reading import check_size
from .files.writing import atomic
from .meshing.domain import with_extra_levels
from .output import fields, history
from .output.checkpoints import list_checkpoints, newest_state
from .output.folder import CASE, VERIFICATION, RunFolder
from .output.progress import ProgressBar, showing_messages
from .parameters import Box, MeshLimits, Refinement, TimeStepping
from .plotting.scene import Scene
from .runner import build, run_case
from .simulation import Simulation
from .stepping.origin import Assignment
from .support.data import Array, Grid, Report, Snapshot
from .support.errors import InputError, SolveError
from .support.ranks import on_root

logger = logging.getLogger("tumor_firedrake")

# With half the mesh size, the repeat keeps up to a quarter of the run's own error.
_RICHARDSON = 4 / 3
_REPEAT = "repeat"  # the folder, within a run's, of a repeat that may take its place


@dataclass(frozen=True)
class _End:
    """A run's last snapshot and row, and what it was run with."""

    snapshot: Snapshot
    report: Report
    domain: Box | Grid
    refinement: Refinement | None
    time: TimeStepping
    tolerance_factor: float = 1.0


def verify(
    folder: Simulation | str | Path,
    overrides: Sequence[str] = (),
    *,
    allow_python: bool = False,
    comm: MPI.Comm | None = None,
) -> dict[str, Any]:
    """Measure a run's error by repeating it with half the cells' size and shorter steps.

    Returns what `verify.json` holds; `outline_error` is in the domain's units. It is collective.

    Args:
        folder: a `Simulation` of any model, which is repeated up to its present time and is left
            as it is. Or the folder of a case's run, which gets `verify.json` and `verify.png`.
        overrides: for a folder, changes to the repeat's `limits` and `solver`.
    """
    if isinstance(folder, Simulation):
        if overrides:
            raise InputError("overrides are for a run's folder, not for a Simulation")
        return _verify_simulation(folder)
    if not isinstance(folder, str | Path):
        raise InputError(f"verify takes a Simulation or a run's folder, not {folder!r}")
    comm, path = MPI.COMM_WORLD if comm is None else comm, Path(folder)
    if path.is_dir() and not (path / CASE).is_file():
        raise InputError(
            f"{path} has no {CASE}; for a run that a script made, call verify(simulation) there"
        )
    for override in overrides:
        if override.partition(".")[0].strip().lower() not in ("limits", "solver"):
            raise InputError(f"{override}: only the keys of limits and solver can change here")
    case = load_saved_case(path, (), allow_python=allow_python)
    case = case.with_overrides(overrides) if overrides else case
    with showing_messages(), closing(RunFolder(path)) as run:
        on_root(comm, run.reclaim)
        end = _end_of_folder(path, case, comm)
        repeat = _finer_case(case, end)
        again = _finish(build(repeat, comm=comm), repeat.domain)
        return on_root(comm, lambda: _write(path, end, again))


def run_to_outline_error(
    case: Case,
    out: Path,
    wanted: float,
    *,
    overwrite: bool = False,
    plot: bool = True,
    comm: MPI.Comm | None = None,
) -> dict[str, Any]:
    """Run a case finer and finer, until a repeat shows that the outline's error is small enough.

    Each repeat that shows more takes the run's place. If `limits` allow no further one, the finest
    run is kept and SolveError is raised. It is collective.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    run_case(case, out, overwrite=overwrite, plot=plot, comm=comm)
    coarser = None
    with showing_messages(), closing(RunFolder(out)) as run:
        on_root(comm, run.reclaim)
        while True:
            # The folder has its own copies of the input files.
            case = load_saved_case(out, (), allow_python=case.allow_python)
            end = _end_of_folder(out, case, comm)
            try:
                repeat = _finer_case(case, end)
            except InputError as error:
                raise _stop_short(run, end, coarser, wanted, error, plot, comm) from None
            run_case(repeat, out / _REPEAT, overwrite=True, plot=plot, comm=comm)
            again = _end_of_folder(out / _REPEAT, repeat, comm)
            result = on_root(comm, partial(_write, out, end, again))
            if result["outline_error"] <= wanted:
                on_root(comm, lambda: shutil.rmtree(out / _REPEAT))
                return result
            on_root(comm, lambda: run.replace_by(out / _REPEAT))
            coarser = end


def pieces(snapshot: Snapshot) -> Array:
    """The outline as segments or triangles."""
    scene = Scene(replace(snapshot, u=scaled_distance(snapshot.u)))
    return scene.section().interface() if scene.dimension == 2 else scene.isosurface()[0]


@pyadjoint.no_annotations
def _verify_simulation(simulation: Simulation) -> dict[str, Any]:
    snapshot = simulation.snapshot()
    if not simulation.steps:
        raise InputError("the simulation has taken no step, so there is nothing to verify")
    origin = simulation._origin
    origin.check()
    setting = simulation._setting
    end = _End(
        snapshot, simulation.report, setting.domain, simulation.refinement, simulation.stepping
    )
    end = _as_refined(end, simulation.state().arrays)
    domain, refinement, time = _finer(setting, end, origin.arguments["limits"])
    repeat = Simulation(
        **origin.arguments,
        domain=simulation.domain if domain is setting.domain else domain,
        refinement=refinement,
        time=time,
    )
    with showing_messages():
        again = _finish(repeat, domain, origin.assignments)
    return on_root(simulation.comm, lambda: _compare(end, again))


def _as_refined(end: _End, state: Mapping[str, Array]) -> _End:
    """With the levels and the tolerance that the run has come to, by the arrays of its state."""
    extra = int(state.get("extra_levels", 0))
    refinement = end.refinement and with_extra_levels(end.refinement, extra)
    factor = float(state.get("tolerance_factor", 1.0))
    return replace(end, refinement=refinement, tolerance_factor=factor)


def _end_of_folder(folder: Path, case: Case, comm: MPI.Comm) -> _End:
    """From the last snapshot that has a row in the history."""

    def read() -> _End:
        rows = {row.step: row for row in history.read_history(folder / history.NAME)}
        entries = [one for one in fields.read_index(folder) if one.step and one.step in rows]
        if not entries:
            raise InputError(f"{folder} has no snapshot after a step, so nothing to verify")
        snapshot = fields.read_snapshot(folder, entries[-1])
        end = _End(snapshot, rows[entries[-1].step], case.domain, case.refinement, case.time)
        return _as_refined(end, newest_state(folder).arrays if list_checkpoints(folder) else {})

    return on_root(comm, read)


def _finer(setting: Setting, end: _End, limits: MeshLimits) -> Choice:
    domain, refinement, time = finer(setting, end.refinement, end.time, end.tolerance_factor)
    try:
        check_mesh(domain, refinement, setting.initial, setting.epsilon, limits)
        # The first mesh may be far smaller than the last. A band doubles across each direction
        # along the interface at least.
        check_size(end.report.nodes * 2 ** (domain.dimension - 1), limits.nodes, "nodes")
    except InputError as error:
        raise InputError(f"the finer run is too large: {error}") from None
    return domain, refinement, replace(time, end=end.snapshot.time)


def _finer_case(case: Case, end: _End) -> Case:
    setting = Setting(case.parameters, case.domain, case.initial)
    domain, refinement, time = _finer(setting, end, case.limits)
    return replace(case, domain=domain, refinement=refinement, time=time)


def _finish(repeat: Simulation, domain: Box | Grid, assignments: Sequence[Assignment] = ()) -> _End:
    """Run a repeat to its end, with the changes that the user made to the first run's fields."""
    root = repeat.comm.rank == 0
    if root:
        size = interface_size(domain, repeat.refinement) / float(repeat.model.epsilon)
        logger.info("repeating the run to t = %g with cells of %.2g ε", repeat.stepping.end, size)
    with closing(ProgressBar()) if root else nullcontext() as progress:
        for until, where, values in [*assignments, Assignment(repeat.stepping.end, None, {})]:
            while reports := repeat.run(until=until, steps=1):
                if progress is not None:
                    progress.update(reports[0], repeat.time / repeat.stepping.end)
            if values:
                repeat.assign(where=where, **values)
    end = _End(repeat.snapshot(), repeat.report, domain, repeat.refinement, repeat.stepping)
    repeat._release()
    return end


def _compare(end: _End, again: _End) -> dict[str, Any]:
    distance, place = separation(pieces(end.snapshot), pieces(again.snapshot))
    change = end.report.tumor_volume - again.report.tumor_volume
    refinement = again.refinement and asdict(replace(again.refinement, mark=None))
    return {
        "outline_error": _RICHARDSON * distance,
        "volume_error": _RICHARDSON * abs(change) / max(abs(again.report.tumor_volume), 1e-300),
        "time": end.snapshot.time,
        "worst_at": None if place is None else place.tolist(),
        "repeat": {
            "mesh_size": interface_size(again.domain, again.refinement),
            "scheme": again.time.scheme,
            "tolerance": again.time.tolerance,
            "refinement": refinement,
            "steps": again.report.step,
            "nodes": again.report.nodes,
        },
    }


def _write(folder: Path, end: _End, again: _End) -> dict[str, Any]:
    from .plotting.comparison import plot_outlines  # Only rank 0 pays for matplotlib.

    result = _compare(end, again)
    numbers, picture = (folder / name for name in VERIFICATION)
    with atomic(numbers) as draft:
        draft.write_text(json.dumps(result, indent=2) + "\n")
    place = result["worst_at"] and np.array(result["worst_at"])
    plot_outlines(picture, (end.snapshot, again.snapshot), result["outline_error"], place)
    logger.info(
        "at t = %g the outline is off by about %.2g and the volume by %.2g%%; see %s",
        *(result["time"], result["outline_error"], 100 * result["volume_error"], picture),
    )
    return result


def _stop_short(
    run: RunFolder,
    end: _End,
    coarser: _End | None,
    wanted: float,
    reason: InputError,
    plot: bool,
    comm: MPI.Comm,
) -> SolveError:
    """Note in the folder that its run is not shown to meet the error, and why."""

    def note() -> str:
        text = f"The outline's error is not shown to be below {wanted:g}, since {reason}."
        if coarser is not None:
            error = _compare(coarser, end)["outline_error"]
            text += f" The run before this one, with cells twice as large, was off by {error:.2g}."
        run.warn([text])
        if plot:
            from .plotting.pictures import plot_summary

            plot_summary(run.path)
        return text

    return SolveError(f"{on_root(comm, note)} The finest run is kept in {run.path}.")

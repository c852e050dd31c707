"""A run's error, estimated by repeating it finer in space and time."""

import json
import logging
from collections.abc import Sequence
from contextlib import closing, nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from statistics import fmean
from typing import Any

from mpi4py import MPI

from .accuracy import Run, finer, interface_size
from .accuracy.outlines import depth, separation
from .case import Case
from .case.reader import check_mesh
from .case.saved import load_saved_case
from .meshing.refine import refine
from .output import fields, history
from .output.files import atomic
from .output.folder import CASE, VERIFICATION, RunFolder
from .output.progress import Progress, showing_messages
from .parameters import Refinement
from .plotting.geometry import Scene
from .runner import build
from .support.data import Array, Grid, Report, Snapshot
from .support.errors import InputError
from .support.ranks import on_root

logger = logging.getLogger("tumor_firedrake")

# With half the mesh size, the repeat keeps up to a quarter of the run's own error.
_RICHARDSON = 4 / 3


def verify(
    folder: str | Path,
    overrides: Sequence[str] = (),
    *,
    allow_python: bool = False,
    comm: Any = None,
) -> dict[str, Any]:
    """Repeat a run up to its last snapshot, and write and return `verify.json`. Collective.

    `overrides` may change the repeat's `limits` and `solver`.
    """
    comm, path = MPI.COMM_WORLD if comm is None else comm, Path(folder)
    if path.is_dir() and not (path / CASE).is_file():
        raise InputError(f"{path} has no {CASE}; only a run of a case can be repeated")
    for override in overrides:
        if override.partition(".")[0].strip().lower() not in ("limits", "solver"):
            raise InputError(f"{override}: only the keys of limits and solver can change here")
    case = load_saved_case(path, (), allow_python=allow_python)
    case = case.with_overrides(overrides) if overrides else case
    with showing_messages(), closing(RunFolder(path)) as run:
        on_root(comm, run.reclaim)
        last, row = on_root(comm, lambda: _last(path))
        repeat = _finer_case(case, last.time)
        again, report = _run(repeat, comm)
        return on_root(comm, lambda: _compare(path, repeat, (last, again), (row, report)))


def _last(folder: Path) -> tuple[Snapshot, Report]:
    """The last snapshot that has a row in the history, and that row."""
    rows = {row.step: row for row in history.read_history(folder / history.NAME)}
    entries = [entry for entry in fields.read_index(folder) if entry.step and entry.step in rows]
    if not entries:
        raise InputError(f"{folder} has no snapshot after a step, so there is nothing to verify")
    return fields.read_snapshot(folder, entries[-1]), rows[entries[-1].step]


def _finer_case(case: Case, end: float) -> Case:
    setting = case.parameters.summed_up(fmean), case.domain, case.initial, case.nutrient
    run = Run(*setting, replace(case.time, end=end))
    domain, refinement, time = finer(run, case.refinement, _halved)
    try:
        check_mesh(domain, refinement, case.initial, case.parameters.epsilon, case.limits)
    except InputError as error:
        raise InputError(f"the finer run is too large: {error}") from None
    return replace(case, domain=domain, refinement=refinement, time=time)


def _halved(grid: Grid) -> Grid:
    """The grid with its largest cells halved: a phase field of 0 is interface everywhere."""
    band, _ = refine(grid, Refinement(levels=1), lambda x: 0 * x.T[:1], grid.points[:0], False)
    return band.grid


def _run(case: Case, comm: Any) -> tuple[Snapshot, Report]:
    if comm.rank == 0:
        size = interface_size(case.domain, case.refinement) / case.parameters.epsilon
        logger.info("repeating the run to t = %g with cells of %.2g ε", case.time.end, size)
    simulation = build(case, comm=comm)
    with closing(Progress()) if comm.rank == 0 else nullcontext() as progress:
        while not simulation.finished:
            report = simulation.step()
            if progress is not None:
                progress.update(report, report.time / case.time.end)
    return simulation.snapshot(), simulation.report


def _compare(
    folder: Path, repeat: Case, snapshots: Sequence[Snapshot], rows: Sequence[Report]
) -> dict[str, Any]:
    from .plotting.comparison import plot_outlines  # Only rank 0 pays for matplotlib.

    distance, place = separation(*map(pieces, snapshots))
    volume, finer_volume = (row.tumor_volume for row in rows)
    change = abs(volume - finer_volume) / max(abs(finer_volume), 1e-300)
    result = {
        "outline_error": _RICHARDSON * distance,
        "volume_error": _RICHARDSON * change,
        "time": snapshots[0].time,
        "worst_at": None if place is None else place.tolist(),
        "repeat": {
            "mesh_size": interface_size(repeat.domain, repeat.refinement),
            "scheme": repeat.time.scheme,
            "tolerance": repeat.time.tolerance,
            "refinement": repeat.refinement and asdict(repeat.refinement),
            "steps": rows[1].step,
            "nodes": rows[1].nodes,
        },
    }
    numbers, picture = (folder / name for name in VERIFICATION)
    with atomic(numbers) as partial:
        partial.write_text(json.dumps(result, indent=2) + "\n")
    plot_outlines(picture, snapshots, _RICHARDSON * distance, place)
    logger.info(
        "at t = %g the outline is off by about %.2g and the volume by %.2g%%; see %s",
        *(result["time"], result["outline_error"], 100 * _RICHARDSON * change, picture),
    )
    return result


def pieces(snapshot: Snapshot) -> Array:
    """The outline as segments or triangles."""
    scene = Scene(replace(snapshot, u=depth(snapshot.u)))
    return scene.section().interface() if scene.dimension == 2 else scene.isosurface()[0]

"""Verifying the run of a case, from the folder that it wrote."""

import json
import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..accuracy.choice import Setting
from ..accuracy.outlines import separation
from ..case import Case
from ..case.saved import load_saved_case
from ..files.writing import atomic
from ..output import fields, history
from ..output.checkpoints import list_checkpoints, newest_state
from ..output.folder import CASE, VERIFICATION, RunFolder
from ..output.progress import showing_messages
from ..runner import build
from ..support.data import Snapshot
from ..support.errors import InputError
from ..support.ranks import on_root
from ..support.warning import WarningText
from .repeats import RunEnd, estimate_errors, finer_choice, pieces, run_repeat

logger = logging.getLogger("tumor_firedrake")


def verify_folder(
    path: Path, overrides: Sequence[str], allow_python: bool, comm: MPI.Comm
) -> dict[str, Any]:
    """Repeat a folder's run finer, and write its errors there. It is collective."""
    if path.is_dir() and not (path / CASE).is_file():
        raise InputError(
            f"{path} has no {CASE}; for a run that a script made, call verify(simulation) there"
        )
    for override in overrides:
        if override.partition(".")[0].strip().lower() not in ("limits", "solver"):
            raise InputError(f"{override}: only the keys of limits and solver can change here")
    case = load_saved_case(path, (), allow_python=allow_python)
    if overrides:
        case = case.with_overrides(overrides)
    with showing_messages(), closing(RunFolder(path)) as folder:
        on_root(comm, folder.reclaim)
        end = read_end(path, case, comm)
        repeat = finer_case(case, end)
        repeat_end = run_repeat(build(repeat, comm=comm), repeat.domain)
        return on_root(comm, lambda: write_errors(path, end, repeat_end))


def read_end(folder: Path, case: Case, comm: MPI.Comm) -> RunEnd:
    """The end of a folder's run: its last snapshot that has a row in the history."""

    def read() -> RunEnd:
        rows = {row.step: row for row in history.read_history(folder / history.NAME)}
        entries = [one for one in fields.read_index(folder) if one.step and one.step in rows]
        if not entries:
            raise InputError(f"{folder} has no snapshot after a step, so nothing to verify")
        snapshot = fields.read_snapshot(folder, entries[-1])
        end = RunEnd(snapshot, rows[entries[-1].step], case.domain, case.refinement, case.time)
        return end.as_refined(newest_state(folder).arrays if list_checkpoints(folder) else {})

    return on_root(comm, read)


def finer_case(case: Case, end: RunEnd) -> Case:
    """The case of a run's repeat. Raises InputError if that would break the case's `limits`."""
    setting = Setting(case.parameters, case.domain, case.initial)
    domain, refinement, time = finer_choice(setting, end, case.limits)
    return replace(case, domain=domain, refinement=refinement, time=time)


def write_errors(folder: Path, run: RunEnd, repeat: RunEnd) -> dict[str, Any]:
    """Write verify.json and a picture of both outlines, and return what the first holds."""
    from ..plotting.comparison import plot_outlines  # Only rank 0 pays for matplotlib.

    errors = estimate_errors(run, repeat)
    numbers, picture = (folder / name for name in VERIFICATION)
    with atomic(numbers) as partial:
        partial.write_text(json.dumps(errors, indent=2) + "\n")
    place = None if errors["worst_at"] is None else np.array(errors["worst_at"])
    plot_outlines(picture, (run.snapshot, repeat.snapshot), errors["outline_error"], place)
    first = _earliest_snapshot(folder, run)
    moved, _ = separation(pieces(first), pieces(repeat.snapshot))
    logger.info(
        "at t = %g the outline is off by about %.2g, after moving up to %.2g since t = %g, and the "
        "volume is off by %.2g%%; see %s",
        errors["time"],
        errors["outline_error"],
        moved,
        first.time,
        100 * errors["volume_error"],
        picture,
    )
    return errors


def _earliest_snapshot(folder: Path, run: RunEnd) -> Snapshot:
    """The first of a run's snapshots that can be read."""
    for entry in fields.read_index(folder):
        try:
            return fields.read_snapshot(folder, entry)
        except InputError as error:
            text = f"{error}; the distance moved is measured from a later snapshot"
            logger.warning(WarningText("damaged-snapshot", text))
    return run.snapshot

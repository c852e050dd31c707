"""Checkpoints: a State as an .npz archive of plain arrays. docs/running.md gives the format."""

import logging
from pathlib import Path

import numpy as np

from ..files.writing import atomic
from ..support.data import Array, Grid, State
from ..support.errors import InputError
from ..support.warning import WarningText
from .steps import numbered, step_name

FORMAT = 1
FOLDER = "checkpoints"
KEPT = 2  # the newest, and one to fall back on

_GRID = ("points", "cells", "facets", "tags")
_PREFIX = "state."

logger = logging.getLogger("tumor_firedrake")


class DamagedCheckpoint(InputError):
    """The file is cut short or altered."""


def write_checkpoint(folder: Path, state: State) -> None:
    """Add a checkpoint to a run's folder, and only then drop those that are no longer needed."""
    arrays: dict[str, Array] = {
        "format": np.array(FORMAT),
        "step": np.array(state.step),
        "time": np.array(state.time),
        **{name: getattr(state.grid, name) for name in _GRID},
        **{_PREFIX + name: array for name, array in state.arrays.items()},
    }
    path = folder / FOLDER / step_name(state.step, ".npz")
    with atomic(path) as partial, partial.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)
    for old in list(list_checkpoints(folder).values())[:-KEPT]:
        old.unlink()


def read_checkpoint(path: Path) -> State:
    """The state in one file. The archive's checksums reveal damage.

    Raises `DamagedCheckpoint` if the file is cut short or altered, and a plain InputError if it
    cannot be opened or has a later format. Only in the first case is an older one a remedy.
    """
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            version = int(archive["format"])
            if version == FORMAT:
                names = [name for name in archive.files if name.startswith(_PREFIX)]
                return State(
                    step=int(archive["step"]),
                    time=float(archive["time"]),
                    grid=Grid(*(archive[name] for name in _GRID)),
                    arrays={name.removeprefix(_PREFIX): archive[name] for name in names},
                )
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except MemoryError:
        raise
    except Exception as error:  # zipfile and NumPy raise a dozen kinds on altered bytes.
        raise DamagedCheckpoint(f"{path} is damaged ({error})") from error
    raise InputError(
        f"{path} has checkpoint format {version}, and this version reads format {FORMAT}; "
        "update tumor_firedrake"
    )


def list_checkpoints(folder: Path) -> dict[int, Path]:
    """A run's checkpoint files by rising step."""
    return numbered(folder / FOLDER, ".npz")


def newest_state(folder: Path) -> State:
    """The state in the newest checkpoint that is intact.

    A damaged one is passed over with a warning. Raises InputError if none is intact.
    """
    damage: list[str] = []
    for path in reversed(list_checkpoints(folder).values()):
        try:
            state = read_checkpoint(path)
        except DamagedCheckpoint as error:
            damage.append(str(error))
        else:
            for text in damage:
                advice = f"falling back to the checkpoint of step {state.step}"
                logger.warning(WarningText("damaged-checkpoint", f"{text}; {advice}"))
            return state
    reasons = "".join(f"; {text}" for text in damage)
    raise InputError(f"{folder} holds no checkpoint to resume from{reasons}")


def set_aside_after(folder: Path, step: int) -> None:
    """Rename the damaged checkpoints that are newer than `step`. An intact one is an error."""
    for newer, path in reversed(list_checkpoints(folder).items()):
        if newer > step:
            try:
                read_checkpoint(path)
            except DamagedCheckpoint:
                path.replace(path.with_suffix(".damaged"))
            else:
                raise InputError(
                    f"the simulation is at step {step}, but {folder} has reached step {newer}; "
                    "make it with state=load_state(folder)"
                )

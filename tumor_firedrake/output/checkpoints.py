"""A run's checkpoints. docs/running.md gives the formats.

One rank writes format 1, an .npz archive of plain arrays, and several write format 2 together. Any
number of ranks reads either.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..files.writing import atomic
from ..support.data import Array, Grid, State
from ..support.errors import InputError
from ..support.ranks import Communicator, on_root, together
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


def write_checkpoint(folder: Path, state: State, comm: Communicator | None = None) -> None:
    """Add a checkpoint to a run's folder, and only then drop those that are no longer needed.

    Given a `comm`, it is collective, and `state` has this rank's rows.
    """
    if comm is None or comm.size == 1:
        _write_archive(folder / FOLDER / step_name(state.step, ".npz"), state)
        _drop_old(folder)
    else:
        from . import parallel_checkpoints  # importing it starts MPI

        parallel_checkpoints.write(folder / FOLDER / step_name(state.step, ".h5"), state, comm)
        on_root(comm, lambda: _drop_old(folder))


def read_checkpoint(path: Path, comm: Communicator | None = None) -> State:
    """The state in one file. Its checksums reveal damage, and the ranks of a `comm` share them.

    Raises `DamagedCheckpoint` if the file is cut short or altered, and a plain InputError if it
    cannot be opened or has a later format. Only in the first case is an older one a remedy.
    """
    with together(comm):
        return _read(path, comm)


def list_checkpoints(folder: Path) -> dict[int, Path]:
    """A run's checkpoint files by rising step."""
    return numbered(folder / FOLDER, ".npz", ".h5")


def newest_state(folder: Path, comm: Communicator | None = None) -> State:
    """The state in the newest checkpoint that is intact. Given a `comm`, it is collective.

    A damaged one is passed over with a warning. Raises InputError if none is intact.
    """
    paths = on_root(comm, lambda: list_checkpoints(folder))
    damage: list[str] = []
    for path in reversed(paths.values()):
        try:
            state = read_checkpoint(path, comm)
        except DamagedCheckpoint as error:
            damage.append(str(error))
        else:
            for text in damage if comm is None or comm.rank == 0 else ():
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


def _drop_old(folder: Path) -> None:
    for old in list(list_checkpoints(folder).values())[:-KEPT]:
        old.unlink()


def _write_archive(path: Path, state: State) -> None:
    arrays: dict[str, Array] = {
        "format": np.array(FORMAT),
        "step": np.array(state.step),
        "time": np.array(state.time),
        **{name: getattr(state.grid, name) for name in _GRID},
        **{_PREFIX + name: array for name, array in state.arrays.items()},
    }
    with atomic(path) as partial, partial.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def _read(path: Path, comm: Communicator | None) -> State:
    with _reporting_damage(path), path.open("rb") as file:
        if path.suffix == ".npz":
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                _check_format(path, int(archive["format"]), FORMAT)
                grid = Grid(*(archive[name] for name in _GRID))
                names = [name for name in archive.files if name.startswith(_PREFIX)]
                arrays = {name.removeprefix(_PREFIX): archive[name] for name in names}
                return State(int(archive["step"]), float(archive["time"]), grid, arrays)
        from . import parallel_checkpoints  # importing it starts MPI

        _check_format(path, parallel_checkpoints.version_of(path), parallel_checkpoints.FORMAT)
        parallel_checkpoints.check(path, comm)
        return parallel_checkpoints.read(path)


def _check_format(path: Path, version: int, known: int) -> None:
    if version != known:
        raise InputError(
            f"{path} has checkpoint format {version}, and this version reads format {known} from "
            "such a file; update tumor_firedrake"
        )


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (MemoryError, InputError):
        raise
    except Exception as error:  # zipfile, HDF5 and NumPy raise a dozen kinds on altered bytes.
        raise DamagedCheckpoint(f"{path} is damaged ({error})") from error

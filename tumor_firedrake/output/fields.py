"""Field snapshots: a .vtu file each, listed in fields.pvd, and the last one as final.npz."""

from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import meshio
import numpy as np

from ..files.writing import atomic
from ..support.data import Snapshot
from ..support.errors import InputError
from .steps import step_name
from .vtu import MIRRORED, mirror, write_vtu

INDEX = "fields.pvd"
FOLDER = "fields"
FINAL = "final.npz"

_FIELDS = ("u", "w", "sigma")


class SnapshotEntry(NamedTuple):
    """A snapshot's line in fields.pvd."""

    step: int
    time: float

    @property
    def file(self) -> str:
        """The snapshot's path within the run's folder."""
        return f"{FOLDER}/{step_name(self.step, '.vtu')}"


def write_snapshot(folder: Path, snapshot: Snapshot) -> SnapshotEntry:
    """Write a snapshot's .vtu file, and return the entry that `write_index` must then list."""
    entry = SnapshotEntry(int(snapshot.step), float(snapshot.time))
    values = {name: getattr(snapshot, name) for name in _FIELDS} | snapshot.species
    with atomic(folder / entry.file) as partial:
        write_vtu(partial, snapshot.points, snapshot.cells, values)
    return entry


def read_snapshot(folder: Path, entry: SnapshotEntry) -> Snapshot:
    """The snapshot that an entry of the index stands for. Raises InputError if it is damaged."""
    path = folder / entry.file
    try:
        mesh = meshio.vtu.read(path)
        (block,) = mesh.cells
        values = [mesh.point_data.pop(name) for name in _FIELDS]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except MemoryError:
        raise
    except Exception as error:  # meshio passes on whatever its parsers raise.
        raise InputError(f"{path} is damaged") from error
    points = mesh.points[:, : block.dim]
    cells = block.data
    if MIRRORED in mesh.cell_data:
        cells = mirror(cells, mesh.cell_data[MIRRORED][0] > 0, block.dim)
    u, w, sigma = values
    return Snapshot(entry.step, entry.time, points, cells, u, w, sigma, dict(mesh.point_data))


def write_index(folder: Path, entries: list[SnapshotEntry]) -> None:
    """Write fields.pvd, through which ParaView opens the snapshots as one series in time."""
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="Collection" version="0.1">',
        "  <Collection>",
        *(f'    <DataSet timestep="{entry.time!r}" file="{entry.file}"/>' for entry in entries),
        "  </Collection>",
        "</VTKFile>\n",
    ]
    with atomic(folder / INDEX) as partial:
        partial.write_text("\n".join(lines))


def read_index(folder: Path) -> list[SnapshotEntry]:
    """The snapshots that fields.pvd lists and that have not been deleted."""
    path = folder / INDEX
    try:
        entries = {
            SnapshotEntry(
                int(Path(item["file"]).stem.removeprefix("step_")), float(item["timestep"])
            )
            for item in (element.attrib for element in ElementTree.parse(path).iter("DataSet"))
        }
    except FileNotFoundError:
        return []
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error})") from error
    return sorted(entry for entry in entries if (folder / entry.file).exists())


def write_final(folder: Path, snapshot: Snapshot) -> None:
    """Write final.npz: the last snapshot as plain arrays, for scripts that need only NumPy."""
    names = ("step", "time", "points", "cells", *_FIELDS)
    arrays = {name: getattr(snapshot, name) for name in names} | snapshot.species
    with atomic(folder / FINAL) as partial, partial.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)

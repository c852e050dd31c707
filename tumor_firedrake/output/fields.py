"""Field snapshots, listed in fields.pvd, and the last one as final.npz.

One rank writes a snapshot as a .vtu file. Of several, each writes its piece into a folder of the
step's name, and a .pvtu file lists the pieces.
"""

import shutil
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import meshio
import numpy as np

from ..files.writing import atomic
from ..meshing.cells import in_standard_order
from ..support.data import Array, Grid, Snapshot
from ..support.errors import InputError
from ..support.ranks import Communicator, on_root, together
from .steps import numbered, step_name
from .vtu import MIRRORED, mirror, write_pvtu, write_vtu

INDEX = "fields.pvd"
FOLDER = "fields"
FINAL = "final.npz"

_FIELDS = ("u", "w", "sigma")


class SnapshotEntry(NamedTuple):
    """A snapshot's line in fields.pvd."""

    step: int
    time: float
    suffix: str = ".vtu"

    @property
    def file(self) -> str:
        """The snapshot's path within the run's folder."""
        return f"{FOLDER}/{step_name(self.step, self.suffix)}"


def write_snapshot(folder: Path, snapshot: Snapshot) -> SnapshotEntry:
    """Write a snapshot's .vtu file, and return the entry that `write_index` must then list."""
    entry = SnapshotEntry(int(snapshot.step), float(snapshot.time))
    _write_file(folder / entry.file, snapshot)
    return entry


def write_pieces(folder: Path, piece: Snapshot, comm: Communicator) -> SnapshotEntry:
    """Likewise for a snapshot of which each rank has a piece. Collective."""
    entry = SnapshotEntry(int(piece.step), float(piece.time), ".pvtu")
    path = folder / entry.file
    names = [f"{path.stem}/piece_{rank}.vtu" for rank in range(comm.size)]

    def list_pieces() -> None:
        with atomic(path) as partial:
            write_pvtu(partial, names, list(_fields_of(piece)))

    on_root(comm, lambda: path.with_suffix("").mkdir(parents=True, exist_ok=True))
    with together(comm):
        _write_file(path.parent / names[comm.rank], piece)
    on_root(comm, list_pieces)
    return entry


def read_snapshot(folder: Path, entry: SnapshotEntry) -> Snapshot:
    """The snapshot that an entry of the index stands for. Raises InputError if it is damaged."""
    path = folder / entry.file
    try:
        points, cells, values = (
            _joined_pieces(path) if entry.suffix == ".pvtu" else _read_file(path)
        )
        u, w, sigma = (values.pop(name) for name in _FIELDS)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from error
    except MemoryError:
        raise
    except Exception as error:  # meshio passes on whatever its parsers raise.
        raise InputError(f"{path} is damaged") from error
    return Snapshot(entry.step, entry.time, points, cells, u, w, sigma, values)


def snapshot_files(folder: Path, after: int = -1) -> list[Path]:
    """The files of a run's snapshots after some step, and the folders of their pieces."""
    found = [numbered(folder / FOLDER, suffix) for suffix in (".vtu", ".pvtu")]
    found.append({int(path.name[5:]): path for path in _piece_folders(folder)})
    return [path for paths in found for step, path in paths.items() if step > after]


def remove(path: Path) -> None:
    """Delete a file, or a folder of pieces."""
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink()


def _piece_folders(folder: Path) -> list[Path]:
    paths = (folder / FOLDER).glob("step_*")
    return [path for path in paths if path.name[5:].isdecimal() and path.is_dir()]


def _fields_of(snapshot: Snapshot) -> dict[str, Array]:
    return {name: getattr(snapshot, name) for name in _FIELDS} | snapshot.species


def _write_file(path: Path, snapshot: Snapshot) -> None:
    with atomic(path) as partial:
        write_vtu(partial, snapshot.points, snapshot.cells, _fields_of(snapshot))


def _read_file(path: Path) -> tuple[Array, Array, dict[str, Array]]:
    """The points, cells and fields in a .vtu file."""
    mesh = meshio.vtu.read(path)
    (block,) = mesh.cells
    cells = block.data
    if MIRRORED in mesh.cell_data:
        cells = mirror(cells, mesh.cell_data[MIRRORED][0] > 0, block.dim)
    return mesh.points[:, : block.dim], cells, dict(mesh.point_data)


def _joined_pieces(path: Path) -> tuple[Array, Array, dict[str, Array]]:
    """Likewise for a .pvtu file. A point that several pieces have is kept once."""
    names = [Path(item.attrib["Source"]).name for item in ElementTree.parse(path).iter("Piece")]
    pieces = [_read_file(path.with_suffix("") / name) for name in names]
    points, cells, values = zip(*pieces, strict=True)
    starts = np.cumsum([0, *map(len, points)], dtype=np.int32)
    joined = np.concatenate([some + start for some, start in zip(cells, starts, strict=False)])
    grid, order = in_standard_order(Grid(np.concatenate(points), joined, joined[:0], starts[:0]))
    fields = {name: np.concatenate([some[name] for some in values])[order] for name in values[0]}
    return grid.points, grid.cells, fields


def _entry(file: Path, time: float) -> SnapshotEntry:
    return SnapshotEntry(int(file.stem.removeprefix("step_")), time, file.suffix)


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
            _entry(Path(item.attrib["file"]), float(item.attrib["timestep"]))
            for item in ElementTree.parse(path).iter("DataSet")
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

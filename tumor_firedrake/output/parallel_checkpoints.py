"""Checkpoints of format 2: one HDF5 file, in which each rank writes and reads only its own rows."""

import os
import zlib
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI

from ..files.writing import atomic
from ..support.data import Array, Grid, State
from ..support.ranks import on_root, rows_before, together

FORMAT = 2

_GRID = ("points", "cells", "facets", "tags")
_PREFIX = "state."
_HEADERS = 2**20  # bytes: more than HDF5 needs beside the arrays
_BLOCK = 2**22  # bytes that are read at once


def write(path: Path, rows: State, comm: MPI.Comm) -> None:
    """Write the state of which each rank has some rows. Collective."""
    split = {name: getattr(rows.grid, name) for name in _GRID}
    split |= {_PREFIX + name: np.moveaxis(rows.arrays[name], -1, 0) for name in State.NODAL}
    small: dict[str, Array | float] = {"format": FORMAT, "step": rows.step, "time": rows.time}
    small |= {_PREFIX + name: x for name, x in rows.arrays.items() if name not in State.NODAL}
    size = comm.allreduce(sum(array.nbytes for array in split.values())) + _HEADERS

    with ExitStack() as on_rank_0:
        partial = on_root(comm, lambda: _reserve(on_rank_0.enter_context(atomic(path)), size))
        # From this version of the file format on, HDF5 has checksums of its own headers.
        with h5py.File(partial, "w", driver="mpio", comm=comm, libver=("v108", "latest")) as file:
            for name, array in split.items():
                _write_rows(file, name, np.ascontiguousarray(array), comm)
            for name, value in small.items():
                _write_small(file, name, np.asarray(value), comm)
            file.flush()
        on_root(comm, on_rank_0.close)


def version_of(path: Path) -> int:
    """The format that a file says it has."""
    with h5py.File(path, "r", locking=False) as file:
        return int(file["format"][()])


def check(path: Path, comm: MPI.Comm | None) -> None:
    """Raise ValueError if a checksum is wrong, among this rank's share of them."""
    share = slice(None) if comm is None else slice(comm.rank, None, comm.size)
    with h5py.File(path, "r", locking=False) as file:
        for name, dataset in file.items():
            for start, stop, expected in dataset.attrs["checksums"][share]:
                if _checksum(dataset, start, stop) != expected:
                    raise ValueError(f"{name} has been altered")


def read(path: Path) -> State:
    """The state in a file. Its large arrays are mapped, and take memory only where used."""
    with h5py.File(path, "r", locking=False) as file:
        grid = Grid(*(_mapped(path, file[name]) for name in _GRID))
        arrays = {}
        for key, dataset in file.items():
            name = key.removeprefix(_PREFIX)
            if name in State.NODAL:
                arrays[name] = np.moveaxis(_mapped(path, dataset), 0, -1)
            elif name != key:
                array = np.asarray(dataset[()])
                arrays[name] = np.char.decode(array, "utf-8") if array.dtype.kind == "S" else array
        return State(int(file["step"][()]), float(file["time"][()]), grid, arrays)


def _reserve(path: Path, size: int) -> Path:
    """Find out whether the disk has room, since HDF5 does not recover from a full one."""
    with path.open("wb", buffering=0) as file:
        file.write(b"\0")
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
    return path


def _write_rows(file: h5py.File, name: str, rows: Array, comm: MPI.Comm) -> None:
    start = rows_before(len(rows), comm)
    stop = start + len(rows)
    pieces = np.array(comm.allgather((start, stop, zlib.crc32(rows.data))))
    dataset = file.create_dataset(name, (pieces[-1, 1], *rows.shape[1:]), rows.dtype)
    dataset.attrs["checksums"] = pieces
    with together(comm):
        if len(rows):
            dataset[start:stop] = rows


def _write_small(file: h5py.File, name: str, array: Array, comm: MPI.Comm) -> None:
    array = comm.bcast(np.char.encode(array, "utf-8") if array.dtype.kind == "U" else array)
    dataset = file.create_dataset(name, array.shape, array.dtype)
    dataset.attrs["checksums"] = [[0, len(np.atleast_1d(array)), zlib.crc32(array.tobytes())]]
    with together(comm):
        if comm.rank == 0:
            dataset[...] = array


def _checksum(dataset: h5py.Dataset, start: int, stop: int) -> int:
    """The CRC-32 of some rows."""
    if not dataset.shape:
        return zlib.crc32(dataset[()].tobytes())
    step = 1 + _BLOCK * len(dataset) // max(dataset.nbytes, 1)
    checksum = 0
    for first in range(start, stop, step):
        checksum = zlib.crc32(dataset[first : min(first + step, stop)].tobytes(), checksum)
    return checksum


def _mapped(path: Path, dataset: h5py.Dataset) -> Array:
    if not dataset.size:
        return np.empty(dataset.shape, dataset.dtype)
    return np.asarray(np.memmap(path, dataset.dtype, "c", dataset.id.get_offset(), dataset.shape))

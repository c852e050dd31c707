"""Writing a .vtu file. meshio, which reads it, compresses so hard that a 3D run would wait."""

import base64
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from ..support.data import Array

MIRRORED = "mirrored"  # the name of the cell data that marks the cells whose corners were reordered

_CELL_TYPES = {(2, 3): 5, (2, 4): 9, (3, 4): 10, (3, 8): 12}  # by dimension and corners
# The order of corners that mirrors a cell. Taken twice, it gives the cell back.
_MIRRORS = {
    (2, 3): [0, 2, 1],
    (2, 4): [0, 3, 2, 1],
    (3, 4): [0, 2, 1, 3],
    (3, 8): [0, 3, 2, 1, 4, 7, 6, 5],
}
_NEIGHBOURS = {(2, 3): [1, 2], (2, 4): [1, 3], (3, 4): [1, 2, 3], (3, 8): [1, 3, 4]}  # of corner 0
_CHUNK = 100_000  # cells whose orientation is found at once
_KINDS = {"<f8": "Float64", "<i4": "Int32", "|u1": "UInt8"}
_BLOCK = 2**20  # bytes
# Compression costs as much as a step or two, which is worth it only where files are large.
_COMPRESS_FROM_CELLS = 200_000


def write_vtu(path: Path, points: Array, cells: Array, fields: Mapping[str, Array]) -> None:
    """Write a mesh of one kind of cell, with scalar fields at its points, for ParaView.

    VTK integrates over cells with their sign, while a mesh's corners come in either order. So the
    inverted cells are mirrored, and marked so that a reader can restore their order.
    """
    count, corners = cells.shape
    dimension = points.shape[1]
    inverted = _inverted(points, cells)
    cells = mirror(cells, inverted, dimension)
    compressed = count >= _COMPRESS_FROM_CELLS
    sections = {
        "Points": {"Points": np.pad(points, ((0, 0), (0, 3 - dimension))).astype("<f8")},
        "Cells": {
            "connectivity": cells.astype("<i4").ravel(),
            "offsets": np.arange(corners, cells.size + 1, corners, dtype="<i4"),
            "types": np.full(count, _CELL_TYPES[dimension, corners], dtype="u1"),
        },
        "PointData": {name: values.astype("<f8") for name, values in fields.items()},
        "CellData": {MIRRORED: inverted.astype("u1")},
    }
    with path.open("w", encoding="utf-8") as file:
        file.write('<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="0.1"')
        if compressed:
            file.write(' compressor="vtkZLibDataCompressor"')
        file.write(' byte_order="LittleEndian">\n')
        file.write(f'<UnstructuredGrid>\n<Piece NumberOfPoints="{len(points)}" ')
        file.write(f'NumberOfCells="{count}">\n')
        for section, arrays in sections.items():
            file.write(f"<{section}>\n")
            for name, array in arrays.items():
                file.write(f'<DataArray type="{_KINDS[array.dtype.str]}" Name={quoteattr(name)}')
                if array.ndim == 2:
                    file.write(' NumberOfComponents="3"')
                file.write(' format="binary">\n')
                file.write(_encoded(array.tobytes(), compressed) + "\n</DataArray>\n")
            file.write(f"</{section}>\n")
        file.write("</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def write_pvtu(path: Path, pieces: Sequence[str], fields: Sequence[str]) -> None:
    """Write the file that makes one mesh of several from `write_vtu`, given by relative paths."""
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="PUnstructuredGrid" version="0.1" byte_order="LittleEndian">',
        '<PUnstructuredGrid GhostLevel="0">',
        '<PPoints><PDataArray type="Float64" Name="Points" NumberOfComponents="3"/></PPoints>',
        "<PPointData>",
        *(f'<PDataArray type="Float64" Name={quoteattr(name)}/>' for name in fields),
        "</PPointData>",
        f'<PCellData><PDataArray type="UInt8" Name="{MIRRORED}"/></PCellData>',
        *(f"<Piece Source={quoteattr(piece)}/>" for piece in pieces),
        "</PUnstructuredGrid>",
        "</VTKFile>\n",
    ]
    path.write_text("\n".join(lines), encoding="utf-8")


def mirror(cells: Array, chosen: Array, dimension: int) -> Array:
    """A copy of the cells, in which the chosen ones have the opposite orientation."""
    return np.where(chosen[:, None], cells[:, _MIRRORS[dimension, cells.shape[1]]], cells)


def _inverted(points: Array, cells: Array) -> Array:
    """Whether the edges from each cell's first corner have a negative determinant."""
    neighbours = _NEIGHBOURS[points.shape[1], cells.shape[1]]
    inverted = np.empty(len(cells), dtype=bool)
    for start in range(0, len(cells), _CHUNK):
        chunk = cells[start : start + _CHUNK]
        a, b, *c = (points[chunk[:, corner]] - points[chunk[:, 0]] for corner in neighbours)
        if c:
            determinant = np.einsum("ij,ij->i", np.cross(a, b), c[0])
        else:
            determinant = a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
        inverted[start : start + _CHUNK] = determinant < 0
    return inverted


def _encoded(data: bytes, compressed: bool) -> str:
    """The data after VTK's header, which has its size or those of its compressed blocks."""
    if not compressed:
        return base64.b64encode(np.array(len(data), "<u4").tobytes() + data).decode()
    blocks = [zlib.compress(data[i : i + _BLOCK], 1) for i in range(0, len(data), _BLOCK)]
    last = len(data) - _BLOCK * (len(blocks) - 1)
    header = np.array([len(blocks), _BLOCK, last, *map(len, blocks)], "<u4")
    return (base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))).decode()

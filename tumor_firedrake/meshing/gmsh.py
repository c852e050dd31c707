"""Domains from Gmsh files of format 2.2 or 4.1.

meshio parses the file. This module adds what it leaves out or gets wrong: an entity in several
physical groups, the cells' orientation, and a tag for every facet of the boundary.
"""

import contextlib
import io
import itertools
import re
import struct
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..files.reading import check_size, decode, reading
from ..shapes.base import point_text
from ..support import checks
from ..support.data import Array, Grid
from ..support.errors import InputError
from ..support.warning import WarningText
from .conformity import boundary_facets, simplex_keys
from .geometry import measure

if TYPE_CHECKING:
    from meshio import Mesh

PhysicalTags = dict[tuple[int, int], list[int]]  # by the dimension and the tag of an entity

_SIMPLEX = ("vertex", "line", "triangle", "tetra")  # meshio's names, by dimension


def read_mesh(
    path: Path, max_nodes: int, supply: Sequence[int | str] | None = None
) -> tuple[Grid, tuple[int, ...] | None]:
    """Read a Gmsh file as a domain: its mesh, and the tags of the boundaries that supply nutrient.

    `supply` lists physical groups by tag or name; with None, the second result is None too. A file
    with more than `max_nodes` nodes is refused before it is parsed.

    Cells are positively oriented. Every boundary facet has one tag: that of a supplying group if it
    is in one, and one above the file's largest if it is in no group.
    """
    with reading(path, "a Gmsh mesh"):
        mesh, entities = _parse(path.read_bytes(), max_nodes)
        points, cells = _cells(mesh)
        dimension = points.shape[1]
        facets = boundary_facets(points, cells, lambda cell: _region(mesh, entities, cells[cell]))
        groups = _groups(mesh, entities, facets)
        names = {
            name.lower(): int(tag)
            for name, (tag, group_dimension) in mesh.field_data.items()
            if group_dimension == dimension - 1 and tag in groups
        }
        chosen = None
        if supply is not None:
            chosen = tuple(sorted({_tag(entry, names, sorted(groups)) for entry in supply}))
        tags = np.full(len(facets), max(groups, default=0) + 1, dtype=np.int32)
        for tag in [*sorted(groups, reverse=True), *(chosen or ())]:
            tags[groups[tag]] = tag
        if chosen:
            chosen = tuple(tag for tag in chosen if tag in tags)
        used = np.unique(cells)
        cells, facets = (np.searchsorted(used, nodes).astype(np.int32) for nodes in (cells, facets))
        return Grid(points[used], cells, facets, tags), chosen


def describe_mesh(path: Path, grid: Grid, supply: tuple[int, ...] | None = None) -> str:
    """One line on a mesh that was read, by which a user can check its size, place and tags."""
    cells = "triangles" if grid.dimension == 2 else "tetrahedra"
    size = "area" if grid.dimension == 2 else "volume"
    lower = point_text(grid.points.min(axis=0))
    upper = point_text(grid.points.max(axis=0))
    return (
        f"mesh {path.name}: {len(grid.points):,} nodes, {len(grid.cells):,} {cells}, "
        f"{size} {measure(grid):.6g}, from {lower} to {upper}; "
        f"{len(grid.facets):,} boundary facets with the tags {np.unique(grid.tags).tolist()}"
        + (f", of which {list(supply)} supply" if supply else "")
    )


def mesh_warnings(path: Path, grid: Grid) -> list[WarningText]:
    """A warning if the mesh is not connected."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    ends = np.repeat(grid.cells[:, 0], grid.dimension), grid.cells[:, 1:].ravel()
    graph = coo_array((np.ones(len(ends[0]), bool), ends), shape=[len(grid.points)] * 2)
    count, _ = connected_components(graph, directed=False)
    if count == 1:
        return []
    text = f"it is in {count} separate pieces, and nothing passes between them"
    return [WarningText("disconnected-mesh", text).about(path.name)]


def _parse(data: bytes, max_nodes: int) -> tuple["Mesh", PhysicalTags | None]:
    """meshio's reading of the file and, for format 4.1, the physical tags of each entity.

    meshio is given a cleaned copy: plain text with no blank lines, and no $Entities section.
    """
    import meshio.gmsh

    binary = re.search(rb"\$MeshFormat\s+\S+[ \t]+1[ \t]", data) is not None
    if not binary:
        lines = (line.strip() for line in decode(data).split("\n"))
        data = "".join(f"{line}\n" for line in lines if line).encode()
    header = re.search(rb"\$MeshFormat\s+(\d+\.?\d*)\s+[01]\s+(\d)", data)
    version = round(float(header[1]), 3) if header else 0
    if header is None or version not in (2, 2.1, 2.2, 4.1):
        raise InputError("it is not a Gmsh mesh of format 2.2 or 4.1")
    data = data[: header.start(1)] + (b"4.1" if version > 4 else b"2.2") + data[header.end(1) :]
    if b"$EndElements" not in data:
        raise InputError("it is truncated, or has no elements")
    if b"$PartitionedEntities" in data:
        raise InputError("save the mesh without partitions")
    nodes = _section(data, b"Nodes")
    entities = None
    if version > 4:
        size = "Q" if header[2] == b"8" else "I"
        check_size(_Numbers(nodes, binary).take(size, 2)[1], max_nodes, "nodes")
        # meshio keeps only an entity's first physical group, and fails if some entities have none.
        entities = {}
        section = _section(data, b"Entities")
        if section:
            entities = _entities(_Numbers(section, binary), size)
            data = data.replace(b"$Entities" + section + b"$EndEntities", b"", 1)
    else:
        check_size(int(nodes.split(maxsplit=1)[0]), max_nodes, "nodes")
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(data)
        try:
            return meshio.gmsh.read(copy), entities
        except MemoryError as error:
            if len(data) > 50_000_000:
                raise
            raise ValueError("it counts more elements than it holds") from error


def _section(data: bytes, name: bytes) -> bytes:
    """The content between $Name and $EndName; empty if the file has no such section."""
    return data.partition(b"$" + name)[2].partition(b"$End" + name)[0]


class _Numbers:
    """The numbers of a section in turn, from text or binary."""

    def __init__(self, section: bytes, binary: bool) -> None:
        self._binary = binary
        self._bytes = io.BytesIO(section.partition(b"\n")[2])
        self._words = (word for line in self._bytes for word in line.split())

    def take(self, code: str, count: int = 1) -> list[Any]:
        """The next numbers, of the type that the struct module calls `code`."""
        if self._binary:
            layout = struct.Struct(f"={count}{code}")
            return list(layout.unpack(self._bytes.read(layout.size)))
        return [(float if code == "d" else int)(w) for w in itertools.islice(self._words, count)]


def _entities(numbers: _Numbers, size: str) -> PhysicalTags:
    """The physical groups of each entity, from the $Entities section of format 4.1."""
    physical = {}
    for dimension, count in enumerate(numbers.take(size, 4)):
        for _ in range(count):
            (tag,) = numbers.take("i")
            numbers.take("d", 6 if dimension else 3)  # bounding box
            physical[dimension, tag] = numbers.take("i", *numbers.take(size))
            if dimension:
                numbers.take("i", *numbers.take(size))  # bounding entities
    return physical


def _cells(mesh: "Mesh") -> tuple[Array, Array]:
    """All points, and the cells of the highest dimension, each once and positively oriented."""
    others = {block.type for block in mesh.cells} - set(_SIMPLEX)
    if others:
        raise InputError(
            f"it must consist of first-order triangles or tetrahedra, but has {min(others)} cells"
        )
    dimension = max((block.dim for block in mesh.cells if len(block)), default=0)
    if dimension < 2:
        raise InputError(
            "it has no triangles or tetrahedra; Gmsh saves them only if they are in a "
            "physical group, or if there are no groups"
        )
    cells = np.concatenate([block.data for block in mesh.cells if block.dim == dimension])
    cells = cells[np.sort(np.unique(simplex_keys(cells), return_index=True)[1])]
    corners = mesh.points[cells]
    if cells.min() < 0 or not np.isfinite(corners).all():
        raise InputError("some cells have missing nodes, or coordinates that are not finite")
    if dimension == 2 and np.ptp(corners[..., 2]) > 1e-9 * np.ptp(corners[..., 0]):
        raise InputError(
            "its triangles do not lie in a plane z = constant, and it has no tetrahedra; "
            "mesh the volume and put it in a physical group"
        )
    edges = (corners[:, 1:] - corners[:, :1])[..., :dimension]
    volumes = np.linalg.det(edges)
    flat = (np.abs(volumes) <= 1e-13 * np.abs(edges).max(axis=(1, 2)) ** dimension).sum()
    if flat:
        raise InputError(f"it has cells of no volume ({flat} of {len(cells)})")
    cells[volumes < 0, :2] = cells[volumes < 0, 1::-1]
    return mesh.points[:, :dimension], cells


def _region(mesh: "Mesh", entities: PhysicalTags | None, cell: Array) -> str:
    """The name or number of the part of the model that holds the cell."""
    dimension = len(cell) - 1
    kind = "surface" if dimension == 2 else "volume"
    for number, block in enumerate(mesh.cells):
        if block.dim != dimension:
            continue
        found = simplex_keys(block.data) == simplex_keys(cell[None])
        if found.any():
            physical, entity = (
                int(mesh.cell_data[key][number][found][0]) if key in mesh.cell_data else 0
                for key in ("gmsh:physical", "gmsh:geometrical")
            )
            tags = (entities or {}).get((dimension, entity)) or [physical]
            for name, (tag, group_dimension) in mesh.field_data.items():
                if tag in tags and group_dimension == dimension:
                    return f'"{name}"'
            return f"{kind} {entity}"
    return f"a {kind}"


def _groups(mesh: "Mesh", entities: PhysicalTags | None, facets: Array) -> dict[int, Array]:
    """For each physical group that touches the boundary, which of its facets belong to it."""
    members = defaultdict(list)
    labels = mesh.cell_data.get("gmsh:physical" if entities is None else "gmsh:geometrical", [])
    for block, label in zip(mesh.cells, labels, strict=False):
        if block.dim == facets.shape[1] - 1:
            for value in np.unique(label).tolist():
                for tag in [value] if entities is None else entities.get((block.dim, value), []):
                    members[abs(tag)].append(block.data[label == value])
    outer = simplex_keys(facets)
    groups = {
        tag: np.isin(outer, simplex_keys(np.concatenate(parts))) for tag, parts in members.items()
    }
    return {tag: group for tag, group in groups.items() if tag and group.any()}


def _tag(entry: int | str, names: dict[str, int], tags: list[int]) -> int:
    """The tag of the physical group that an entry of `domain.supply` gives by name or number."""
    if isinstance(entry, str):
        tag = names.get(entry.lower())
        hint = checks.suggestion(entry.lower(), names)
    else:
        tag = checks.integer("domain.supply", entry, at_least=1)
        hint = ""
    if tag is None or tag not in tags:
        labels = {number: f"{number} ({name})" for name, number in names.items()}
        known = ", ".join(labels.get(number, str(number)) for number in tags) or "none"
        raise InputError(
            f"domain.supply names {entry!r}, but the physical groups on the boundary are: "
            f"{known}{hint}"
        )
    return tag

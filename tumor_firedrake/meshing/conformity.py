"""Meshes of simplices: whether their cells fit together, what they cover, and their account."""

import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ..shapes.base import point_text
from ..support.data import Array, Grid
from ..support.errors import InputError
from .geometry import search_tree

_GAP = 1e-3  # of a cell's height: regions nearer to each other than this were meant to touch
_CURE = "in Gmsh, join them with BooleanFragments or Coherence, and mesh again"


def keys(simplices: Array) -> Array:
    """One sortable value for each simplex, whatever the order of its vertices."""
    rows = np.ascontiguousarray(np.sort(simplices, axis=1), dtype=">i4")
    return rows.view(f"S{rows.itemsize * rows.shape[1]}").ravel()


def boundary(points: Array, cells: Array, region: Callable[[int], str]) -> Array:
    """The outer facets of positively oriented cells, which must neither overlap nor hang apart.

    `region` names the part of the model that a cell is in.
    """

    def refuse(first: int, second: int, fault: str, place: Array) -> InputError:
        a, b = sorted([region(first), region(second)])
        who = f"cells of {a}" if a == b else f"{a} and {b}"
        return InputError(f"{who} {fault} near {point_text(place.round(12))}; {_CURE}")

    count, corners = cells.shape
    faces = np.concatenate([np.delete(cells, vertex, axis=1) for vertex in range(corners)])
    names = keys(faces)
    order = np.argsort(names, kind="stable")
    shared = names[order[1:]] == names[order[:-1]]

    # Cells on opposite sides of a facet pass round it in opposite senses. Of three, two agree.
    sense = np.repeat(np.arange(corners) % 2 == 1, count)
    for i, j in itertools.combinations(range(corners - 1), 2):
        sense ^= faces[:, i] > faces[:, j]
    folded = shared & (sense[order[1:]] == sense[order[:-1]])
    folded[1:] |= shared[1:] & shared[:-1]
    if folded.any():
        first, second = order[folded.argmax() :][:2]
        raise refuse(first % count, second % count, "overlap", points[faces[first]].mean(axis=0))

    # No other cell lies just within an outer facet, or just beyond it.
    outer = order[~(np.append(shared, False) | np.append(False, shared))]
    weights = np.full((1, corners - 1), 1 / (corners - 1))
    if len(outer) < 5_000:
        weights = np.vstack([weights, 0.15 * weights + 0.85 * np.eye(corners - 1)])
    places = (weights @ points[faces[outer]]).reshape(-1, corners - 1)
    vertex, owner = np.divmod(np.repeat(outer, len(weights)), count)
    inwards = _GAP * (points[cells[owner, vertex]] - places)
    hits = np.hstack(
        list(containing(points, cells, np.vstack([places + inwards, places - inwards])))
    )
    probe, cell = hits[:, hits[1] != owner[hits[0] % len(places)]]
    if len(probe):
        first = probe.argmin()
        at = probe[first] % len(places)
        unglued = "are unglued: they touch without sharing their nodes, which leaves a wall"
        fault = "overlap" if probe[first] < len(places) else unglued
        raise refuse(owner[at], cell[first], fault, places[at])
    return faces[outer]


def containing(points: Array, cells: Array, probes: Array) -> Iterator[Array]:
    """In batches, the pairs (probe, cell) in which the simplex holds the probe."""

    tree = search_tree(probes)
    for begin in range(0, len(cells), 10_000):
        corners = points[cells[begin : begin + 10_000]]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1) * (1 + 1e-6)
        near = tree.query_ball_point(centres, radii, return_sorted=False)
        cell = np.repeat(np.arange(len(near)), [len(found) for found in near])
        probe = np.fromiter(itertools.chain.from_iterable(near), int, len(cell))
        inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        at = np.einsum("ni,nij->nj", probes[probe] - corners[cell, 0], inverse[cell])
        held = (at.min(axis=1) >= -1e-9) & (at.sum(axis=1) <= 1 + 1e-9)
        yield np.array([probe[held], cell[held] + begin])


def measure(grid: Grid) -> float:
    """The area or volume."""
    corners = grid.points[grid.cells]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    return float(volumes.sum() / math.factorial(grid.dimension))


def describe_mesh(path: Path, grid: Grid, supply: tuple[int, ...] | None = None) -> str:
    cells, size = ("triangles", "area") if grid.dimension == 2 else ("tetrahedra", "volume")
    lower, upper = grid.points.min(axis=0), grid.points.max(axis=0)
    return (
        f"mesh {path.name}: {len(grid.points):,} nodes, {len(grid.cells):,} {cells}, "
        f"{size} {measure(grid):.6g}, from {point_text(lower)} to {point_text(upper)}; "
        f"{len(grid.facets):,} boundary facets with the tags {np.unique(grid.tags).tolist()}"
        + (f", of which {list(supply)} supply" if supply else "")
    )


def mesh_warnings(path: Path, grid: Grid) -> list[str]:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    ends = np.repeat(grid.cells[:, 0], grid.dimension), grid.cells[:, 1:].ravel()
    graph = coo_array((np.ones(len(ends[0]), bool), ends), shape=[len(grid.points)] * 2)
    if (count := connected_components(graph, directed=False)[0]) == 1:
        return []
    return [f"{path.name}: it is in {count} separate pieces, and nothing passes between them"]

"""The checks of a mesh that a user gives, such as that its cells meet in whole facets."""

import itertools
from collections.abc import Callable

import numpy as np

from ..shapes.base import point_text
from ..support.data import Array, Grid
from ..support.errors import InputError
from .cells import facets_in_cells, nodes_of
from .geometry import cells_containing

_GAP = 1e-3  # of a cell's height: regions nearer to each other than this were meant to touch
_REMEDY = "in Gmsh, join them with BooleanFragments or Coherence, and mesh again"


def simplex_keys(simplices: Array) -> Array:
    """One sortable value for each simplex, whatever the order of its vertices.

    Two facets or cells have the same key exactly if they have the same nodes. That lets NumPy's
    `unique` and `isin` compare them.
    """
    rows = np.ascontiguousarray(np.sort(simplices, axis=1), dtype=">i4")
    return rows.view(f"S{rows.itemsize * rows.shape[1]}").ravel()


def check_grid(grid: Grid) -> None:
    """Refuse vertices that are unused or coincide, and a tagged facet that is no side of a cell."""
    if not nodes_of(grid.cells, len(grid.points)).all():
        raise InputError("the mesh has vertices that belong to no cell")
    points = grid.points[np.lexsort(grid.points.T)]
    if (points[1:] == points[:-1]).all(axis=1).any():
        raise InputError("the mesh has several vertices at one place; merge them")
    is_stray = np.ones(len(grid.facets), dtype=bool)
    is_stray[facets_in_cells(grid.facets, grid.cells, len(points))[0]] = False
    if is_stray.any():
        corners = grid.points[grid.facets[is_stray][0]].tolist()
        tag = grid.tags[is_stray][0]
        raise InputError(f"the facet {corners} has the tag {tag}, but is no side of a cell")


def boundary_facets(points: Array, cells: Array, region: Callable[[int], str]) -> Array:
    """The facets that belong to only one cell, once the mesh is known to be conforming.

    Raises InputError if cells overlap, or if regions touch without sharing their nodes. The latter
    would act as a wall through which neither tumor nor nutrient passes.

    Args:
        points, cells: a mesh of positively oriented simplices.
        region: for the index of a cell, the name of the part of the model that it is in.
    """

    def refuse(first: int, second: int, fault: str, place: Array) -> InputError:
        a, b = sorted([region(first), region(second)])
        who = f"cells of {a}" if a == b else f"{a} and {b}"
        return InputError(f"{who} {fault} near {point_text(place.round(12))}; {_REMEDY}")

    count, corners = cells.shape
    faces = np.concatenate([np.delete(cells, vertex, axis=1) for vertex in range(corners)])
    names = simplex_keys(faces)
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
    hits = cells_containing(points, cells, np.vstack([places + inwards, places - inwards]))
    probe, cell = hits[:, hits[1] != owner[hits[0] % len(places)]]
    if len(probe):
        first = probe.argmin()
        at = probe[first] % len(places)
        unglued = "are unglued: they touch without sharing their nodes, which leaves a wall"
        fault = "overlap" if probe[first] < len(places) else unglued
        raise refuse(owner[at], cell[first], fault, places[at])
    return faces[outer]

"""Cutting the finest squares or cubes of a bisected lattice all the same way.

Bisection mirrors each cube in its neighbours, so the lumped masses alternate, by a factor of two in
2D and of three in 3D. An interface feels that longer period, and sticks to it sooner.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..support.data import Array, Grid
from ..support.errors import InputError

_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Lattice:
    """The points `origin` + `spacing` × integers. All diagonals lead away from `centre`."""

    origin: Array
    spacing: Array
    centre: Array

    @classmethod
    def of(cls, coarse: Grid, levels: int, mirrored: Array) -> "Lattice":
        """That of the finest cells. It is centred on the `mirrored` axes' lower faces."""
        lower = coarse.points.min(axis=0)
        upper = coarse.points.max(axis=0)
        sides = _equal_boxes(coarse)
        if sides is None:
            raise InputError("refinement.aligned needs a mesh that is cut from equal boxes")
        return cls(lower, sides / 2**levels, np.where(mirrored, lower, (lower + upper) / 2))

    def align(self, grid: Grid, on_any_rank: Callable[[Array], Array]) -> Grid:
        """The grid with the cells of each whole cube replaced in place by as many of equal volume.

        Each face is cut from its first node in one order of all nodes, and each cube is the cone
        from its own first node, so neighbours agree. Nodes that touch other cells come first, by
        the parity that bisection goes by.

        `grid` may be one rank's part, if no cube is split between ranks. `on_any_rank` then takes
        flags at its vertices to those that any rank has set.
        """
        at = (grid.points - self.origin) / self.spacing
        index = np.rint(at).astype(np.int32)
        odd = np.where(np.abs(at - index).max(axis=1) < _ROUNDING, (index % 2).sum(axis=1), -2)
        cubes, squares = (_whole_cubes(index, odd, s) for s in (grid.cells, grid.facets))
        others = np.ones(len(grid.cells), dtype=bool)
        frozen = np.zeros(len(at), dtype=bool)
        others[cubes[0]] = False
        frozen[grid.cells[others]] = True
        frozen = on_any_rank(frozen)
        away = np.abs(index - np.rint((self.centre - self.origin) / self.spacing)).sum(axis=1)
        rank = np.argsort(np.lexsort((*index.T, away, np.where(frozen, odd, 4))))
        cells = grid.cells.copy()
        facets = grid.facets.copy()
        for part, (slots, corners) in ((cells, cubes), (facets, squares)):
            part[slots] = _cones(corners, rank)
        return Grid(grid.points, cells, facets, grid.tags)


def is_lattice(grid: Grid) -> bool:
    """Whether it is cut from equal boxes, so near to cubes that bisection halves them evenly."""
    sides = _equal_boxes(grid)
    return sides is not None and bool(sides.max() < 1.2 * sides.min())


def _equal_boxes(grid: Grid) -> Array | None:
    """The sides of the box about each cell, if they are the same for all."""
    extents = np.ptp(grid.points[grid.cells], axis=1)
    return extents[0] if np.allclose(extents, extents[0], rtol=_ROUNDING, atol=0) else None


def _paths(axes: Array, odd: Array, simplices: Array) -> tuple[Array, Array]:
    """Which simplices are paths along the edges, from the most even corner to the most odd.

    Returns their vertices in that order too.
    """
    fits = np.ones(len(simplices), dtype=bool)
    paths = np.take_along_axis(simplices, np.argsort(odd[simplices], axis=1), axis=1)
    for start, end in pairwise(np.ascontiguousarray(paths.T)):
        length = sum(np.abs(axis[end] - axis[start]) for axis in axes)
        fits &= (odd[end] - odd[start] == 1) & (length == 1)
    return fits, paths


def _whole_cubes(index: Array, odd: Array, simplices: Array) -> tuple[Array, Array]:
    """The cubes or squares that are cut as bisection does: their simplices' numbers, and corners.

    Two corners that share an edge have places that differ in one bit.
    """
    dimension = simplices.shape[1] - 1
    axes = np.ascontiguousarray(index.T)
    fits, paths = _paths(axes, odd, simplices)
    count = math.factorial(dimension)
    found = np.flatnonzero(fits)
    diagonals = paths[found, 0].astype(np.int64) * len(index) + paths[found, -1]
    order = np.argsort(diagonals, kind="stable")
    _, first, sizes = np.unique(diagonals[order], return_index=True, return_counts=True)
    slots = found[order][first[sizes == count, None] + np.arange(count)]
    nodes = paths[slots].reshape(len(slots), count * (dimension + 1))
    spans = np.abs(index[nodes[:, -1]] - index[nodes[:, 0]])
    bits = spans * 2 ** (spans.cumsum(axis=1) - spans)
    places = sum(
        (axis[nodes] != axis[nodes[:, :1]]) * bit[:, None].astype(np.int8)
        for axis, bit in zip(axes, bits.T, strict=True)
    )
    corners = np.empty((len(slots), 2**dimension), dtype=simplices.dtype)
    np.put_along_axis(corners, np.asarray(places), nodes, axis=1)
    return slots, corners


def _cones(corners: Array, rank: Array) -> Array:
    """The simplices of each cube: its first node, joined to those of the faces opposite it."""
    size = corners.shape[1]
    if size == 2:
        return corners[:, None]
    first = rank[corners].argmin(axis=1)[:, None]
    corners = np.take_along_axis(corners, first ^ np.arange(size), axis=1)
    places = np.arange(size)
    faces = [corners[:, places & 2**axis > 0] for axis in range(size.bit_length() - 1)]
    bases = np.concatenate([_cones(face, rank) for face in faces], axis=1)
    return np.concatenate([np.broadcast_to(corners[:, :1, None], (*bases.shape[:2], 1)), bases], 2)

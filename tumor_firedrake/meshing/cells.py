"""The sizes, sides and order of a grid's cells. Only NumPy here."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ..support.data import Array, Grid

ROUNDING = 1.001  # a factor by which a cell may exceed a size and still count as having it

_BATCH = 8192  # cells, whose corners fit in the cache


def cell_sizes(points: Array, cells: Array) -> Array:
    """The side of the square or cube that each simplex would be cut from."""
    sizes = np.empty(len(cells))
    for batch, (x, y, *z) in _edges_in_batches(points, cells):
        if z:
            volumes = sum(z[0][i] * (x[i - 2] * y[i - 1] - x[i - 1] * y[i - 2]) for i in range(3))
        else:
            volumes = x[0] * y[1] - y[0] * x[1]
        sizes[batch] = volumes
    return np.cbrt(np.abs(sizes)) if points.shape[1] == 3 else np.sqrt(np.abs(sizes))


def inverse_edges(points: Array, cells: Array) -> Array:
    """For each simplex, the inverse of the matrix whose rows are its edges from the first vertex.

    It is the cofactors over the determinant, and has the shape (dimension, dimension, cells).
    """
    dimension = points.shape[1]
    inverse = np.empty((dimension, dimension, len(cells)))
    for batch, (x, y, *rest) in _edges_in_batches(points, cells):
        if rest:
            (z,) = rest
            pairs = ((y, z), (z, x), (x, y))
            cofactors = [
                [a[j - 2] * b[j - 1] - a[j - 1] * b[j - 2] for j in range(3)] for a, b in pairs
            ]
        else:
            cofactors = [[y[1], -y[0]], [-x[1], x[0]]]
        determinants = (x * cofactors[0]).sum(axis=0)
        np.divide(cofactors, determinants, out=inverse[..., batch])
    return inverse


def _edges_in_batches(points: Array, cells: Array) -> Iterator[tuple[slice, list[Array]]]:
    """Slices of the cells, and their edges from the first vertex, indexed [axis][edge, cell]."""
    axes = np.ascontiguousarray(points.T)
    for start in range(0, len(cells), _BATCH):
        batch = slice(start, start + _BATCH)
        corners = np.ascontiguousarray(cells[batch].T, dtype=np.intp)
        yield batch, [places[1:] - places[0] for places in (axis[corners] for axis in axes)]


def bisections(sizes: Array, dimension: int) -> Array | None:
    """How often the largest cell would be bisected to give each size; None if not all are so."""
    counts = dimension * np.log2(sizes.max() / sizes)
    return np.rint(counts) if np.allclose(counts, np.rint(counts), rtol=0, atol=0.01) else None


def mesh_size(grid: Grid) -> float:
    """The size of the largest cell."""
    if grid.simplicial:
        return float(cell_sizes(grid.points, grid.cells).max())
    corner = [0, 1, 3, 4][: grid.dimension + 1]
    return float(cell_sizes(grid.points, grid.cells[:, corner]).max())


def lumped_masses(grid: Grid) -> Array:
    """The lumped mass of each node of a simplicial grid."""
    dimension = grid.dimension
    parts = cell_sizes(grid.points, grid.cells) ** dimension / math.factorial(dimension + 1)
    return np.bincount(grid.cells.ravel(), np.repeat(parts, dimension + 1), len(grid.points))


def tag_moments(grid: Grid, tags: list[int]) -> Array:
    """For each tag, the area of its simplicial facets and their first moments.

    A facet counts once for each of its cells. So the sum over the parts of a mesh is the whole's.
    """
    facet, _ = facets_in_cells(grid.facets, grid.cells, len(grid.points))
    corners = grid.points[grid.facets[facet]]
    edges = corners[:, 1:] - corners[:, :1]
    areas = np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))
    moments = areas[:, None] * np.column_stack([np.ones(len(areas)), corners.mean(axis=1)])
    return np.array([moments[grid.tags[facet] == tag].sum(axis=0) for tag in tags])


def facets_in_cells(facets: Array, cells: Array, vertices: int) -> tuple[Array, Array]:
    """All pairs of a facet and a cell that has all its vertices, as two arrays of indices."""
    from ..support.sparse import rows_matrix  # reading a case must not wait for SciPy

    on_facet = nodes_of(facets, vertices).astype(np.int8)
    near = np.flatnonzero(sum(on_facet[corner] for corner in cells.T) >= facets.shape[1])
    if not len(near):
        return near, near
    of_facets = rows_matrix(facets, np.ones(facets.shape), vertices)
    of_cells = rows_matrix(cells[near], np.ones((len(near), cells.shape[1])), vertices)
    facet, cell = (of_facets @ of_cells.T == facets.shape[1]).nonzero()
    return facet, near[cell]


def nodes_of(cells: Array, count: int) -> Array:
    """Whether each of `count` nodes belongs to one of the cells."""
    mask = np.zeros(count, dtype=bool)
    mask[cells] = True
    return mask


def longest_edges(points: Array, cells: Array) -> Array:
    """The two ends of each simplex's longest edge."""
    pairs = np.array(list(combinations(range(cells.shape[1]), 2)))
    ends = np.empty((len(cells), 2), dtype=cells.dtype)
    axes = np.ascontiguousarray(points.T)
    for start in range(0, len(cells), _BATCH):
        batch = cells[start : start + _BATCH]
        places = (axis[batch.T] for axis in axes)
        squares = sum((x[pairs[:, 0]] - x[pairs[:, 1]]) ** 2 for x in places)
        ends[start : start + _BATCH] = np.take_along_axis(batch, pairs[np.argmax(squares, 0)], 1)
    return ends


def scrambled(points: Array) -> Array:
    """A hash of each point: 64 bits that look random. The mixing is that of SplitMix64."""
    bits = np.zeros(len(points), dtype=np.uint64)
    for coordinate in np.ascontiguousarray(points.T + 0.0, dtype=float).view(np.uint64):
        bits += coordinate + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits ^= bits >> np.uint64(shift)
            bits *= np.uint64(factor)
    return bits


def in_standard_order(grid: Grid) -> tuple[Grid, Array]:
    """The grid in an order that its geometry decides, and the former index of each point.

    Points go by x, then y, then z. Cells and facets go by their vertices. A point or a facet that
    is listed several times, as in the joined parts of a mesh, is kept once.
    """
    order = np.lexsort(grid.points.T[::-1])
    is_first = np.ones(len(order), dtype=bool)
    is_first[1:] = np.diff(grid.points[order], axis=0).any(axis=1)
    number = np.empty(len(order), dtype=np.int32)
    number[order] = np.cumsum(is_first) - 1
    order = order[is_first]

    cells = number[grid.cells]
    rising = np.sort(cells, axis=1)
    keys = [rising[:, -1], rising[:, -2], (rising[:, 0].astype(np.int64) << 32) + rising[:, 1]]
    cells = (rising if grid.simplicial else cells)[np.lexsort(keys)]
    facets = np.unique(np.column_stack([np.sort(number[grid.facets], axis=1), grid.tags]), axis=0)
    return Grid(grid.points[order], cells, facets[:, :-1].astype(np.int32), facets[:, -1]), order

"""The sizes of a grid's cells. Only NumPy here."""

import math

import numpy as np

from ..support.data import Array, Grid

_BATCH = 8192  # cells, whose corners fit in the cache


def cell_sizes(points: Array, cells: Array) -> Array:
    """The side of the square or cube that each simplex would be cut from."""
    sizes = np.empty(len(cells))
    axes = np.ascontiguousarray(points.T)
    for start in range(0, len(cells), _BATCH):
        corners = np.ascontiguousarray(cells[start : start + _BATCH].T, dtype=np.intp)
        x, y, *z = (places[1:] - places[0] for places in (axis[corners] for axis in axes))
        if z:
            volumes = sum(z[0][i] * (x[i - 2] * y[i - 1] - x[i - 1] * y[i - 2]) for i in range(3))
        else:
            volumes = x[0] * y[1] - y[0] * x[1]
        sizes[start : start + _BATCH] = volumes
    return np.cbrt(np.abs(sizes)) if len(axes) == 3 else np.sqrt(np.abs(sizes))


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


def tag_moments(grid: Grid) -> dict[int, Array]:
    """For each boundary tag, the area of its simplicial facets and their first moments."""
    corners = grid.points[grid.facets]
    edges = corners[:, 1:] - corners[:, :1]
    areas = np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))
    moments = areas[:, None] * np.column_stack([np.ones(len(areas)), corners.mean(axis=1)])
    return {int(tag): moments[grid.tags == tag].sum(axis=0) for tag in np.unique(grid.tags)}

"""Partitioning a grid among the ranks. No Firedrake here, and every rank finds the same."""

import numpy as np

from ..support.data import Array, Grid
from ..support.sparse import rows_matrix
from .entities import Entities


def ranks_of_cells(grid: Grid, ranks: int) -> Array:
    """Recursive coordinate bisection, with each cell weighing its fraction of its vertices."""
    found = np.zeros(len(grid.cells), dtype=np.int32)
    if ranks == 1:
        return found
    fractions = 1 / np.bincount(grid.cells.ravel(), minlength=len(grid.points)).clip(1)
    corners = rows_matrix(grid.cells, np.ones(grid.cells.shape), len(grid.points))
    weights = corners @ fractions
    centres = np.array([corners @ x for x in grid.points.T])

    def split(cells: Array, first: int, parts: int) -> None:
        if parts == 1:
            found[cells] = first
            return
        places = centres.take(cells, axis=1)
        along = places[places.std(axis=1).argmax()]
        keys = np.interp(along, (along.min(), along.max()), (0, 2**16 - 1)).astype(np.uint16)
        cells = cells[np.argsort(keys, kind="stable")]  # a radix sort
        load = np.cumsum(np.take(weights, cells))
        left = parts // 2
        cut = int(np.searchsorted(load, load[-1] * left / parts))
        cut = min(max(cut, left), len(cells) - (parts - left))
        split(cells[:cut], first, left)
        split(cells[cut:], first + left, parts - left)

    split(np.arange(len(grid.cells)), 0, ranks)
    return found


def owners(parts: Array, ranks: Array, count: int) -> Array:
    """For each of `count` vertices or other `parts` of cells, the highest rank of its cells."""
    found = np.zeros(count, dtype=np.int32)
    for rank in range(1, ranks.max() + 1):
        found[parts[ranks == rank]] = rank
    return found


def in_sweep_order(grid: Grid, ranks: Array) -> tuple[Grid, Array]:
    """The grid in the order that Firedrake is to have, and the ranks of its cells.

    The vertices go by rank, those beside the halo last, and then by place. Each cell lists its own
    in rising order.
    """
    owner = owners(grid.cells, ranks, len(grid.points))
    order = np.lexsort((*grid.points.T, _beside_halo(grid.cells, ranks, owner), owner))
    number = np.argsort(order).astype(np.int32)
    cells = np.sort(number[grid.cells], axis=1)
    by_first = np.argsort(cells[:, 0], kind="stable")
    facets = np.sort(number[grid.facets], axis=1)
    return Grid(grid.points[order], cells[by_first], facets, grid.tags), ranks[by_first]


def _beside_halo(cells: Array, ranks: Array, owner: Array) -> Array:
    """The vertices whose owner holds one of their cells with some part that it does not own."""
    found = np.zeros(len(owner), dtype=bool)
    if not ranks.any():
        return found
    near = touching(cells, np.logical_or.reduce([owner[corner] != ranks for corner in cells.T]))
    cells = cells[near]
    ranks = ranks[near]
    foreign = owner[cells] != ranks[:, None]
    found[cells[foreign.any(axis=1, keepdims=True) & ~foreign]] = True
    facets = Entities(np.sort(cells, axis=1), len(owner)).facets_of_cells
    for rank in np.unique(ranks):
        halo = cells[touching(facets, ranks == rank) & (ranks != rank)]
        found[halo[owner[halo] == rank]] = True
    return found


def touching(parts: Array, chosen: Array) -> Array:
    """The cells that share one of their vertices, facets or other `parts` with a chosen cell."""
    theirs = np.zeros(parts.max() + 1, dtype=bool)
    theirs[parts[chosen]] = True
    return np.asarray(np.logical_or.reduce([theirs[part] for part in parts.T]))

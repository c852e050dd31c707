"""A fine band around the interface, made by halving the coarse mesh's cells level by level."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..parameters import Refinement
from ..support.data import Array, Grid
from .balance import balanced, is_lopsided
from .bisection import bisect
from .cells import ROUNDING, cell_sizes, nodes_of
from .demand import Demand
from .part import Part
from .search import Cloud

# From this rank's points to phase fields there, of shape (fields, points). It may be collective.
Phases = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class CoarseMesh:
    """The mesh from which all others are refined.

    Attributes:
        size: that of its largest cell.
        is_bisected: whether its other cells come from that size by bisection, as an organ's do.
            Some then lie between two levels, and need only one or two bisections to reach the next.
        between_levels: is called on all ranks after each level, and may raise.
    """

    part: Part
    size: float
    is_bisected: bool
    between_levels: Callable[[], None]


def interface_cells(cells: Array, u: Array, threshold: float) -> Array:
    """Whether each cell has a vertex with |u| ≤ 1 − ξ, or a change of sign."""
    phase = (np.sign(u) * (np.abs(u) > 1 - threshold)).astype(np.int8)
    return np.asarray(np.abs(sum(phase[corner] for corner in cells.T)) < cells.shape[1])


def interface_points(grid: Grid, phases: Array, threshold: float) -> Array:
    """The nodes with |u| ≤ 1 − ξ, and the vertices of cells that the interface crosses unseen."""
    found = np.zeros(len(grid.points), dtype=bool)
    for u in phases:
        inside = np.abs(u) <= 1 - threshold
        cells = grid.cells[interface_cells(grid.cells, u, threshold)]
        found |= inside | nodes_of(cells[~inside[cells].any(axis=1)], len(u))
    return grid.points[found]


def refine(
    coarse: CoarseMesh,
    refinement: Refinement,
    phases: Phases,
    seeds: Array,
    padded: bool,
    demand: Demand | None = None,
) -> Part:
    """Halve the cells at the interface, their neighbours and all near a seed, `levels` times.

    Cells are also halved until they meet the `demand`, which may take further levels. The ranks
    may give any seeds and any points of the demand: all count for all. Collective.
    """
    part = coarse.part
    comm = part.comm
    fine_size = coarse.size / 2**refinement.levels
    padding = refinement.padding * fine_size if padded else 0.0
    near_seeds = Cloud(comm, seeds)
    smallest = demand.smallest(comm) if demand is not None else math.inf
    depth = refinement.levels
    if smallest < coarse.size:
        depth = max(depth, math.ceil(math.log2(coarse.size / smallest / ROUNDING)))

    values = phases(part.grid.points)
    for level in range(depth):
        points = part.grid.points
        cells = part.grid.cells
        # Cells that only conformity has split are larger; halving them would overshoot h_f.
        size = coarse.size / 2**level * ROUNDING
        sizes = cell_sizes(points, cells)
        eligible = (size / 2 < sizes) & (sizes <= size)
        marked = eligible & (level < refinement.uniform)
        if level < refinement.levels:
            marked |= eligible & _beside_interface(part, values, refinement.threshold)
            margin = refinement.grading * (coarse.size / 2 ** (level + 1) - fine_size)
            rest = eligible & ~marked
            marked[rest] = near_seeds.near_cells(points, cells[rest], padding + margin)
        if demand is not None:
            finer = Cloud(comm, demand.points[demand.sizes < size / ROUNDING**2])
            rest = eligible & ~marked
            marked[rest] = finer.near_cells(points, cells[rest], max(demand.radius, size / 4))

        part = _refined(part, marked, size / 2, coarse.is_bisected)
        if level + 1 < refinement.levels:
            values = np.hstack([values, phases(part.grid.points[len(points) :])])
        if level + 1 < depth and is_lopsided(part):
            moved = balanced(part)
            if level + 1 < refinement.levels:
                values = part.values_at(moved.ids, values.T).T
            part = moved
        coarse.between_levels()
    return part


def oversized_cells(part: Part, demand: Demand, factor: float) -> Array:
    """Whether each cell is larger than `factor` times a size that any rank asks for in it."""
    grid = part.grid
    sizes = cell_sizes(grid.points, grid.cells)
    largest = part.comm.allreduce(sizes.max(initial=0), op=MPI.MAX)
    classes = np.rint(2 * np.log2(sizes / largest)).astype(int)
    found = np.zeros(len(sizes), dtype=bool)
    for number in range(part.comm.allreduce(classes.min(initial=0), op=MPI.MIN), 1):
        chosen = classes == number
        least = part.comm.allreduce(sizes[chosen].min(initial=np.inf), op=MPI.MIN)
        if least < np.inf:
            finer = Cloud(part.comm, demand.points[factor * demand.sizes < least])
            found[chosen] = finer.near_cells(grid.points, grid.cells[chosen], 0.0)
    return found


def _beside_interface(part: Part, phases: Array, threshold: float) -> Array:
    """Whether each cell shares a vertex with one of the interface."""
    cells = part.grid.cells
    touched = np.zeros(len(part.ids), dtype=bool)
    for u in phases:
        touched[cells[interface_cells(cells, u, threshold)]] = True
    return np.asarray(part.combine(touched, MPI.MAX)[cells].any(axis=1))


def _refined(part: Part, marked: Array, size: float, is_bisected: bool) -> Part:
    """The mesh in which the marked cells are at most of a size, which is half theirs or more."""
    while part.comm.allreduce(bool(marked.any()), op=MPI.LOR):
        if not is_bisected:
            return bisect(part, marked).part
        sizes = cell_sizes(part.grid.points, part.grid.cells)
        part, marked = bisect(part, marked, once=sizes * ROUNDING**2 < 2 * size)
        marked &= cell_sizes(part.grid.points, part.grid.cells) > size
    return part

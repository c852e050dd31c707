"""A fine band around the interface, made by bisecting the coarse mesh in netgen."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import partial

import netgen.meshing
import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from ..parameters import Refinement
from ..support.data import Array, Grid
from ..support.ranks import Communicator, in_chunks
from ..support.sparse import rows_matrix
from .cells import bisections, cell_sizes
from .demand import Demand
from .geometry import search_tree
from .lattice import Lattice
from .split import Splitter

# From points to one or more phase fields there, of shape (fields, points).
Phases = Callable[[Array], Array]

_ROUNDING = 1.001


class Zone(IntEnum):
    """Where a node lies in the fine band."""

    CORE = 0
    EDGE = 1  # a neighbour touches a coarser cell
    OUTSIDE = 2  # it touches a coarser cell itself


@dataclass(frozen=True, eq=False)
class Band:
    """A refined mesh, and which of its cells have the size h_f."""

    grid: Grid
    fine: Array

    @classmethod
    def of(cls, grid: Grid, fine_size: float) -> "Band":
        """That of a grid whose fine cells have a size."""
        return cls(grid, cell_sizes(grid.points, grid.cells) <= fine_size * _ROUNDING)

    def zones(self, u: Array) -> Array:
        """The `Zone` of each node, with the sign of u there.

        By the sign, even an interface that has jumped over a node is noticed.
        """
        cells = self.grid.cells
        outside = _nodes_of(cells[~self.fine], len(u))
        near = _nodes_of(cells[outside[cells].any(axis=1)], len(u))
        return (np.sign(u) * (outside.astype(np.int8) + near)).astype(np.int8)


def farthest_zone(zones: Array, u: Array, threshold: float) -> int:
    """The farthest of some nodes' `Band.zones` that the interface has come to, or has passed."""
    entered = np.sign(zones) * u <= 1 - threshold
    return int(np.abs(zones[entered]).max(initial=Zone.CORE))


def interface_cells(cells: Array, u: Array, threshold: float) -> Array:
    """Whether each cell has a vertex with |u| ≤ 1 − ξ, or a change of sign."""
    phase = (np.sign(u) * (np.abs(u) > 1 - threshold)).astype(np.int8)
    return np.abs(phase[cells].sum(axis=1)) < cells.shape[1]


def interface_points(grid: Grid, phases: Array, threshold: float) -> Array:
    """The nodes with |u| ≤ 1 − ξ, and the vertices of cells that the interface crosses unseen."""
    found = np.zeros(len(grid.points), dtype=bool)
    for u in phases:
        inside = np.abs(u) <= 1 - threshold
        cells = grid.cells[interface_cells(grid.cells, u, threshold)]
        found |= inside | _nodes_of(cells[~inside[cells].any(axis=1)], len(u))
    return grid.points[found]


def refine(
    coarse: Grid,
    refinement: Refinement,
    phases: Phases,
    seeds: Array,
    padded: bool,
    lattice: Lattice | None = None,
    comm: Communicator | None = None,
    demand: Demand | None = None,
) -> tuple[Band, Array]:
    """Halve the cells at the interface, their neighbours and all near a seed, `levels` times.

    Cells are also halved until they meet the `demand`, which may take further levels.

    Returns the phases at the band's points too. `phases` is asked once for each, in their order.
    The ranks of `comm` divide the searches among them.
    """
    points = coarse.points
    cells = coarse.cells
    sizes = cell_sizes(points, cells)
    coarse_size = sizes.max()
    counts = bisections(sizes, coarse.dimension)
    between = counts is not None and (counts % coarse.dimension).any()
    bisector = Splitter(coarse) if between else Bisector(coarse)
    fine_size = coarse_size / 2**refinement.levels
    padding = refinement.padding * fine_size if padded else 0.0
    tree = search_tree(seeds) if len(seeds) else None
    values = phases(points)
    from_coarse = sp.eye_array(len(points), format="csr")

    depth = refinement.levels
    if demand:
        depth = max(depth, math.ceil(math.log2(coarse_size / demand.sizes.min() / _ROUNDING)))

    for level in range(depth):
        # Cells that only conformity has split are larger; halving them would overshoot h_f.
        size = coarse_size / 2**level * _ROUNDING
        eligible = (size / 2 < sizes) & (sizes <= size)
        touched = np.zeros(len(points), dtype=bool)
        for u in values if level < refinement.levels else ():
            touched[cells[interface_cells(cells, u, refinement.threshold)]] = True
        marked = eligible & (touched[cells].any(axis=1) | (level < refinement.uniform))
        rest = np.flatnonzero(eligible & ~marked)
        if tree is not None and len(rest) and level < refinement.levels:
            margin = refinement.grading * (coarse_size / 2 ** (level + 1) - fine_size)
            near = partial(_within, tree, points, padding + margin)
            marked[rest] = np.concatenate(in_chunks(comm, near, cells[rest]))
        rest = np.flatnonzero(eligible & ~marked)
        finer = demand.where(demand.sizes < size / _ROUNDING**2) if demand else None
        if finer and len(rest):
            near = partial(_within, search_tree(finer.points), points, max(finer.radius, size / 4))
            marked[rest] = np.concatenate(in_chunks(comm, near, cells[rest]))
        if marked.any():
            interpolation = bisector.bisect(marked, size / 2)
            points = bisector.points
            cells = bisector.cells
            sizes = cell_sizes(points, cells)
            values = np.hstack([values, phases(points[values.shape[1] :])])
            from_coarse = interpolation @ from_coarse

    grid = Grid(points, cells, *_inherit_facets(coarse, cells, from_coarse))
    grid = lattice.align(grid, comm) if lattice else grid
    return Band(grid, sizes <= fine_size * _ROUNDING), values


def oversized_cells(grid: Grid, demand: Demand, factor: float) -> Array:
    """Whether each cell is larger than `factor` times a size that is asked for in it."""
    sizes = cell_sizes(grid.points, grid.cells)
    found = np.zeros(len(sizes), dtype=bool)
    classes = np.rint(2 * np.log2(sizes / sizes.max()))
    for number in np.unique(classes):
        cells = np.flatnonzero(classes == number)
        finer = demand.where(factor * demand.sizes < sizes[cells].min())
        if len(finer):
            found[cells] = _within(search_tree(finer.points), grid.points, 0.0, grid.cells[cells])
    return found


def _nodes_of(cells: Array, count: int) -> Array:
    mask = np.zeros(count, dtype=bool)
    mask[cells] = True
    return mask


def _within(tree: KDTree, points: Array, distance: float, cells: Array) -> Array:
    """Whether the ball around each cell comes within a distance of a point of the tree."""
    corners = points[cells]
    centres = corners.mean(axis=1)
    radius = distance + np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    return tree.query(centres, distance_upper_bound=radius.max())[0] <= radius


class Bisector:
    """A netgen mesh that is read and marked through arrays. New points follow the old ones."""

    def __init__(self, grid: Grid) -> None:
        self.points = grid.points
        self.cells = grid.cells
        self._dimension = grid.dimension
        self._mesh = netgen.meshing.Mesh(dim=grid.dimension)
        for table in ("edges", "faces"):  # they would take twice as long as the bisection
            self._mesh.EnableTable(table, False)
        self._mesh.AddPoints(np.ascontiguousarray(grid.points, dtype=float))
        self._mesh.Add(netgen.meshing.FaceDescriptor(surfnr=1, domin=1, bc=1))
        cells = np.ascontiguousarray(grid.cells, dtype=np.int32)
        self._mesh.AddElements(dim=grid.dimension, index=1, data=cells, base=0)

    def _elements(self) -> Array:
        mesh = self._mesh
        return (mesh.Elements2D() if self._dimension == 2 else mesh.Elements3D()).NumPy()

    def bisect(self, marked: Array, size: float = 0.0) -> sp.csr_array:
        """Halve the marked cells, whatever `size`. Returns the interpolation to the new points."""
        old_points = self.points
        old_cells = self.cells
        mesh = self._mesh
        self._elements()["refine"] = marked
        mesh.Refine(adaptive=True)
        self.points = np.array(mesh.Coordinates())
        self.cells = self._elements()["nodes"][:, : self._dimension + 1] - np.int32(1)

        # One child keeps its parent's number, so a chain of parents ends at an old cell.
        parents = mesh.parentsurfaceelements if self._dimension == 2 else mesh.parentelements
        parent = parents.NumPy()["i"]
        home = np.empty(len(self.points), dtype=np.int32)
        home[self.cells] = np.arange(len(self.cells))[:, None]
        home = home[len(old_points) :]
        while (new := home >= len(old_cells)).any():
            home[new] = parent[home[new]]

        vertices = old_cells[home]
        origin = old_points[vertices[:, 0]]
        edges = (old_points[vertices[:, 1:]] - origin[:, None]).transpose(0, 2, 1)
        local = np.linalg.solve(edges, (self.points[len(old_points) :] - origin)[..., None])[..., 0]
        # Bisection makes the weights dyadic fractions; rounding restores the exact zeros.
        local = np.round(local * 1024) / 1024
        weights = np.column_stack([1 - local.sum(axis=1), local])
        rows = rows_matrix(vertices, weights, len(old_points))
        rows.eliminate_zeros()
        return sp.vstack([sp.eye_array(len(old_points)), rows], format="csr")


def _inherit_facets(coarse: Grid, cells: Array, from_coarse: sp.csr_array) -> tuple[Array, Array]:
    """The facets of the refined cells that lie in tagged coarse facets, and their tags."""
    if not len(coarse.facets):
        return coarse.facets, coarse.tags
    vertices = rows_matrix(coarse.facets, np.ones(coarse.facets.shape), len(coarse.points))
    lies_in = sp.csr_array(from_coarse @ vertices.T >= 1, dtype=float)
    cells = cells[(lies_in.sum(axis=1) > 0)[cells].sum(axis=1) >= coarse.dimension]
    counts = rows_matrix(cells, np.ones(cells.shape), lies_in.shape[0]) @ lies_in
    cell, facet = (counts == coarse.dimension).nonzero()
    chosen = lies_in[cells[cell].ravel(), np.repeat(facet, cells.shape[1])] > 0
    return cells[cell].ravel()[chosen].reshape(-1, coarse.dimension), coarse.tags[facet]

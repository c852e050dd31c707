"""Geometry of meshes that are given as arrays. Nothing here imports Firedrake.

The module has three parts: cells and distances, point location, and the zero set of a P1 function.

Point location rests on one test, `Barycentric`. The three routines that use it differ only in how
they find candidate cells, since each faces another ratio of points to cells:

    CellSearch         nodes of a similar mesh: the cells about the nearest node
    cells_containing   arbitrary points, perhaps in no cell or in two: a ball about each cell
    rasterize          all pixels of an image: scan lines through each cell
"""

import itertools
import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..support.data import Array, Grid

# SciPy is imported where it is used, since reading a case imports this module and must be quick.
if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

# By dimension, the edges and the simplices of a quadrilateral and a hexahedron in VTK's order.
_SQUARE = [(0, 1), (1, 2), (2, 3), (3, 0)]
_EDGES = {
    2: _SQUARE,
    3: [*_SQUARE, *((a + 4, b + 4) for a, b in _SQUARE), *((a, a + 4) for a in range(4))],
}
_SIMPLICES = {
    2: [[0, 1, 2], [0, 2, 3]],
    3: [[0, a, b, 6] for a, b in [(1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1)]],
}

# Marching simplices, with the positive vertices sorted first. By the number of vertices and of
# positive ones: the pieces of the zero set, with each corner given as the edge on which it lies.
_PIECES = {
    2: {1: [[(0, 1)]]},
    3: {1: [[(0, 1), (0, 2)]], 2: [[(0, 2), (1, 2)]]},
    4: {
        1: [[(0, 1), (0, 2), (0, 3)]],
        2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
        3: [[(0, 3), (1, 3), (2, 3)]],
    },
}

_TOLERANCE = 1e-9  # by which a barycentric coordinate may be negative
_PIXEL_TOLERANCE = 1e-7  # so that round-off cannot drop a pixel that lies on a face

# The nearest nodes in whose cells a `CellSearch` looks, in turn. With 0 it finds only the nodes
# themselves, and most points are such. Nearly all others lie in a cell of their nearest node.
SEARCH_WIDTHS = (0, 1, 8, 64, 512, math.inf)

# How much is handled at once, to bound the memory.
_SEARCH_PAIRS = 20_000  # of a point and a node near it
_SEARCH_CELLS = 10_000
_RASTER_CELLS = 100_000
_RASTER_PIXELS = 4_000_000


# Cells and distances


def as_simplices(cells: Array, dimension: int) -> Array:
    """Quadrilaterals as two triangles each and hexahedra as six tetrahedra; simplices unchanged."""
    if cells.shape[1] == dimension + 1:
        return cells
    return cells[:, _SIMPLICES[dimension]].reshape(-1, dimension + 1)


def edges_of(cells: Array, dimension: int) -> Array:
    """The (n, 2) nodes at the ends of each cell's edges. A shared edge is listed for every cell."""
    if cells.shape[1] == dimension + 1:
        pairs = list(itertools.combinations(range(dimension + 1), 2))
    else:
        pairs = _EDGES[dimension]
    return cells[:, pairs].reshape(-1, 2)


def measure(grid: Grid) -> float:
    """The area or volume of a simplicial grid: the sum of |det(x₁ − x₀, …, x_d − x₀)| / d!."""
    corners = grid.points[grid.cells]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    return float(volumes.sum() / math.factorial(grid.dimension))


def ragged_indices(counts: Array) -> tuple[Array, Array]:
    """All pairs (i, j) with j < counts[i], as two arrays: a nested loop for NumPy."""
    outer = np.repeat(np.arange(len(counts)), counts)
    starts = np.cumsum(counts) - counts
    return outer, np.arange(len(outer)) - starts[outer]


def search_tree(points: Array, **options: Any) -> "KDTree":
    """A k-d tree for nearest-neighbour searches, which splits at midpoints.

    Once a compiled kernel has turned subnormal numbers off, SciPy's split at the median recurses
    without end, and kills the process, if most of a node's points share the coordinate 0.
    """
    from scipy.spatial import KDTree

    return KDTree(points, balanced_tree=False, **options)


def distances_to(points: Array, pieces: Array) -> Array:
    """The distance from each point to a polyline or a triangulated surface.

    `pieces` has the shape (n, 2 or 3 corners, d). For each point, only the 16 segments or 24
    triangles with the nearest centroids are examined.
    """
    count = min(len(pieces), 8 * pieces.shape[1])
    best = np.full(len(points), np.inf)
    near = search_tree(pieces.mean(axis=1)).query(points, count)[1].reshape(len(points), count)
    for column in near.T:
        corners = pieces[column] - points[:, None]
        sides = np.roll(corners, -1, axis=1) - corners
        along = -(corners * sides).sum(axis=2) / np.maximum((sides**2).sum(axis=2), 1e-300)
        feet = corners + np.clip(along, 0, 1)[..., None] * sides
        best = np.minimum(best, np.linalg.norm(feet, axis=2).min(axis=1))
        if pieces.shape[1] == 3:  # The nearest point may lie inside the triangle.
            normal = np.cross(sides[:, 0], sides[:, 1])[:, None]
            over = ((np.cross(corners, sides) * normal).sum(axis=2) > 0).all(axis=1)
            height = abs((corners * normal)[over, 0].sum(axis=1))
            best[over] = np.minimum(best[over], height / np.linalg.norm(normal[over, 0], axis=1))
    return best


# Point location


class Barycentric:
    """The barycentric coordinates λ of simplices with the (n, d + 1, d) corners x₀, …, x_d.

    They satisfy x = Σ λᵢ xᵢ and Σ λᵢ = 1. A simplex contains x if no λᵢ is negative, and a P1
    function with the nodal values uᵢ is Σ λᵢ uᵢ there.
    """

    def __init__(self, corners: Array) -> None:
        self._origins = np.ascontiguousarray(corners[:, 0])
        self._inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])

    def at(self, points: Array, simplices: Array | None = None) -> Array:
        """λ of each point in the simplex of the given index; by default, point i in simplex i."""
        origins = self._origins
        inverses = self._inverses
        if simplices is not None:
            origins = origins.take(simplices, axis=0)
            inverses = inverses.take(simplices, axis=0)
        others = np.einsum("pi,pij->pj", points - origins, inverses)
        return np.column_stack([1 - sum(others.T), others])

    def gradients(self) -> Array:
        """∂λᵢ/∂xⱼ in each simplex, indexed [simplex, j, i]."""
        first = -np.einsum("pji->pj", self._inverses)
        return np.concatenate([first[..., None], self._inverses], axis=2)


class OutsideError(ValueError):
    """A point lies in no cell of the grid. The argument is its list of coordinates."""


class CellSearch:
    """Finds the simplices of a grid that contain some points, as the transfer to a new mesh needs.

    A point within `tolerance` of a node is taken for that node.
    """

    def __init__(self, grid: Grid, tolerance: float) -> None:
        self._grid = grid
        self._tree = search_tree(grid.points)
        self._tolerance = tolerance

    def locate(self, points: Array, width: float) -> tuple[Array, Array, Array]:
        """The points that one of `SEARCH_WIDTHS` finds, their cells' vertices, and λ there."""
        grid = self._grid
        corners = grid.dimension + 1
        if not (width and len(points) and len(grid.cells)):
            distances, nearest = self._tree.query(points, distance_upper_bound=self._tolerance)
            hit = np.flatnonzero(np.isfinite(distances))
            weights = np.tile(np.eye(1, corners), (len(hit), 1))
            return hit, np.repeat(nearest[hit, None], corners, axis=1), weights
        if width == math.inf:
            point, cell = cells_containing(grid.points, grid.cells, points)
            return self._first_hits(points, point, cell)

        count = min(int(width), len(grid.points))
        batches = min(len(points), 1 + len(points) * count // _SEARCH_PAIRS)
        found = []
        for batch in np.array_split(np.arange(len(points)), batches):
            near = self._tree.query(points[batch], count)[1].ravel()
            candidates = self._cells_of_nodes[near]
            point = np.repeat(batch, np.diff(candidates.indptr[::count]))
            found.append(self._first_hits(points, point, candidates.indices))
        hit, vertices, weights = map(np.concatenate, zip(*found, strict=True))
        return hit, vertices, weights

    @cached_property
    def _cells_of_nodes(self) -> "csr_array":
        from ..support.sparse import rows_matrix

        cells = self._grid.cells
        return rows_matrix(cells, np.ones(cells.shape, dtype=bool), self._tree.n).T.tocsr()

    def _first_hits(self, points: Array, point: Array, cell: Array) -> tuple[Array, Array, Array]:
        """As `locate`, from pairs of a point and a cell that may contain it."""
        numbers, cell = np.unique(cell, return_inverse=True)
        cells = self._grid.cells[numbers]
        weights = Barycentric(self._grid.points[cells]).at(points[point], cell)
        inside = np.flatnonzero(weights.min(axis=1) > -_TOLERANCE)
        hit, first = np.unique(point[inside], return_index=True)
        weights = weights[inside[first]]
        weights[weights < _TOLERANCE] = 0.0
        return hit, cells[cell[inside[first]]], weights / weights.sum(axis=1, keepdims=True)


def cells_containing(points: Array, cells: Array, probes: Array) -> Array:
    """All pairs of a probe and a simplex that contains it, as two rows of indices.

    A probe outside the mesh is in no pair, and one where cells overlap is in several.
    """
    tree = search_tree(probes)
    pairs = []
    for begin in range(0, len(cells), _SEARCH_CELLS):
        corners = points[cells[begin : begin + _SEARCH_CELLS]]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1) * (1 + 1e-6)
        near = tree.query_ball_point(centres, radii, return_sorted=False)
        cell = np.repeat(np.arange(len(near)), [len(found) for found in near])
        probe = np.fromiter(itertools.chain.from_iterable(near), int, len(cell))
        candidates, candidate = np.unique(cell, return_inverse=True)
        coordinates = Barycentric(corners[candidates]).at(probes[probe], candidate)
        inside = coordinates.min(axis=1) >= -_TOLERANCE
        pairs.append(np.array([probe[inside], cell[inside] + begin]))
    return np.hstack(pairs)


def rasterize(
    nodes: Array, cells: Array, values: Array, shape: tuple[int, ...]
) -> tuple[tuple[slice, ...], Array]:
    """Evaluate a P1 function at the pixels of an image, at a cost that follows the cells given.

    Args:
        nodes: the positions of the mesh's nodes, as fractional indices of the image.
        cells: the cells to be drawn.
        values: the function's values at the nodes.
        shape: that of the image.

    Returns:
        The slices of the box about the cells, and the values in it, with NaN outside the cells.
    """
    cells = as_simplices(cells, nodes.shape[1])
    used = np.zeros(len(nodes), dtype=bool)
    used[cells] = True
    start = np.clip(np.floor(nodes[used].min(axis=0, initial=max(shape))), 0, shape).astype(int)
    stop = np.clip(np.ceil(nodes[used].max(axis=0, initial=-1)) + 1, start, shape).astype(int)
    result = np.full(stop - start, np.nan, dtype=np.float32)
    nodes = nodes - start
    ceiling = np.clip(np.ceil(nodes - _PIXEL_TOLERANCE), 0, result.shape).astype(np.int32)
    floor = np.clip(np.floor(nodes + _PIXEL_TOLERANCE) + 1, 0, result.shape).astype(np.int32)
    for begin in range(0, len(cells), _RASTER_CELLS):
        chunk = cells[begin : begin + _RASTER_CELLS]
        first = ceiling[chunk.T].min(axis=0)
        extent = floor[chunk.T].max(axis=0) - first
        hit = np.flatnonzero((extent > 0).all(axis=1))
        batch = np.cumsum(extent[hit].prod(axis=1, dtype=np.int64)) // _RASTER_PIXELS
        for part in np.split(hit, np.flatnonzero(np.diff(batch)) + 1):
            if len(part):
                _scan(result, nodes[chunk[part]], values[chunk[part]], first[part], extent[part])
    return tuple(map(slice, start, stop)), result


def _scan(result: Array, corners: Array, values: Array, first: Array, extent: Array) -> None:
    """Fill simplices row by row, given the first pixel and the extent of the box about each."""
    barycentric = Barycentric(corners)
    gradients = barycentric.gradients()

    # The first pixel of each row of each box, and λ there.
    cell, row_number = ragged_indices(extent[:, :-1].prod(axis=1))
    start = barycentric.at(first)[cell]
    pixel = first[cell]
    for axis in range(result.ndim - 1):
        row_number, step = np.divmod(row_number, extent[cell, axis])
        start += step[:, None] * gradients[cell, axis]
        pixel[:, axis] += step

    # Along a row, the simplex is the interval in which no λ is negative.
    slope = gradients[cell, -1]
    roots = -(start + _PIXEL_TOLERANCE) / np.where(slope == 0, 1e-200, slope)
    low = np.ceil(np.where(slope >= 0, roots, 0).max(axis=1).clip(0, extent[cell, -1]))
    high = np.floor(np.where(slope < 0, roots, np.inf).min(axis=1).clip(-1, extent[cell, -1] - 1))
    row, step = ragged_indices(np.maximum(high - low + 1, 0).astype(int))
    step += low.astype(int)[row]
    value = (start * values[cell]).sum(axis=1)
    increment = (slope * values[cell]).sum(axis=1)
    flat = np.ravel_multi_index(tuple(pixel.T), result.shape)
    result.reshape(-1)[flat[row] + step] = value[row] + step * increment[row]


# The zero set


def crossed_cells(cells: Array, values: Array) -> Array:
    """The cells through which the zero set passes: some of their nodes are positive, not all."""
    positive = (values > 0).astype(np.int8)
    count = sum(positive[corner] for corner in cells.T)
    return cells[(count > 0) & (count < cells.shape[1])]


class ZeroSet:
    """The set φ = 0 of a P1 function: an interface if φ is u, or a section if φ is a height.

    It consists of pieces: points on edges, segments in triangles, or triangles in tetrahedra.
    Each corner of a piece lies on an edge from a node a with φ > 0 to a node b with φ ≤ 0, at

        (1 − θ) x_a + θ x_b,   θ = φ_a / (φ_a − φ_b).

    Args:
        simplices: edges, triangles or tetrahedra, whether the set crosses them or not.
        values: φ at the nodes.
    """

    def __init__(self, simplices: Array, values: Array) -> None:
        self._simplices = crossed_cells(simplices, values)
        self._values = values

    @cached_property
    def edges(self) -> Array:
        """The nodes a and b for each corner of each piece, indexed [piece, corner, end]."""
        order = np.argsort(-self._values[self._simplices], axis=1)
        simplices = np.take_along_axis(self._simplices, order, axis=1)
        positives = (self._values[simplices] > 0).sum(axis=1)
        return np.concatenate(
            [
                simplices[positives == count][:, piece]
                for count, pieces in _PIECES[simplices.shape[1]].items()
                for piece in pieces
            ]
        )

    def interpolate(self, nodal: Array) -> Array:
        """Nodal scalars or vectors at the pieces' corners. The nodes' positions give the pieces."""
        theta = self._theta if nodal.ndim == 1 else self._theta[..., None]
        return (1 - theta) * nodal[self.edges[..., 0]] + theta * nodal[self.edges[..., 1]]

    def tangent_planes(self, points: Array) -> tuple[Array, Array]:
        """A point and the unit normal n = ∇φ / |∇φ| of the plane φ = 0 in each crossed cell.

        The point is c − φ(c) n / |∇φ|, the projection of the cell's centroid c onto the plane.
        """
        corners = points[self._simplices]
        values = self._values[self._simplices]
        differences = (values[:, 1:] - values[:, :1])[..., None]
        gradients = np.linalg.solve(corners[:, 1:] - corners[:, :1], differences)[..., 0]
        lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
        normals = gradients / lengths
        distances = values.mean(axis=1, keepdims=True) / lengths
        return corners.mean(axis=1) - distances * normals, normals

    @cached_property
    def _theta(self) -> Array:
        ends = self._values[self.edges]
        return ends[..., 0] / (ends[..., 0] - ends[..., 1])

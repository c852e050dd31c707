"""The mesh of a set of voxels: large cells inside, and small ones along its boundary."""

import itertools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import maximum_filter, minimum_filter
from scipy.sparse.csgraph import connected_components

from ..parameters import Box
from ..support.data import Array, Grid
from .box import box_grid
from .cells import cell_sizes
from .netgen_mesh import NetgenMesh

_ROUNDING = 1e-6
_SEPARATION = 1e-4  # a split node moves this fraction of the way to the centre of its cells


def voxel_grid(
    inside: Array, affine: Array, block: Array, depths: Callable[[Array], Array]
) -> Grid:
    """Mesh an organ: simplices that fill the true voxels, with the tag 1 on all their boundary.

    It starts from a lattice of large cells, and bisects those that the boundary crosses. A cell
    that is then still partly outside stays if it is half inside and holds no piece of a wall. So a
    wall may come out thicker, but never has a gap.

    Args:
        inside: which voxels belong to the organ.
        affine: from a voxel's indices to its centre.
        block: the largest cells' size along each axis, in voxels.
        depths: for the centres of cells on the boundary, how often the largest are to be halved.
    """
    matrix = affine[:-1, :-1]
    dimension = inside.ndim
    corner = affine[:-1, -1] - matrix.sum(axis=1) / 2
    inverse = np.linalg.inv(matrix)
    counts = np.ceil(inside.shape / block).astype(int)
    lattice = box_grid(Box([0] * dimension, counts * block, counts.tolist()), mirrored=True)
    organ = _SummedAreaTable(inside)
    cells = lattice.cells[organ.count(lattice.points, lattice.cells)[0] > 0]
    points, cells = _without_unused_nodes(lattice.points @ matrix.T + corner, cells)
    largest = cell_sizes(points, cells).max()
    mesh = NetgenMesh(points, cells)

    for level in itertools.count():
        at = (points - corner) @ inverse.T
        count, total = organ.count(at, cells)
        levels = np.floor(np.log2(largest / cell_sizes(points, cells)) + 0.01).astype(int)
        mixed = (count > 0) & (count < total)
        marked = mixed & (levels == level)
        marked[marked] = depths(points[cells[marked]].mean(axis=1)) > level
        if not marked.any():
            break
        mesh.halve(marked)
        points = mesh.points
        cells = mesh.cells

    kept = 2 * count >= total
    for level in np.unique(levels[mixed & kept]):
        candidates = mixed & kept & (levels == level)
        walls = _SummedAreaTable(thin_walls(inside, np.ceil(block / 2**level)))
        kept[candidates] = walls.count(at, cells[candidates])[0] == 0
    return _split_pinched_nodes(*_without_unused_nodes(points, cells[kept]))


def thin_walls(inside: Array, radius: Array) -> Array:
    """The gaps that a coarse cell must not bridge, such as the fissure between two hemispheres.

    These are the false voxels between true ones up to twice `radius` voxels apart, with one radius
    for each axis: the morphological closing by a box, less the mask itself.
    """
    margins = [int(n) for n in radius]
    window = [2 * n + 1 for n in margins]
    padded = np.pad(inside, [(n, n) for n in margins])
    closed = minimum_filter(maximum_filter(padded, window), window)
    return closed[tuple(slice(n, -n) for n in margins)] & ~inside


class _SummedAreaTable:
    """Counts the true voxels in boxes, from the sums over all boxes that start at the origin.

    Each count then takes 2^d look-ups, by inclusion and exclusion, however large the box is.
    """

    def __init__(self, marked: Array) -> None:
        self._shape = marked.shape
        self._sums = np.pad(marked, (1, 0)).astype(np.int32)
        for axis in range(marked.ndim):
            np.cumsum(self._sums, axis=axis, out=self._sums)

    def count(self, at: Array, cells: Array) -> tuple[Array, Array]:
        """The true voxels, and all voxels, that the box about each cell reaches into.

        `at` has the nodes in units of voxels, from the image's lower corner.
        """
        first = np.floor(at + _ROUNDING).astype(np.int32)[cells].min(axis=1)
        beyond = np.ceil(at - _ROUNDING).astype(np.int32)[cells].max(axis=1)
        ends = np.clip([first, beyond], 0, self._shape)
        count = np.zeros(len(cells), dtype=int)
        for sides in np.ndindex(*[2] * len(self._shape)):
            index = tuple(ends[side, :, axis] for axis, side in enumerate(sides))
            count += (-1) ** (len(sides) - sum(sides)) * self._sums[index]
        return count, (beyond - first).prod(axis=1)


def _without_unused_nodes(points: Array, cells: Array) -> tuple[Array, Array]:
    """The points that the cells use, and the cells in their new numbering."""
    used, numbers = np.unique(cells, return_inverse=True)
    return points[used], numbers.reshape(cells.shape).astype(np.int32)


def _split_pinched_nodes(points: Array, cells: Array) -> Grid:
    """The grid in which cells that meet only in a corner or an edge no longer share its nodes.

    A shared node would let tumor and nutrient leak between voxels that touch only diagonally. Each
    group of cells that is connected through facets gets its own copy of the node.
    """
    cells = np.sort(cells, axis=1)
    width = cells.shape[1]
    slots = np.arange(cells.size).reshape(cells.shape)
    faces = np.concatenate([np.delete(slots, vertex, axis=1) for vertex in range(width)])
    faces = faces[np.lexsort(cells.ravel()[faces].T)]
    nodes = cells.ravel()[faces]
    shared = (nodes[1:] == nodes[:-1]).all(axis=1)
    links = faces[:-1][shared].ravel(), faces[1:][shared].ravel()
    graph = sp.coo_array((np.ones(len(links[0]), dtype=bool), links), shape=[cells.size] * 2)
    count, numbers = connected_components(graph, directed=False)

    old = np.empty(count, dtype=int)
    old[numbers] = cells.ravel()
    centres = np.repeat(points[cells].mean(axis=1), width, axis=0)
    towards = np.column_stack([np.bincount(numbers, x) for x in centres.T])
    towards = towards / np.bincount(numbers)[:, None] - points[old]
    points = points[old] + _SEPARATION * (np.bincount(old)[old] > 1)[:, None] * towards
    facets = numbers[faces[~(np.append(shared, False) | np.append(False, shared))]]
    return Grid(points, numbers.reshape(cells.shape), facets, np.ones(len(facets), dtype=np.int32))

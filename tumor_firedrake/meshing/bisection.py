"""One round of netgen's bisection on a distributed mesh.

Each rank gives its own cells to netgen. For the pieces to fit, the ranks first agree on the edges
that will be split. netgen cannot be told to split an edge, only a cell. So an edge that a neighbour
needs gets an overlap of one auxiliary cell, which touches the mesh nowhere else and is marked.

The order of the edges depends on their positions alone. The result is therefore the same on any
number of ranks, and cells may change ranks between two rounds.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..support.data import Array, Grid
from ..support.forest import StarForest
from ..support.ranks import rows_before, together
from ..support.sparse import rows_matrix
from .cells import nodes_of, scrambled
from .entities import numbered
from .geometry import search_tree
from .netgen_mesh import NetgenMesh
from .part import Part

_JITTER = 1e-4  # of a vertex's shortest edge

# From an edge's midpoint to the other corners of its auxiliary cell, in units of its length.
_APEXES = np.array([[0.31, 0.43, 0.17], [-0.23, 0.19, 0.47]])


class Bisection(NamedTuple):
    """The result of a round.

    Attributes:
        part: the refined mesh. Its new vertices follow the old ones.
        from_marked: whether each of its cells lies in one that was marked.
    """

    part: Part
    from_marked: Array


def bisect(part: Part, marked: Array, once: Array | None = None) -> Bisection:
    """Halve the marked cells, and bisect others until no node hangs. Collective.

    Those of the marked cells that are flagged in `once` are only split across their longest edge.
    """
    grid = part.grid
    edges = _Edges(part)
    halved = marked if once is None else marked & ~once
    in_halved = np.zeros(len(edges.ends), dtype=bool)
    in_halved[edges.of_cells[halved]] = True
    asked = np.zeros_like(in_halved)
    asked[edges.longest[marked & ~halved]] = True
    split = edges.closure(in_halved | asked)

    changed = split[edges.longest]
    groups = [grid.cells[chosen] for chosen in (halved, marked & ~halved, changed & ~marked)]
    auxiliary = edges.ends[split & ~in_halved & (asked | edges.is_shared)]
    parents = edges.ends[split]
    with together(part.comm):
        children, group = _netgen_children(edges.points, groups, auxiliary, parents)

    # The ids must rise, so the midpoints are put in their order.
    ids = edges.ids_of_midpoints(split)
    order = np.argsort(ids)
    parents = parents[order]
    number = np.concatenate([np.arange(len(grid.points)), len(grid.points) + np.argsort(order)])
    children = number.astype(np.int32)[children]

    points = np.concatenate([grid.points, grid.points[parents].sum(axis=1) / 2])
    cells = np.concatenate([grid.cells[~changed], children])
    refined = Grid(points, cells, *_inherited_facets(grid, cells, parents))
    from_marked = np.concatenate([np.zeros((~changed).sum(), dtype=bool), group < 2])
    return Bisection(Part(part.comm, refined, np.concatenate([part.ids, ids[order]])), from_marked)


class _Edges:
    """The edges of a part.

    Attributes:
        points: the vertices, each moved a little in a way that its position decides. Then no two
            edges are equally long, and all ranks break ties alike.
        ends: the two vertices of each edge.
        of_cells: the edges of each cell.
        longest: the longest of those.
        is_shared: whether both ends are on other ranks too.
    """

    def __init__(self, part: Part) -> None:
        self._part = part
        grid = part.grid
        count = max(len(grid.points), 1)
        self._pairs = list(combinations(range(grid.dimension + 1), 2))
        corners = np.sort(grid.cells, axis=1).astype(np.int64)
        keys = np.column_stack([corners[:, a] * count + corners[:, b] for a, b in self._pairs])
        keys, self.of_cells = numbered(keys, np.dtype(np.int32))
        self.ends = np.column_stack(np.divmod(keys, count))
        self.is_shared = part.is_shared[self.ends].all(axis=1)

        shortest = np.full(len(grid.points), np.inf)
        np.minimum.at(shortest, self.ends.ravel(), self._lengths(grid.points).repeat(2))
        amplitudes = _JITTER * part.combine(shortest, MPI.MIN)
        self.points = grid.points + amplitudes[:, None] * _noise(grid.points)
        self._length = self._lengths(self.points)
        self.longest = self._longest_of(self.of_cells)

    def closure(self, split: Array) -> Array:
        """All edges that netgen splits if it has to split some, on any rank.

        A cell or a face is always split across its longest edge first.
        """
        comm = self._part.comm
        corners = self._part.grid.dimension + 1
        faces = [
            [self._pairs.index(pair) for pair in combinations(face, 2)]
            for face in combinations(range(corners), 3)
        ]
        done = np.zeros_like(split)
        split = split.copy()
        with self._forest(self.is_shared) as forest:
            while True:
                split[self.is_shared] = forest.combine(split[self.is_shared], MPI.MAX)
                new = split & ~done
                if not comm.allreduce(bool(new.any()), op=MPI.LOR):
                    return split
                done |= new
                reached = _any_in_rows(new, self.of_cells) & _any_in_rows(~split, self.of_cells)
                sides = self.of_cells[reached]
                split[self.longest[reached]] = True
                for face in faces:
                    of_face = sides[:, face]
                    split[self._longest_of(of_face[_any_in_rows(split, of_face)])] = True

    def ids_of_midpoints(self, split: Array) -> Array:
        """Ids beyond those of the vertices, one for each split edge, and the same on all ranks."""
        comm = self._part.comm
        count = int(split.sum())
        ids = self._id_bound() + rows_before(count, comm) + np.arange(count)
        shared = self.is_shared[split]
        with self._forest(self.is_shared & split) as forest:
            ids[shared] = forest.combine(ids[shared], MPI.MIN)
        return np.asarray(ids)

    def _forest(self, chosen: Array) -> StarForest:
        first, second = self._part.ids[self.ends[chosen]].T
        return StarForest.to_keys(self._part.comm, first * self._id_bound() + second)

    def _id_bound(self) -> int:
        return int(self._part.comm.allreduce(self._part.ids.max(initial=0), op=MPI.MAX)) + 1

    def _lengths(self, points: Array) -> Array:
        differences = points[self.ends[:, 0]] - points[self.ends[:, 1]]
        return np.asarray(np.sqrt(np.einsum("ei,ei->e", differences, differences)))

    def _longest_of(self, rows: Array) -> Array:
        return np.asarray(rows[np.arange(len(rows)), self._length[rows].argmax(axis=1)])


def _any_in_rows(flags: Array, rows: Array) -> Array:
    return np.asarray(np.logical_or.reduce([flags[column] for column in rows.T]))


def _noise(points: Array) -> Array:
    """For each point a vector in the unit cube that looks random, and depends on the point only."""
    shifts = np.arange(points.shape[1], dtype=np.uint64) * np.uint64(21)
    return np.asarray((scrambled(points)[:, None] << shifts) / 2.0**64)


def _netgen_children(
    points: Array, groups: list[Array], auxiliary: Array, parents: Array
) -> tuple[Array, Array]:
    """The children of some cells, and their groups. The first group is halved.

    Args:
        auxiliary: further edges to split.
        parents: all edges that are expected to be split. Their midpoints follow the points.
    """
    dimension = points.shape[1]
    if not len(parents):
        return np.empty((0, dimension + 1), dtype=np.int32), np.empty(0, dtype=int)
    ends = points[auxiliary]
    lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
    offsets = lengths[:, None, None] * _APEXES[: dimension - 1, :dimension]
    apexes = (ends.mean(axis=1, keepdims=True) + offsets).reshape(-1, dimension)

    # netgen would drop the points that its cells do not use, and renumber the others.
    is_used = nodes_of(np.concatenate(groups), len(points))
    used = np.flatnonzero(is_used)
    place = np.cumsum(is_used, dtype=np.int32) - 1
    numbers = len(used) + np.arange(len(apexes)).reshape(-1, dimension - 1)
    overlap = np.hstack([place[auxiliary], numbers])
    given = np.concatenate([points[used], apexes])
    mesh = NetgenMesh(given, *(place[cells] for cells in groups), overlap)
    mesh.halve(np.isin(mesh.groups, (0, len(groups))))
    is_own = mesh.groups < len(groups)
    children = mesh.cells[is_own]

    # netgen does not say which edge a new point halves, so they are paired by their positions.
    all_points = mesh.points
    theirs = np.flatnonzero(nodes_of(children, len(all_points)))[len(used) :]
    gaps, ours = search_tree(points[parents].mean(axis=1)).query(all_points[theirs])
    if len(theirs) != len(parents) or gaps.max() > 1e-13 * np.abs(points).max():
        raise RuntimeError("netgen has split other edges than the ranks had agreed on")
    number = np.empty(len(all_points), dtype=np.int32)
    number[: len(used)] = used
    number[theirs] = len(points) + ours
    return number[children], mesh.groups[is_own]


def _inherited_facets(old: Grid, cells: Array, parents: Array) -> tuple[Array, Array]:
    """The facets of the new cells that lie in tagged facets of the old, and their tags."""
    if not len(old.facets):
        return old.facets, old.tags
    count = len(old.points)
    midpoints = rows_matrix(parents, np.full(parents.shape, 0.5), count)
    from_old = sp.vstack([sp.eye_array(count), midpoints], format="csr")
    vertices = rows_matrix(old.facets, np.ones(old.facets.shape), count)
    lies_in = sp.csr_array(from_old @ vertices.T >= 1, dtype=float)
    on_facet = (np.diff(lies_in.indptr) > 0).astype(np.int8)
    cells = cells[sum(on_facet[corner] for corner in cells.T) >= old.dimension]
    counts = rows_matrix(cells, np.ones(cells.shape), lies_in.shape[0]) @ lies_in
    cell, facet = (counts == old.dimension).nonzero()
    chosen = lies_in[cells[cell].ravel(), np.repeat(facet, cells.shape[1])] > 0
    facets = np.sort(cells[cell].ravel()[chosen].reshape(-1, old.dimension), axis=1)
    # An inner facet is found from both of its cells.
    rows = np.unique(np.column_stack([facets, old.tags[facet]]), axis=0)
    return rows[:, :-1].astype(np.int32), rows[:, -1]

"""Sharing a mesh among the ranks, by ParMETIS or PT-Scotch on a graph of its vertices."""

from itertools import combinations

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..support.data import Array
from ..support.forest import StarForest
from ..support.ranks import rows_before
from .cells import longest_edges
from .geometry import search_tree
from .part import Part

_FEWEST_VERTICES = 8  # for each rank: the partitioners fail on smaller graphs
_GROUPS = 2000  # of vertices for each rank, which are enough for the partitioner to choose from
_IMBALANCE = 1.25  # of the cells, up to which a mesh that will be refined further stays as it is
_FEW_CELLS = 5000  # on the busiest rank, which are not worth moving


def balanced(part: Part) -> Part:
    """The mesh with about equal numbers of vertices on all ranks, and few edges between them.

    A simplex goes by the ends of its longest edge. So those of a square or cube stay together.
    """
    if part.comm.size == 1:
        return part
    grid = part.grid
    ranks = _ranks_of_vertices(part)
    deciding = longest_edges(grid.points, grid.cells) if grid.simplicial else grid.cells
    return part.sent(ranks[deciding].min(axis=1))


def is_lopsided(part: Part) -> bool:
    """Whether one rank has so many of the cells that it would hold up the refinement."""
    counts = part.comm.allgather(len(part.grid.cells))
    return bool(max(counts) > max(_FEW_CELLS, _IMBALANCE * np.mean(counts)))


def on_every_rank(part: Part) -> Part:
    """The mesh with a cell or more on each rank. Only a tiny one has to be dealt out anew."""
    comm = part.comm
    counts = comm.allgather(len(part.grid.cells))
    if min(counts):
        return part
    numbers = sum(counts[: comm.rank]) + np.arange(counts[comm.rank])
    return part.sent(numbers * comm.size // sum(counts))


def _ranks_of_vertices(part: Part) -> Array:
    comm = part.comm
    own = np.flatnonzero(part.owners == comm.rank)
    total = comm.allreduce(len(own))
    if total < _FEWEST_VERTICES * comm.size:
        return np.zeros(len(part.ids), dtype=np.int32)
    numbers, groups = _groups(part, own, max(total // (_GROUPS * comm.size), 1))

    # The partitioners want rows on every rank, so the graph is shared evenly.
    starts = groups * np.arange(comm.size + 1) // comm.size
    graph = _graph(part, numbers, starts)
    partitioning = PETSc.MatPartitioning().create(comm)
    partitioning.setType("parmetis" if PETSc.Sys.hasExternalPackage("parmetis") else "ptscotch")
    partitioning.setAdjacency(graph)
    result = PETSc.IS()
    partitioning.apply(result)
    ranks = result.getIndices().copy()
    for one in (result, partitioning, graph):
        one.destroy()
    with StarForest.to_numbers(comm, numbers, len(ranks)) as forest:
        return forest.broadcast(ranks)


def _groups(part: Part, own: Array, size: int) -> tuple[Array, int]:
    """For each vertex the number of a group of `size` nearby ones, and the number of groups.

    Partitioning the vertices themselves would take a third of a remesh.
    """
    nearby = own[search_tree(part.grid.points[own], leafsize=max(size // 4, 1)).indices]
    count = -(-len(own) // size)
    numbers = np.full(len(part.ids), -1, dtype=np.int64)
    numbers[nearby] = rows_before(count, part.comm) + np.arange(len(own)) // size
    return part.combine(numbers, MPI.MAX), part.comm.allreduce(count)


def _graph(part: Part, numbers: Array, starts: Array) -> PETSc.Mat:
    """The matrix with an entry for each two groups that meet in a cell, split at `starts`."""
    comm = part.comm
    numbers, group_of_vertex = np.unique(numbers, return_inverse=True)
    count = len(numbers)
    cells = group_of_vertex.astype(np.int32)[part.grid.cells]
    pairs = sp.csr_array((count, count), dtype=bool)
    for a, b in combinations(cells.T, 2):
        differ = a != b
        entries = np.ones(differ.sum(), dtype=bool), (a[differ], b[differ])
        pairs = pairs + sp.csr_array(entries, shape=(count, count))
    edges = numbers.astype(PETSc.IntType)[np.column_stack((pairs + pairs.T).nonzero())]

    homes = np.searchsorted(starts, edges[:, 0], side="right") - 1
    with StarForest.to_ranks(comm, homes) as post:
        rows, columns = post.send(edges).T
    first = starts[comm.rank]
    height = int(starts[comm.rank + 1] - first)
    entries = np.ones(len(rows)), (rows - first, columns)
    own = sp.csr_array(entries, shape=(height, starts[-1]))
    csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    return PETSc.Mat().createAIJ(((height, None), (height, None)), csr=csr, comm=comm)

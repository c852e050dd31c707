"""A rank's cells with two layers of its neighbours', in the order that Firedrake is to have."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..meshing.entities import Entities
from ..meshing.part import Part
from ..support.data import Array, Grid
from ..support.forest import StarForest
from ..support.sparse import rows_matrix


class Patch(NamedTuple):
    """A rank's cells, its halo, and the cells that decide who owns the halo and what bounds it.

    The vertices go by their owner, those beside its halo last, and then by place. Each cell and
    facet lists its own in rising order, which is thus the same on all ranks.

    Attributes:
        ranks: the owner of each cell.
        places: each cell's index in its owner's part.
    """

    grid: Grid
    ranks: Array
    places: Array


def patch_around(part: Part) -> Patch:
    """This rank's patch. Collective."""
    comm = part.comm
    wide, ranks, places = _with_two_layers(part)
    grid = wide.grid
    owner = part.values_at(wide.ids, part.owners) if comm.size > 1 else part.owners
    own = np.flatnonzero(owner == comm.rank)
    beside_halo = _beside_halo(grid.cells, ranks, owner, comm.rank)
    order = np.argsort(wide.numbered(own[np.lexsort((*grid.points[own].T, beside_halo[own]))]))

    number = np.argsort(order).astype(np.int32)
    cells = np.sort(number[grid.cells], axis=1)
    by_first = np.argsort(cells[:, 0], kind="stable")
    facets = np.sort(number[grid.facets], axis=1)
    ordered = Grid(grid.points[order], cells[by_first], facets, grid.tags)
    return Patch(ordered, ranks[by_first], places[by_first])


def touching(parts: Array, chosen: Array) -> Array:
    """The cells that share one of their vertices, facets or other `parts` with a chosen cell."""
    theirs = np.zeros(parts.max() + 1, dtype=bool)
    theirs[parts[chosen]] = True
    return np.asarray(np.logical_or.reduce([theirs[part] for part in parts.T]))


def _with_two_layers(part: Part) -> tuple[Part, Array, Array]:
    """The part with copies of the cells around it, and the `ranks` and `places` of all."""
    comm = part.comm
    places = np.arange(len(part.grid.cells), dtype=np.int32)
    here = np.full(len(places), comm.rank, dtype=np.int32)
    if comm.size == 1:
        return part, here, places
    cells, ranks = _cells_about(part, part.ids[part.is_shared])
    with StarForest.to_ranks(comm, ranks) as post:
        first_layer = np.unique(post.send(part.ids[part.grid.cells[cells]]))
    cells, ranks = _cells_about(part, first_layer)
    cells = np.concatenate([places, cells])
    ranks = np.concatenate([here, ranks])
    with StarForest.to_ranks(comm, ranks) as post:
        origins = post.send(np.column_stack([here[cells], cells]))
    return part.sent(ranks, cells), origins[:, 0], origins[:, 1]


def _cells_about(part: Part, wanted: Array) -> tuple[Array, Array]:
    """The pairs of an own cell and another rank that has `wanted` one of its vertices, by id."""
    comm = part.comm
    count = len(part.ids)

    # Those who have a vertex and those who want it meet on a rank that its id decides.
    ids = np.concatenate([part.ids, wanted])
    indices = np.concatenate([np.arange(count), np.full(len(wanted), -1)])
    with StarForest.to_ranks(comm, ids % comm.size) as post:
        ids, ranks, indices = post.send(np.column_stack([ids, 0 * ids + comm.rank, indices])).T
    distinct, ids = np.unique(ids, return_inverse=True)
    has = indices >= 0
    wishes = np.ones((~has).sum(), dtype=bool), (ids[~has], ranks[~has])
    offer, asking = sp.csr_array(wishes, shape=(len(distinct), comm.size))[ids[has]].nonzero()
    with StarForest.to_ranks(comm, ranks[has][offer]) as post:
        vertices, asking = post.send(np.column_stack([indices[has][offer], asking])).T

    foreign = asking != comm.rank
    wishes = np.ones(foreign.sum(), dtype=bool), (vertices[foreign], asking[foreign])
    corners = rows_matrix(part.grid.cells, np.ones(part.grid.cells.shape, dtype=bool), count)
    cells, ranks = (corners @ sp.csr_array(wishes, shape=(count, comm.size))).nonzero()
    return cells.astype(np.int32), ranks.astype(np.int32)


def _beside_halo(cells: Array, ranks: Array, owner: Array, rank: int) -> Array:
    """The rank's vertices in those of its cells, or of its halo's, that have a foreign part."""
    found = np.zeros(len(owner), dtype=bool)
    if (ranks == rank).all():
        return found
    near = touching(cells, ranks != rank)
    cells = cells[near]
    is_own = ranks[near] == rank
    found[cells[is_own & (owner[cells] != rank).any(axis=1)]] = True
    facets = Entities(np.sort(cells, axis=1), len(owner)).facets_of_cells
    found[cells[touching(facets, is_own) & ~is_own]] = True
    return found

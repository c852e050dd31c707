"""Where the nodes lie in the fine band, and how far the interface has come in it."""

from enum import IntEnum

import numpy as np
from mpi4py import MPI

from ..support.data import Array
from .cells import ROUNDING, cell_sizes, nodes_of
from .nodes import Nodes


class Zone(IntEnum):
    """Where a node lies in the fine band."""

    CORE = 0
    EDGE = 1  # a neighbour touches a coarser cell
    OUTSIDE = 2  # it touches a coarser cell itself


def zones_of(nodes: Nodes, fine_size: float) -> Array:
    """The `Zone` of each own node, in a mesh whose fine cells have a size. Collective."""
    part = nodes.part
    cells = part.grid.cells
    is_coarse = cell_sizes(part.grid.points, cells) > fine_size * ROUNDING
    outside = part.combine(nodes_of(cells[is_coarse], len(part.ids)), MPI.MAX)
    near = nodes_of(cells[outside[cells].any(axis=1)], len(part.ids))
    return nodes.collect(outside.astype(np.int8) + near, MPI.MAX).astype(np.int8)


def farthest_zone(nodes: Nodes, zones: Array, threshold: float, u: Array) -> Zone:
    """The farthest zone that the interface has come to, or has passed. Collective.

    The `zones` carry the sign that u had when the mesh was made. By the sign, even an interface
    that has jumped over a node is noticed.
    """
    entered = np.sign(zones) * u <= 1 - threshold
    farthest = int(np.abs(zones[entered]).max(initial=Zone.CORE))
    return Zone(nodes.comm.allreduce(farthest, op=MPI.MAX))

"""Meshes that follow the interface. Every rank builds the same one from the same arrays."""

import numpy as np
import scipy.sparse as sp

from ..parameters import Refinement
from ..support.data import Array, Grid
from ..support.ranks import Communicator, in_chunks
from .demand import Demand
from .geometry import Interpolation
from .lattice import Lattice
from .refine import Band, Phases, interface_cells, interface_points, refine


def initial_band(
    coarse: Grid,
    refinement: Refinement,
    phases: Phases,
    seeds: Array,
    lattice: Lattice | None = None,
    comm: Communicator | None = None,
    demand: Demand | None = None,
) -> Band:
    """Refine around phase fields that are evaluated afresh on each level."""
    # The first pass finds the interface, and the next pads it. More are needed only if finer
    # cells reveal a part that the coarser ones hid.
    band, values = refine(coarse, refinement, phases, seeds, False, lattice, comm, demand)
    padded = refinement.every_step
    threshold = refinement.threshold
    for _ in range(refinement.levels + 1):
        cells = band.grid.cells
        if padded and all(band.fine[interface_cells(cells, u, threshold)].all() for u in values):
            break
        seeds = interface_points(band.grid, values, threshold)
        padded = True
        pads = not refinement.every_step
        band, values = refine(coarse, refinement, phases, seeds, pads, lattice, comm, demand)
    return band


def following_band(
    coarse: Grid,
    refinement: Refinement,
    old: Grid,
    phases: Array,
    path: Array | None = None,
    lattice: Lattice | None = None,
    comm: Communicator | None = None,
    demand: Demand | None = None,
) -> tuple[Band, sp.csr_array]:
    """Refine around phase fields on an old grid, and a `path`. Returns the interpolation too."""
    interpolation = Interpolation(old)
    rows = []

    def moved(points: Array) -> Array:
        rows.append(sp.vstack(in_chunks(comm, interpolation, points), format="csr"))
        return (rows[-1] @ phases.T).T

    seeds = interface_points(old, phases, refinement.threshold)
    seeds = seeds if path is None else np.concatenate([seeds, path])
    padded = not refinement.every_step
    band, _ = refine(coarse, refinement, moved, seeds, padded, lattice, comm, demand)
    return band, sp.vstack(rows, format="csr")

"""The first mesh of a run, around phase fields that can be evaluated anywhere."""

from ..parameters import Refinement
from ..support.data import Array
from .cells import ROUNDING, cell_sizes
from .demand import Demand
from .part import Part
from .refine import CoarseMesh, Phases, interface_cells, interface_points, refine


def initial_band(
    coarse: CoarseMesh,
    refinement: Refinement,
    phases: Phases,
    seeds: Array,
    demand: Demand | None = None,
) -> Part:
    """Refine around phase fields that are evaluated afresh on each level. Collective."""
    # The first pass finds the interface, and the next pads it. More are needed only if finer
    # cells reveal a part that the coarser ones hid.
    part = refine(coarse, refinement, phases, seeds, False, demand)
    padded = refinement.every_step
    threshold = refinement.threshold
    fine_size = coarse.size / 2**refinement.levels
    for _ in range(refinement.levels + 1):
        grid = part.grid
        values = phases(grid.points)
        coarser = grid.cells[cell_sizes(grid.points, grid.cells) > fine_size * ROUNDING]
        missed = sum(interface_cells(coarser, u, threshold).sum() for u in values)
        if padded and not part.comm.allreduce(missed):
            break
        seeds = interface_points(grid, values, threshold)
        padded = True
        part = refine(coarse, refinement, phases, seeds, not refinement.every_step, demand)
    return part

"""How the size h of the finest cells relates to the interface's width ε, when a scan sets one.

Voxels allow only cells of their own size times a power of two. So either ε is fitted to such cells,
by the `usual` ratio h/ε, or the cells are the largest that a given ε allows, by the `largest` one.
The cells that a requested accuracy needs are another matter, whose rules are in `accuracy`.
"""

import math
from typing import NamedTuple


class CellSizeRatio(NamedTuple):
    """Values of h/ε: the one to aim for, and the largest that still resolves the interface."""

    usual: float
    largest: float


_GLSS = {2: CellSizeRatio(0.7, 0.72), 3: CellSizeRatio(0.8, 0.85)}  # by dimension
_OBSTACLE = CellSizeRatio(0.36, 0.36)
_HKNZ = CellSizeRatio(0.9, 0.95)

_CELLS_IN_RADIUS = {2: 12, 3: 6}  # at least, unless the voxels are larger


def cell_size_ratio(dimension: int, *, hknz: bool = False, obstacle: bool = False) -> CellSizeRatio:
    """h/ε for the HKNZ model, for GLSS with the obstacle potential, or else for plain GLSS."""
    if hknz:
        return _HKNZ
    return _OBSTACLE if obstacle else _GLSS[dimension]


def suggested_epsilon(radius: float, voxel: float, dimension: int) -> float:
    """An ε for a tumor of this radius in a scan with voxels of this size.

    The cells are the largest of the size 2ⁿ · voxel, n ≥ −1, of which 12 fit into the radius in
    two dimensions and 6 in three. ε is the width that they just resolve, to three digits.
    """
    doublings = max(math.floor(math.log2(radius / _CELLS_IN_RADIUS[dimension] / voxel)), -1)
    return float(f"{voxel * 2.0**doublings / cell_size_ratio(dimension).usual:.3g}")

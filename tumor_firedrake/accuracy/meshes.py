"""The size of the cells at an interface, and the mesh that gives a wanted size."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np

from ..meshing.cells import bisections, cell_sizes, mesh_size
from ..meshing.geometry import search_tree
from ..meshing.lattice import is_lattice
from ..parameters import AXES, Box, Refinement
from ..shapes import Shape
from ..support.data import Array, Grid
from ..support.errors import InputError

_ROUNDING = 1 + 1e-9
_ABSURD = 1e15  # cells along an axis: `limits` refuses far fewer


def interface_size(
    domain: Box | Grid, refinement: Refinement | None, near: Array | None = None
) -> float:
    """The longest side of a box's fine cells. For a grid, what 90% of the cells `near` keep to."""
    levels = min(refinement.levels, 200) if refinement else 0
    if isinstance(domain, Box):
        return float((np.subtract(domain.upper, domain.lower) / domain.cells).max() / 2**levels)
    points = domain.points
    cells = domain.cells if near is None else domain.cells[near]
    pairs = combinations(cells.T, 2)
    longest = np.max([np.linalg.norm(points[a] - points[b], axis=1) for a, b in pairs], axis=0)
    widths = longest / math.sqrt(domain.dimension)  # A stretched cell resolves less than its size.
    if domain.simplicial:
        sizes = cell_sizes(points, cells)
        halvings = np.ceil(np.log2(sizes / mesh_size(domain) / 1.001) + levels).clip(0)
        widths = np.maximum(widths, sizes) / 2**halvings
    return float(np.quantile(widths, 0.9))


def is_regular(domain: Box | Grid) -> bool:
    """Whether it is a lattice, or is cut from one by bisection, as an organ's mesh is."""
    if isinstance(domain, Box) or is_lattice(domain):
        return True
    if not domain.simplicial or len(domain.cells) < 64:
        return False
    sizes = cell_sizes(domain.points, domain.cells)
    dyadic = bisections(sizes, domain.dimension) is not None
    return bool(dyadic and interface_size(domain, None) <= 1.1 * sizes.max())


def cells_near(domain: Box | Grid, shape: Shape, epsilon: float, distance: float) -> Array | None:
    """Which cells of a grid the interface may come to; None stands for all."""
    if isinstance(domain, Box):
        return None

    corners = domain.points[domain.cells]
    centres = corners.mean(axis=1)
    inside = shape.profile(domain.points, epsilon)[domain.cells] > 0
    crossed = inside.any(axis=1) & ~inside.all(axis=1)
    seeds = np.concatenate([centres[crossed], shape.seeds(domain.dimension)])
    if not len(seeds):
        return None
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    near = search_tree(seeds).query(centres)[0] <= distance + radii
    return near if near.any() else None


def box_for(box: Box, size: float, coarse: float) -> tuple[Box, int]:
    """The box with the largest cells up to `coarse` that halve to just under `size`; the levels."""
    if box.element == "q1":  # it cannot be refined, so cells that are finer stay
        size = min(size, interface_size(box, None))
    levels = 0 if box.element == "q1" else max(0, math.floor(math.log2(coarse / size * _ROUNDING)))
    cells = []
    for axis, lower, upper in zip(AXES, box.lower, box.upper, strict=False):
        unit = 1 if axis in box.symmetry else 2  # An even number keeps the box's symmetries.
        count = min((upper - lower) / (size * 2.0**levels), _ABSURD)
        cells.append(unit * math.ceil(count / unit / _ROUNDING))
    return replace(box, cells=cells), levels


def levels_for(grid: Box | Grid, size: float, near: Array | None) -> int:
    """The fewest levels that bring a domain's cells down to `size`."""
    if isinstance(grid, Box):
        return max(0, math.ceil(math.log2(interface_size(grid, None) / size / _ROUNDING)))
    levels = max(0, math.ceil(math.log2(mesh_size(grid) / size / _ROUNDING)))
    if not grid.simplicial:
        if levels or interface_size(grid, None, near) > size * _ROUNDING:
            raise InputError(
                f"accuracy needs cells of {size:.3g}, and this mesh of quadrilaterals or hexahedra "
                "cannot be refined; make it finer, or use triangles or tetrahedra"
            )
        return 0
    while levels < 200 and interface_size(grid, Refinement(levels=levels), near) > size * _ROUNDING:
        levels += 1
    return levels

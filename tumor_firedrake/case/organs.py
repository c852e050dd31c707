"""A [domain] that is an organ's mask: its keys, and the mesh that follows from ε."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from ..imaging import MaskOptions, Organ
from ..imaging.options import PLACING
from ..maps import Map
from ..meshing.cells import mesh_size
from ..meshing.geometry import measure, search_tree
from ..parameters import HKNZParameters, ModelParameters, Refinement
from ..shapes import Mask, Shape
from ..shapes.scales import radius_of, suggested_epsilon, volume_of
from ..support import checks
from ..support.data import Grid, Snapshot
from ..support.errors import InputError
from .syntax import Tables

SIZES = ("size", "detail", "reach")
READING = [key for key in asdict(MaskOptions()) if key not in ("placement", "scale", "offset")]
KEYS = ["mask", "supply", *SIZES, *READING]

_WIDEST = {2: 0.72, 3: 0.85, "obstacle": 0.36, "hknz": 0.95}  # fine cells, in ε
_PICTURE = 10_000_000  # voxels at most
_LEVELS = {2: 3, 3: 2}


@dataclass(frozen=True)
class OrganDomain:
    """An organ, and the arguments of its mesh. Without `reach`, all its boundary has `detail`."""

    organ: Organ = field(compare=False)
    size: float
    detail: float
    reach: float | None

    def mesh(self, initial: Shape, max_nodes: int) -> Grid:
        return self.organ.mesh(
            self.size,
            near=initial,
            reach=self.reach or math.inf,
            detail=self.detail,
            max_nodes=max_nodes,
        )

    def table(self) -> Tables:
        options = asdict(self.organ.file.options)
        sizes = {key: getattr(self, key) for key in SIZES}
        return {"mask": self.organ.file.path} | {key: options[key] for key in READING} | sizes

    def describe(self, grid: Grid) -> str:
        near = f" within {self.reach:.3g} of the tumor" if self.reach else ""
        return (
            f"its mesh: {len(grid.points):,} nodes; cells of {self.size:.3g}, and of "
            f"{self.detail:.3g} on the boundary{near}; it covers "
            f"{measure(grid) / volume_of(self.organ.voxels):.1%} of the organ"
        )

    def picture(self, tissues: Sequence[Map]) -> Map:
        """The organ in grey, and each tissue in a lighter shade than the one before."""
        voxels = self.organ.voxels
        stride = math.ceil((voxels.values.size / _PICTURE) ** (1 / voxels.values.ndim))
        inside = voxels.values[(slice(None, None, stride),) * voxels.values.ndim]
        points, shades = voxels.points(stride * np.argwhere(inside)), inside.astype(np.float32)
        for number, tissue in enumerate(tissues, start=1):
            shades[inside] += number / len(tissues) * tissue.at(points)
        affine = voxels.affine * [*[stride] * inside.ndim, 1]
        return Map.of_pixels(shades, affine, outside=0)

    def overrun(self, initial: Shape, snapshot: Snapshot) -> list[str]:
        """A warning if the tumor has come to where the organ's boundary is rough."""
        seeds, tumor = initial.seeds(snapshot.points.shape[1]), snapshot.points[snapshot.u > 0]
        if self.reach is None or not len(seeds) or not len(tumor):
            return []
        gaps = search_tree(seeds).query(tumor)[0]
        beyond = gaps > self.reach
        if not beyond.any() or (initial.profile(tumor[beyond], self.detail) > 0).all():
            return []
        return [
            f"The tumor has spread up to {gaps.max():.3g} from its first outline, but the mesh "
            f"follows the organ's boundary closely only within domain.reach = {self.reach:.3g}."
        ]


def unplaced(table: Tables, organ: Organ) -> Tables:
    """The keys of a mask without those that place it, which must be the organ's own."""
    options = MaskOptions(**table)
    for key in set(PLACING).intersection(table):
        if getattr(options, key) != getattr(organ.file.options, key):
            advice = f"; give it as domain.{key}" if key in READING else ""
            raise InputError(f"{key} has no effect, since masks lie in the organ's frame{advice}")
    return {key: value for key, value in table.items() if key not in PLACING}


def epsilon_for(organ: Organ, initial: Shape) -> float:
    if not isinstance(initial, Mask):
        raise InputError("parameters.epsilon is missing, and only a mask suggests one")
    return suggested_epsilon(radius_of(initial), organ.voxel, initial.values.ndim)


def meshed(
    organ: Organ,
    table: Tables,
    band: Tables | None,
    parameters: ModelParameters,
    initial: Shape,
    max_nodes: int,
) -> tuple[OrganDomain, Refinement | None, Grid]:
    """The plan and its mesh. Levels count from the largest cell, which must therefore fit."""
    while True:
        domain, refinement = _plan(organ, table, band, parameters, initial)
        grid = domain.mesh(initial, max_nodes)
        if not refinement or "levels" in (band or {}) or mesh_size(grid) > 0.9 * domain.size:
            return domain, refinement, grid
        table = table | {"size": domain.size / 2}


def _plan(
    organ: Organ, table: Tables, band: Tables | None, parameters: ModelParameters, initial: Shape
) -> tuple[OrganDomain, Refinement | None]:
    """The mesh's arguments and the refinement, with what the tables leave out chosen from ε."""
    dimension, epsilon = organ.voxels.values.ndim, parameters.epsilon
    given = {key: checks.number(key, table[key], above=0) for key in SIZES if key in table}
    kind = "obstacle" if getattr(parameters, "potential", "") == "obstacle" else dimension
    fine = organ.size_below(
        epsilon * _WIDEST["hknz" if isinstance(parameters, HKNZParameters) else kind]
    )
    refinement, extent = (
        Refinement(**(band or {"grading": 1.5})),
        np.ptp(organ.frame.bounds, axis=0),
    )
    levels = refinement.levels if "levels" in (band or {}) else None
    size = fine * 2 ** min(_LEVELS[dimension] if levels is None else levels, 60)
    size = organ.size_below(given.get("size", min(size, extent.max() / 8)))
    if levels is None:
        levels = max(0, round(math.log2(size / fine)))
    cheap = min(organ.cheap_detail(), size)
    detail = min(cheap, max(size / 2 ** min(levels, 60), organ.voxel))
    detail = min(organ.size_below(given.get("detail", detail)), size)
    reach = max(10 * epsilon, radius_of(initial) if isinstance(initial, Mask) else 0)
    domain = OrganDomain(organ, size, detail, given.get("reach", reach) if detail < cheap else None)
    return domain, replace(refinement, levels=levels) if levels or refinement.aim else None

"""The mesh of an organ for one tumor: cell sizes that follow from ε unless they are given."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..meshing.cells import mesh_size
from ..meshing.geometry import measure, search_tree
from ..meshing.interface_width import cell_size_ratio
from ..parameters import HKNZParameters, ModelParameters, Refinement
from ..shapes import Mask, Shape
from ..shapes.scales import radius_of, volume_of
from ..support.data import Grid, Snapshot
from ..support.warning import WarningText
from .organ import Organ

_LEVELS = {2: 3, 3: 2}  # of refinement from the largest cells to the finest, by dimension


@dataclass(frozen=True)
class OrganMesh:
    """The arguments of `Organ.mesh`, which a case file has as keys of [domain].

    Attributes:
        size: of the largest cells.
        detail: the size of the cells on the organ's boundary near the tumor.
        reach: the distance from the tumor that counts as near; None for the whole boundary.
    """

    size: float
    detail: float
    reach: float | None

    def describe(self, organ: Organ, grid: Grid) -> str:
        """One line on the mesh, with the fraction of the organ's volume that it covers."""
        near = f" within {self.reach:.3g} of the tumor" if self.reach else ""
        return (
            f"its mesh: {len(grid.points):,} nodes; cells of {self.size:.3g}, and of "
            f"{self.detail:.3g} on the boundary{near}; it covers "
            f"{measure(grid) / volume_of(organ.voxels):.1%} of the organ"
        )

    def spread_warnings(self, initial: Shape, snapshot: Snapshot) -> list[WarningText]:
        """A warning if the tumor has spread to where the organ's boundary is meshed coarsely."""
        seeds = initial.seeds(snapshot.points.shape[1])
        tumor = snapshot.points[snapshot.u > 0]
        if self.reach is None or not len(seeds) or not len(tumor):
            return []
        distances, _ = search_tree(seeds).query(tumor)
        beyond = distances > self.reach
        if not beyond.any() or (initial.profile(tumor[beyond], self.detail) > 0).all():
            return []
        text = (
            f"The tumor has spread up to {distances.max():.3g} from its first outline, but the "
            "mesh follows the organ's boundary closely only within "
            f"domain.reach = {self.reach:.3g}."
        )
        return [WarningText("coarse-boundary", text)]


def mesh_organ(
    organ: Organ,
    tumor: Shape,
    parameters: ModelParameters,
    refinement: Refinement,
    *,
    keep_levels: bool,
    given: Mapping[str, float],
    max_nodes: int,
) -> tuple[OrganMesh, Refinement | None, Grid]:
    """Mesh an organ so that refinement at the tumor's interface resolves ε.

    Args:
        organ: the domain.
        tumor: the initial shape, near which the boundary is followed closely.
        parameters: the model's, for ε and the kind of interface.
        refinement: the settings of the adaptive mesh.
        keep_levels: whether `refinement.levels` is the user's choice, or is to be chosen here.
        given: those of `size`, `detail` and `reach` that the user has set.
        max_nodes: the size beyond which the mesh is refused.

    Returns:
        The sizes, the refinement (None if the mesh is fine enough without), and the mesh.
    """
    while True:
        sizes, levels = _choose_sizes(
            organ, tumor, parameters, refinement.levels if keep_levels else None, given
        )
        chosen = replace(refinement, levels=levels) if levels or refinement.aim else None
        grid = organ.mesh(
            sizes.size,
            near=tumor,
            reach=sizes.reach or math.inf,
            detail=sizes.detail,
            max_nodes=max_nodes,
        )
        # Levels count from the largest cell, so a cell of `size` must have fitted into the organ.
        if chosen is None or keep_levels or mesh_size(grid) > 0.9 * sizes.size:
            return sizes, chosen, grid
        given = {**given, "size": sizes.size / 2}


def _choose_sizes(
    organ: Organ,
    tumor: Shape,
    parameters: ModelParameters,
    levels: int | None,
    given: Mapping[str, float],
) -> tuple[OrganMesh, int]:
    """The sizes and the levels of refinement, with all that is not given chosen from ε.

    The finest cells are the largest that resolve ε. The coarse ones are 8 times as large, or 4
    times in three dimensions, but at most an eighth of the organ. The boundary follows the voxels
    if that is cheap. If not, it has fine cells only within 10ε or one radius of the tumor.
    """
    dimension = organ.voxels.values.ndim
    ratio = cell_size_ratio(
        dimension,
        hknz=isinstance(parameters, HKNZParameters),
        obstacle=getattr(parameters, "potential", "") == "obstacle",
    )
    finest = organ.size_below(parameters.epsilon * ratio.largest)

    extent = np.ptp(organ.frame.bounds, axis=0).max()
    size = finest * 2 ** min(_LEVELS[dimension] if levels is None else levels, 60)
    size = organ.size_below(given.get("size", min(size, extent / 8)))
    if levels is None:
        levels = max(0, round(math.log2(size / finest)))

    cheap = min(organ.cheap_detail(), size)
    detail = min(cheap, max(size / 2 ** min(levels, 60), organ.voxel))
    detail = min(organ.size_below(given.get("detail", detail)), size)
    if detail >= cheap:
        return OrganMesh(size, detail, None), levels
    radius = radius_of(tumor) if isinstance(tumor, Mask) else 0
    return OrganMesh(size, detail, given.get("reach", max(10 * parameters.epsilon, radius))), levels

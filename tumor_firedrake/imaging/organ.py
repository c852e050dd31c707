"""An organ's mask as a domain, and as the frame of all other images."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..files.reading import MAX_VOXELS, check_size, locate
from ..maps import Map
from ..meshing.geometry import search_tree
from ..shapes import Sampled, Shape
from ..support import checks
from ..support.data import Array, Grid
from ..support.errors import InputError
from . import coefficients
from .frame import Frame
from .masks import MaskFile
from .options import MaskOptions
from .placement import box_extent
from .walls import Confined, holds

_MOST_OUTSIDE = 0.3  # of a tumor, beyond which the two masks do not belong together
_WALL = 2  # voxels: a gap up to twice as wide is a wall, which a tumor's mask does not open
_BOUNDARY = 6000  # cells along the boundary that cost too little to be worth coarsening


class _OrganMask(MaskFile):
    may_fill = True


class Organ:
    """The voxels of a mask as a domain, in the scanner's frame if the file has one.

    Args:
        path: the mask.
        millimetres: in one unit of length. A picture without `spacing` has pixels of one unit.
        keys: `labels`, `slice`, `spacing` and the others that say how a mask is read.
    """

    def __init__(
        self,
        path: str | Path,
        *,
        millimetres: float = 1.0,
        max_voxels: int = MAX_VOXELS,
        **keys: Any,
    ) -> None:
        if keys.get("labels") is None and keys.get("invert") is None:
            keys["invert"] = False  # Unlike a tumor, an organ may well fill the image's border.
        options, file = MaskOptions(**keys, placement="world"), locate(str(path), Path())
        unit = checks.number("millimetres", millimetres, above=0)
        try:
            self.file = mask = _OrganMask(file, options, None, max_voxels, unit=unit)
        except InputError as error:
            raise InputError(_of_organ(str(error))) from None
        self.description = _of_organ(mask.description).replace("mask", "organ", 1)
        self.warnings = [_of_organ(text) for text in mask.warnings]
        self.voxels = Sampled(mask.values.copy(), mask.affine)
        first, last = mask.pieces.first.min(axis=0), mask.pieces.last.max(axis=0)
        lower, upper = box_extent(first, last, mask.affine)
        self.frame = Frame(mask, (lower.tolist(), upper.tolist()), unit, max_voxels)
        sizes = np.linalg.norm(mask.affine[:-1, :-1], axis=0)
        self._block = 2.0 ** np.round(np.log2(sizes.min() / sizes))  # voxels in a near cube
        self.voxel = float(np.sqrt(np.mean(np.square(self._block * sizes))))

    def tumor(self, path: str | Path, *, take_in: bool = True, **keys: Any) -> Confined:
        """A tumor's mask. What pokes out of the organ becomes part of it, unless that is a wall."""
        mask = self.frame.mask(locate(str(path), Path()), MaskOptions(**keys), Confined)
        mask.organ, points = self.voxels, mask.points(mask.pieces.pixels)
        share = 1 - holds(self.voxels, points).mean()
        if share > _MOST_OUTSIDE:
            raise InputError(
                f"{share:.0%} of the tumor in {mask.path.name} lies outside the organ in "
                f"{self.file.path.name}; check that they are registered, and that the organ's "
                "labels include the tumor's"
            )
        if share:
            if take_in:
                self._take_in(mask)
            left = 1 - holds(self.voxels, points).mean()
            fate = "is left out" if left == share else "the domain takes that in"
            if 0 < left < share:
                fate += f", but for {100 * left:.2g}% in thin walls or beyond the image"
            mask.warnings.append(
                f"{mask.path.name}: {100 * share:.2g}% of the tumor lies outside the organ, "
                f"and {fate}"
            )
        return mask  # type: ignore[no-any-return]

    def region(self, path: str | Path, **keys: Any) -> Shape:
        """Any other mask, such as that of a resection."""
        return self.frame.mask(locate(str(path), Path()), MaskOptions(**keys))  # type: ignore[no-any-return]

    def tissue(self, path: str | Path, labels: Sequence[int] | None = None) -> Map:
        """A tissue's share, for `ByTissue`: 1 on its `labels`, or without them a probability."""
        return coefficients.read_tissue(self.frame, locate(str(path), Path()), labels)

    def dose(self, path: str | Path) -> Map:
        """A dose image over its largest value, as the `share` of a `Radiation`."""
        return coefficients.read_dose(self.frame, locate(str(path), Path()))[0]

    def tensor(self, path: str | Path, order: str | None = None, axes: str = "image") -> Map:
        """A tensor image over its mean eigenvalue, as a factor of the mobility."""
        return coefficients.read_tensor(self.frame, locate(str(path), Path()), order, axes)

    def size_below(self, length: float) -> float:
        """The largest size of a cell, a voxel's times a power of two, up to a length."""
        return float(self.voxel * 2.0 ** math.floor(math.log2(length / self.voxel) + 1e-6))

    def mesh(
        self,
        size: float,
        *,
        near: Shape | None = None,
        reach: float = math.inf,
        detail: float | None = None,
        max_nodes: int = 3_000_000,
    ) -> Grid:
        """The domain for a `Simulation`, with cells of up to `size` and the boundary tag 1.

        Within `reach` of the shape `near`, the boundary has cells of `detail`, by default the
        voxels. Further off they are as large as it takes to keep their number small.
        """
        from scipy.ndimage import find_objects

        from ..meshing.voxels import voxel_grid

        size = self.size_below(checks.number("size", size, above=0))
        detail = min(self.size_below(detail or self.voxel), size)
        (box,) = find_objects(self.voxels.values.view(np.uint8))
        inside, affine = self.voxels.values[box], self.voxels.affine.copy()
        affine[:-1, -1] = self.voxels.points(np.array([[part.start for part in box]]))[0]
        seeds = near.seeds(inside.ndim) if near and reach < math.inf else np.empty(0)
        far = min(max(self.cheap_detail(), detail), size) if len(seeds) else detail
        volume = inside.sum() * abs(np.linalg.det(affine))
        estimate = volume / size**inside.ndim + 2 * self._area() / far ** (inside.ndim - 1)
        check_size(float(f"{estimate:.2g}"), max_nodes, "nodes")
        tree = search_tree(seeds) if far > detail else None

        def depths(points: Array) -> Array:
            close = True if tree is None else tree.query(points)[0] <= reach + far
            return np.rint(np.log2(size / np.where(close, detail, far)))

        return voxel_grid(inside, affine, self._block * round(size / self.voxel, 9), depths)

    def cheap_detail(self) -> float:
        """The least size of cells, but for a voxel's, at which the whole boundary costs little."""
        least = (self._area() / _BOUNDARY) ** (1 / (self.voxels.values.ndim - 1))
        return max(self.voxel, 2 * self.size_below(least))

    def _area(self) -> float:
        matrix, padded = self.voxels.affine[:-1, :-1], np.pad(self.voxels.values, 1)
        faces = [np.count_nonzero(np.diff(padded, axis=axis)) for axis in range(padded.ndim)]
        return float((faces / np.linalg.norm(matrix, axis=0)).sum() * abs(np.linalg.det(matrix)))

    def _take_in(self, mask: MaskFile) -> None:
        from ..meshing.voxels import thin_walls

        values, at = self.voxels.values, self.voxels.indices(mask.points(mask.pieces.pixels))
        first = np.maximum(np.floor(at.min(axis=0)).astype(int) - 4 * _WALL, 0)
        box = tuple(map(slice, first, np.ceil(at.max(axis=0)).astype(int) + 4 * _WALL))
        free = ~values[box] & ~thin_walls(values[box], np.full(values.ndim, _WALL))
        pixels = np.argwhere(free) + first
        values[tuple(pixels[holds(mask, self.voxels.points(pixels))].T)] = True


def _of_organ(text: str) -> str:
    return text.replace("initial.", "domain.").replace("tumor", "organ")

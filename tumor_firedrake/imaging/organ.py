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
from ..support.warning import WarningText
from .frame import Frame
from .maps import read_dose
from .masks import MaskFile
from .options import MaskOptions
from .placement import box_extent
from .subject import ORGAN
from .tensors import read_tensor
from .tissues import read_tissue

_MOST_OUTSIDE = 0.3  # of a tumor, beyond which the two masks do not belong together
_WALL = 2  # voxels: a gap up to twice as wide is a wall, which a tumor's mask does not open
_BOUNDARY = 6000  # cells along the boundary that cost too little to be worth coarsening
_PICTURE = 10_000_000  # voxels at most


class Organ:
    """An organ's mask as the domain of a simulation, and as the frame of its other images.

    The domain is the mask's voxels, in the scanner's frame if the file has one.

    Args:
        path: the mask.
        millimetres: in one unit of length. A picture without `spacing` has pixels of one unit.
        max_voxels: the size beyond which an image is refused.
        window: the first and the last indices of a box of pixels. That box is then the domain,
            whatever the mask holds, and it may pass the image's edges.
        keys: `labels`, `slice`, `spacing` and the others that say how a mask is read.

    Attributes:
        file: the mask as it was read.
        voxels: the domain: that mask, and any tumor that it has taken in.
        voxel: the size of the smallest cell that the voxels suggest. Others are 2ⁿ times that.
        frame: places other images in the domain.
        description: one line on what was read.
        warnings: what had to be guessed.
    """

    def __init__(
        self,
        path: str | Path,
        *,
        millimetres: float = 1.0,
        max_voxels: int = MAX_VOXELS,
        window: Sequence[Sequence[int]] | None = None,
        **keys: Any,
    ) -> None:
        if keys.get("labels") is None and keys.get("invert") is None:
            keys["invert"] = False  # Unlike a tumor, an organ may well fill the image's border.
        options = MaskOptions(**keys, placement="world")
        file = locate(str(path), Path())
        unit = checks.number("millimetres", millimetres, above=0)
        mask = MaskFile(file, options, None, max_voxels, unit=unit, subject=ORGAN)
        self.file = mask
        self.description = mask.description
        self.warnings = list(mask.warnings)
        self.voxels = Sampled(mask.values.copy(), mask.affine)
        first = mask.pieces.first.min(axis=0)
        last = mask.pieces.last.max(axis=0)
        lower, upper = box_extent(first, last, mask.affine)
        self.frame = Frame(mask, (lower.tolist(), upper.tolist()), unit, max_voxels)
        sizes = mask.pixel_sizes
        self._block = 2.0 ** np.round(np.log2(sizes.min() / sizes))  # voxels in a near cube
        self.voxel = float(np.sqrt(np.mean(np.square(self._block * sizes))))
        self.window: list[list[int]] | None = None
        if window is not None:
            self.use_window(window)

    def use_window(self, window: Sequence[Sequence[int]]) -> None:
        """Make the box of pixels between two indices the domain. Tumors must be admitted anew."""
        mask = self.file
        corners = [
            [checks.integer("window", i, at_least=-(2**31)) for i in checks.items("window", corner)]
            for corner in checks.items("window", window)
        ]
        dimension = mask.values.ndim
        if [len(corner) for corner in corners] != [dimension] * 2:
            raise InputError(f"window must be two lists of {dimension} indices")
        shape = [high - low + 1 for low, high in zip(*corners, strict=True)]
        if min(shape) < 2:
            raise InputError("window must give its first indices, and then higher last ones")
        check_size(math.prod(shape), self.frame.max_voxels, "voxels")
        first, last = np.array(corners)
        affine = mask.affine.copy()
        affine[:-1, -1] = mask.points(first[None])[0]
        self.window = corners
        self.voxels = Sampled(np.ones(shape, dtype=bool), affine)
        image_end = np.subtract(mask.values.shape, 1)
        lower, upper = box_extent(np.minimum(first, 0), np.maximum(last, image_end), mask.affine)
        self.frame.bounds = (lower.tolist(), upper.tolist())
        self.description = f"domain: a box of {' × '.join(map(str, shape))} pixels"

    def tumor(
        self, path: str | Path, *, take_in: bool = True, may_be_empty: bool = False, **keys: Any
    ) -> MaskFile:
        """Read a tumor's mask, as the initial shape or an observation.

        With `take_in`, what pokes out of the organ becomes part of it, unless that is a wall.
        With `may_be_empty`, a mask without any tumor is data, and no mistake.
        """
        file = locate(str(path), Path())
        mask = self.frame.mask(file, MaskOptions(**keys), may_be_empty=may_be_empty)
        return self.admit(mask, take_in=take_in)

    def admit(self, mask: MaskFile, *, take_in: bool) -> MaskFile:
        """Confine a mask of this frame to the organ, as `tumor` does. Returns that mask."""
        mask.bounds = self.frame.bounds
        mask.confine_to(self.voxels)
        if mask.is_empty:
            return mask
        points = mask.points(mask.pieces.pixels)
        outside = 1 - self.voxels.contains(points).mean()
        if outside > _MOST_OUTSIDE:
            raise InputError(
                f"{outside:.0%} of the tumor in {mask.path.name} lies outside the organ in "
                f"{self.file.path.name}; check that they are registered, and that the organ's "
                "labels include the tumor's"
            )
        if outside:
            if take_in:
                self._take_in(mask)
            left = 1 - self.voxels.contains(points).mean()
            fate = "is left out" if left == outside else "the domain takes that in"
            if 0 < left < outside:
                fate += f", but for {100 * left:.2g}% in thin walls or beyond the image"
            text = f"{100 * outside:.2g}% of the tumor lies outside the organ, and {fate}"
            mask.warnings.append(WarningText("outside-organ", text).about(mask.path.name))
        return mask

    def region(self, path: str | Path, **keys: Any) -> Shape:
        """Read any other mask in the organ's frame, such as that of a resection.

        Unlike a tumor's mask, it takes no notice of the organ's walls.
        """
        return self.frame.mask(locate(str(path), Path()), MaskOptions(**keys))

    def tissue(self, path: str | Path, labels: Sequence[int] | None = None) -> Map:
        """A tissue's volume fraction, for `ByTissue`: 1 on its `labels`, or else a probability."""
        return read_tissue(self.frame, locate(str(path), Path()), labels)

    def dose(self, path: str | Path) -> Map:
        """A dose image over its largest value, as the `share` of a `Radiation`."""
        return read_dose(self.frame, locate(str(path), Path()))[0]

    def tensor(self, path: str | Path, order: str | None = None, axes: str | None = None) -> Map:
        """A tensor image over its mean eigenvalue, as a factor of the mobility."""
        return read_tensor(self.frame, locate(str(path), Path()), order, axes)

    def picture(self, tissues: Sequence[Map]) -> Map:
        """A background for outlines: the organ in grey, and each tissue lighter than the last."""
        voxels = self.voxels
        stride = math.ceil((voxels.values.size / _PICTURE) ** (1 / voxels.values.ndim))
        inside = voxels.values[(slice(None, None, stride),) * voxels.values.ndim]
        points = voxels.points(stride * np.argwhere(inside))
        shades = inside.astype(np.float32)
        for number, tissue in enumerate(tissues, start=1):
            shades[inside] += number / len(tissues) * tissue.at(points)
        affine = voxels.affine * [*[stride] * inside.ndim, 1]
        return Map.of_pixels(shades, affine, outside=0)

    def size_below(self, length: float) -> float:
        """The largest size of a cell, a voxel's times a power of two, up to a length.

        Only cells of such sizes have their faces on those of the voxels, and can follow the organ's
        boundary exactly.
        """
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
        """Mesh the organ, as the domain of a `Simulation`. All its boundary has the tag 1.

        Sizes are rounded down to a voxel's times a power of two.

        Args:
            size: of the largest cells.
            near: a shape, usually the tumor, about which the boundary is followed closely.
            reach: the distance from that shape's outline that counts as near. Further off, the
                boundary's cells are as large as it takes to keep their number small.
            detail: the size of the boundary's cells near the shape; by default a voxel's.
            max_nodes: the estimated size beyond which the mesh is refused.
        """
        from scipy.ndimage import find_objects

        from ..meshing.voxels import voxel_grid

        size = self.size_below(checks.number("size", size, above=0))
        detail = min(self.size_below(detail or self.voxel), size)
        (box,) = find_objects(self.voxels.values.view(np.uint8))
        inside = self.voxels.values[box]
        affine = self.voxels.affine.copy()
        affine[:-1, -1] = self.voxels.points(np.array([[part.start for part in box]]))[0]
        seeds = near.seeds(inside.ndim) if near and reach < math.inf else np.empty(0)
        far = min(max(self.cheap_detail(), detail), size) if len(seeds) else detail
        # Refuse a mesh that is too large before any of it is made.
        volume = inside.sum() * abs(np.linalg.det(affine))
        estimate = volume / size**inside.ndim + 2 * self._area() / far ** (inside.ndim - 1)
        check_size(float(f"{estimate:.2g}"), max_nodes, "nodes")
        tree = search_tree(seeds) if far > detail else None

        def depths(points: Array) -> Array:
            close = True if tree is None else tree.query(points)[0] <= reach + far
            return np.rint(np.log2(size / np.where(close, detail, far)))

        return voxel_grid(inside, affine, self._block * round(size / self.voxel, 9), depths)

    def cheap_detail(self) -> float:
        """The smallest size of cells, down to a voxel's, at which the whole boundary is cheap.

        A boundary of area A takes about A / h^(d − 1) cells of size h. Cheap is at most 6,000.
        """
        least = (self._area() / _BOUNDARY) ** (1 / (self.voxels.values.ndim - 1))
        return max(self.voxel, 2 * self.size_below(least))

    def _area(self) -> float:
        """The area of the voxels' outer faces."""
        matrix = self.voxels.affine[:-1, :-1]
        padded = np.pad(self.voxels.values, 1)
        faces = [np.count_nonzero(np.diff(padded, axis=axis)) for axis in range(padded.ndim)]
        return float((faces / np.linalg.norm(matrix, axis=0)).sum() * abs(np.linalg.det(matrix)))

    def _take_in(self, mask: MaskFile) -> None:
        """Add a tumor's voxels to the organ, except those that would open a thin wall."""
        from ..meshing.voxels import thin_walls

        values = self.voxels.values
        at = self.voxels.indices(mask.points(mask.pieces.pixels))
        first = np.maximum(np.floor(at.min(axis=0)).astype(int) - 4 * _WALL, 0)
        box = tuple(map(slice, first, np.ceil(at.max(axis=0)).astype(int) + 4 * _WALL))
        free = ~values[box] & ~thin_walls(values[box], np.full(values.ndim, _WALL))
        pixels = np.argwhere(free) + first
        values[tuple(pixels[mask.contains(self.voxels.points(pixels))].T)] = True

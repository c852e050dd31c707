"""A mask from a file: where it lies in the domain, and the way back out."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..files.reading import reading
from ..meshing.geometry import rasterize
from ..parameters import AXES
from ..shapes import Bounds, Mask
from ..shapes.base import point_text
from ..support.data import Array, Snapshot
from ..support.errors import InputError
from .formats import Image, written_ending
from .formats.base import millimetres
from .options import MaskOptions
from .placement import extent, in_plane, placement
from .segmentation import Segmentation, remove_specks, speck_warnings


class MaskFile(Mask):
    """A mask from a file, placed in the box `bounds`.

    If this mask and the one it is `like` both lie in a scanner's frame, the same point of that
    frame goes to the same point of the domain, however their grids and formats differ.
    `description` says in one line what was read, and `warnings` what is in doubt.

    Args:
        bounds: None for a mask that is itself the domain.
        unit: the domain's, in millimetres. Without a `scale` the mask then keeps its true size.
        world: whether a scan is placed by its own coordinates, whatever `placement` says.
    """

    to_domain: Array  # from the image's coordinates, or those in the plane of its slice
    _centre: Array  # of the slice, in the image's coordinates

    def __init__(
        self,
        path: Path,
        options: MaskOptions,
        bounds: Bounds | None,
        max_voxels: int,
        like: "MaskFile | None" = None,
        *,
        unit: float | None = None,
        world: bool = False,
    ) -> None:
        found = Segmentation(path, options, max_voxels, later=like is not None)
        if world and found.image.located:
            options = replace(options, placement="world")
        if unit is not None and options.scale is None and options.placement != "stretch":
            options = _at_true_size(options, found.image, unit)
            if options.spacing is not None and found.image.counts_pixels:
                found = Segmentation(path, options, max_voxels)
        self.path, self.options, self.image = path, options, found.image
        image, flat = found.image, options.slice is not None or 1 in found.image.shape
        self.part: tuple[int | slice, ...] = ()
        dimension = len(bounds[0]) if bounds else 2 if flat else len(image.shape)
        box = bounds or ([0.0] * dimension, [1.0] * dimension)
        anchor = like if like and image.located and like.image.located else None
        inside, affine, per, warnings = found.inside, found.affine, found.unit, found.warnings
        if options.spacing is None and image.counts_pixels:
            width = image.spacing[0]
            affine, per = np.diag([*[1 / width] * inside.ndim, 1]) @ affine, "pixel"
            if width != 1 and (options.scale or options.placement == "world"):
                warnings.append(
                    f"initial.scale counts its pixels, which are {width:g} {image.unit} wide; "
                    f"initial.spacing = {image.spacing} makes it count in {image.unit}"
                )
        with reading(path, "a mask"):
            if inside.ndim > dimension:
                affine = self._cut(inside, affine, anchor)
            elif inside.ndim < dimension or (inside.ndim == 3 and 1 in inside.shape):
                raise InputError("the mask has 2 dimensions, but the domain has 3")
            elif options.slice is not None and like is None:
                raise InputError("initial.slice is for a volume in a two-dimensional domain")
            if self.part:
                inside = inside[self.part]
                remove_specks(inside, options.smallest)
            self.to_domain = (
                anchor.to_domain if anchor else placement(inside.shape, affine, options, box)
            )
            super().__init__(inside, self.to_domain @ affine, bounds)
        if like and not anchor and not _same_view(self, like):
            warnings.append(
                f"it is placed by itself, and not as {like.path.name} is: their grids differ, and "
                "they do not both lie in a scanner's frame"
            )
        warnings += speck_warnings(self.pieces)
        self.warnings = [f"{path.name}: {warning}" for warning in warnings]
        self.description = f"{found.description}; {self._place(per)}"

    def export(self, snapshot: Snapshot, folder: Path) -> Path:
        """Write u > 0 on this file's grid and in its format, as `final_mask` in the folder."""
        return self.write(self.covered(snapshot), folder / "final_mask")

    def covered(self, snapshot: Snapshot) -> Array:
        """Which of the pixels have u > 0."""
        cells = snapshot.cells[(snapshot.u > 0)[snapshot.cells].any(axis=1)]
        inside = np.zeros(self.values.shape, dtype=bool, order="F")
        box, u = rasterize(self.indices(snapshot.points), cells, snapshot.u, inside.shape)
        inside[box] = u > 0
        return inside

    def write(self, values: Array, stem: Path) -> Path:
        """Save values of the pixels in this file's format. Other slices are left empty."""
        whole = values
        if self.part:
            whole = np.zeros(self.image.shape, dtype=values.dtype, order="F")
            whole[self.part] = values
        path = stem.with_name(stem.name + written_ending(self.path))
        self.image.write(whole, path)
        return path

    def _place(self, unit: str) -> str:
        """The scale, and the tumor's size and place in the domain."""
        matrix, count = self.affine[:-1, :-1], len(self.pieces.pixels)
        lower, upper = extent(self.pieces.pixels, self.affine)
        scales = [f"{scale:.4g}" for scale in self.to_domain.diagonal()[:-1]]
        return (
            (f"slice {self.part[-1]} has {count:,}; " if self.part else "")
            + f"scale {' × '.join(scales) if len(set(scales)) > 1 else scales[0]} per {unit} "
            f"({self.options.placement}); in the domain it measures "
            f"{count * abs(np.linalg.det(matrix)):.4g}, "
            f"from {point_text(lower)} to {point_text(upper)}"
        )

    def _cut(self, inside: Array, affine: Array, anchor: "MaskFile | None") -> Array:
        """Choose a volume's slice, and return the affine to coordinates in its plane."""
        directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
        index = self.options.slice
        if 1 in inside.shape:
            axis, index = inside.shape.index(1), 0 if anchor or index is None else index
            normal = int(np.abs(directions[:, axis]).argmax())
        else:
            normal = AXES.index(self.options.slice_axis)
            axis = int(np.abs(directions[normal]).argmax())
            if anchor:
                index = round(np.linalg.solve(affine, anchor._centre)[axis])
        others = [other for other in range(3) if other != axis]
        areas = inside.sum(axis=tuple(others))
        if index is None or not 0 <= index < len(areas) or (areas.any() and not areas[index]):
            fault = "is not given" if index is None else f"picks slice {index}, with no tumor"
            raise InputError(
                f"the domain has 2 dimensions, and initial.slice {fault}; of the slices 0 to "
                f"{len(areas) - 1} across {AXES[normal]}, {areas.argmax()} has the most tumor"
            )
        self.part = (*[slice(None)] * axis, index)
        centre = np.append(np.subtract(inside.shape, 1) / 2, 1)
        centre[axis] = index
        self._centre = affine @ centre
        return in_plane(affine, axis, index, normal)


def _at_true_size(options: MaskOptions, image: Image, unit: float) -> MaskOptions:
    size = millimetres(image.unit)
    if options.spacing is not None or size is None:
        return replace(options, scale=1.0)
    if image.counts_pixels:
        return replace(options, scale=1.0, spacing=[h * size / unit for h in image.spacing])
    return replace(options, scale=size / unit)


def _same_view(first: MaskFile, second: MaskFile) -> bool:
    """Whether two images show the same region the same way round, as far as their headers tell."""
    a, b = (mask.affine[:-1, :-1] * mask.values.shape for mask in (first, second))
    sizes = [np.multiply(mask.image.shape, mask.image.spacing) for mask in (first, second)]
    if first.image.located != second.image.located or not np.allclose(
        a, b, atol=0.01 * abs(a).max()
    ):
        return bool(np.allclose(first.affine, second.affine))
    calibrated = first.image.unit == second.image.unit != "pixel"
    return not calibrated or bool(np.allclose(sizes[0][:2], sizes[1][:2], rtol=0.01))

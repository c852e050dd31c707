"""A mask from a file: where it lies in the domain, and the way back out."""

import copy
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..files.reading import reading
from ..meshing.geometry import rasterize
from ..parameters import AXES
from ..shapes import Bounds, Mask, Sampled
from ..shapes.base import point_text
from ..support.data import Array, Snapshot
from ..support.errors import InputError
from ..support.warning import WarningText
from .formats import Image, written_ending
from .formats.base import millimetres
from .options import MaskOptions
from .placement import extent, in_plane, placement
from .sampling import sample_in_organ
from .segmentation import Segmentation, remove_specks, speck_warnings
from .subject import TUMOR, Subject
from .walls import ConfinedDistance


class MaskFile(Mask):
    """A mask from a file, placed in the domain: an initial tumor, an observation or an organ.

    As a shape it gives u at any point. It also leads back, from a result to a file on its own grid.

    Args:
        path: the image.
        options: how it is read and placed.
        bounds: the corners of the domain's box; None for a mask that is itself the domain.
        max_voxels: the size beyond which the image is refused.
        like: a mask that is placed already. If both lie in a scanner's frame, the same point of
            that frame goes to the same point of the domain, however their grids and formats differ.
        unit: the domain's, in millimetres. Without a `scale` the mask then keeps its true size.
        world: whether a scan is placed by its own coordinates, whatever `placement` says.
        subject: what the mask shows, for the messages.
        may_be_empty: whether a mask with no tumor is data, as after a complete resection.

    Attributes:
        image: the file's content.
        grid_affine: from a pixel's indices to the coordinates that `to_domain` starts from.
        labels: the values that were read as the object.
        segment_names: the names of the segments that were read, if the file has any.
        part: the index of the slice that is used of a volume; empty if all of the image is.
        is_empty: whether it has no tumor, which only `may_be_empty` allows.
        description: one line on what was read.
        warnings: what had to be guessed.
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
        subject: Subject = TUMOR,
        may_be_empty: bool = False,
    ) -> None:
        def segmentation(options: MaskOptions) -> Segmentation:
            later = like is not None
            return Segmentation(
                path, options, max_voxels, later=later, subject=subject, may_be_empty=may_be_empty
            )

        found = segmentation(options)
        centred = like.centred_affine(found.image) if like else None
        if like and centred is not None and options.spacing is not None:
            own = np.linalg.norm(centred[:-1, :-1], axis=0)
            options = replace(options, spacing=own.tolist())
            found = segmentation(options)
        if world and found.image.located:
            options = replace(options, placement="world")
        if unit is not None and options.scale is None and options.placement != "stretch":
            options = _at_true_size(options, found.image, unit)
            if options.spacing is not None and found.image.counts_pixels:
                guesses = found.warnings  # A spacing from the file itself settles none of them.
                found = segmentation(options)
                found.warnings = guesses
        self.path = path
        self.options = options
        self.subject = subject
        self.noun = subject.noun
        self.may_fill = subject.may_fill
        self.image = found.image
        self.labels = found.tumor_labels
        self.segment_names = found.segment_names
        self._may_be_empty = may_be_empty
        self._unit = unit
        self.part: tuple[int | slice, ...] = ()
        self._confined: ConfinedDistance | None = None

        warnings = found.warnings
        affine = found.affine
        image_unit = found.unit
        if options.spacing is None and self.image.counts_pixels:
            affine = np.diag([*[1 / self.image.spacing[0]] * found.inside.ndim, 1]) @ affine
            image_unit = "pixel"
            warnings += self._scale_warnings()

        # A scan shares the placement of the scan that it is like.
        anchor = like if like and self.image.located and like.image.located else None
        if like and centred is not None:
            anchor = like
            affine = centred
            if not np.allclose(_field_of_view(self.image), _field_of_view(like.image), rtol=0.01):
                warnings.append(like.centring_warning(self.image))
        self.grid_affine = affine
        dimension = self._dimension(bounds)
        inside = found.inside
        with reading(path, "a mask"):
            if inside.ndim > dimension:
                affine = self._choose_slice(inside, affine, anchor)
                inside = inside[self.part]
                remove_specks(inside, options.smallest, subject)
            elif inside.ndim < dimension or (inside.ndim == 3 and 1 in inside.shape):
                raise InputError("the mask has 2 dimensions, but the domain has 3")
            elif options.slice is not None and like is None:
                key = subject.key("slice")
                raise InputError(f"{key} is for a volume in a two-dimensional domain")
            if anchor:
                self.to_domain = anchor.to_domain
            else:
                box = bounds or ([0.0] * dimension, [1.0] * dimension)
                self.to_domain = placement(inside.shape, affine, options, box, subject)
            self.is_empty = may_be_empty and not inside.any()
            if self.is_empty:  # A `Mask` must have an outline.
                Sampled.__init__(self, inside, self.to_domain @ affine)
                self.bounds = bounds
            else:
                super().__init__(inside, self.to_domain @ affine, bounds)
        if like and not anchor and not _same_view(self, like):
            text = (
                f"it is placed by itself, and not as {like.path.name} is: their grids differ, and "
                "they do not both lie in a scanner's frame"
            )
            warnings.append(WarningText("unregistered", text))
        if not self.is_empty:
            warnings += speck_warnings(self.pieces, subject)
        self.warnings = [warning.about(path.name) for warning in warnings]
        self.description = f"{found.description}; {self._placement_text(image_unit)}"

    @property
    def centroid(self) -> Array | None:
        """The centre of the tumor's pixels in the domain; None if there are none."""
        return None if self.is_empty else self.points(self.pieces.pixels.mean(axis=0))

    @property
    def spacing(self) -> list[float] | None:
        """The size of a pixel in millimetres by the file itself; None if it does not state one."""
        return self.image.true_spacing

    def centred_affine(self, image: Image) -> Array | None:
        """The `grid_affine` of a picture that states another size of pixel than this one does.

        Pictures have no frame, so their centres are taken to coincide, as when a microscope's
        magnification changes. None for a scan, for pixels of the same or of an unknown size, and if
        the key `spacing` has overruled this file's own.
        """
        own = self.spacing
        other = image.true_spacing
        if image.located or self.image.located or not own or not other or len(own) != len(other):
            return None
        given = self.options.spacing
        stated = [self.image.spacing, np.divide(own, self._unit or 1.0)]
        if given is not None and not any(
            np.allclose(given, one, rtol=0.01, atol=0) for one in stated
        ):
            return None
        ratios = np.divide(other, own)
        if np.allclose(ratios, 1, rtol=1e-4):
            return None
        to_own = np.diag([*ratios, 1.0])
        to_own[:-1, -1] = (
            np.subtract(self.image.shape, 1) - ratios * np.subtract(image.shape, 1)
        ) / 2
        return np.asarray(self.grid_affine @ to_own)

    def centring_warning(self, image: Image) -> WarningText:
        """The warning that a picture was placed by `centred_affine`."""
        return WarningText(
            "unregistered",
            f"its pixels are {image.spacing[0]:g} {image.unit} wide, and those of {self.path.name} "
            f"{self.image.spacing[0]:g} {self.image.unit}; each keeps its own size, and their "
            "centres are taken to coincide",
        )

    def moved(self, shift: Array) -> "MaskFile":
        """A copy that lies further on by that vector, and is not yet confined to an organ."""
        mask = copy.copy(self)
        translation = np.eye(len(self.affine))
        translation[:-1, -1] = shift
        mask.to_domain = translation @ self.to_domain
        mask.affine = translation @ self.affine
        mask.warnings = list(self.warnings)
        mask._confined = None
        for cached in ("_open_edges", "_crossings", "_outline"):
            vars(mask).pop(cached, None)
        return mask

    def confine_to(self, organ: Sampled) -> None:
        """Keep the tumor within an organ's voxels, with no interface along their walls."""
        self._confined = ConfinedDistance(self, organ)

    def distance(self, points: Array, reach: float = np.inf) -> Array:
        """The signed distance, positive inside. Beyond `reach` it may be given as infinite."""
        if self.is_empty:
            return np.full(len(points), -np.inf)
        if self._confined:
            return self._confined.at(points, reach)
        return super().distance(points, reach)

    def seeds(self, dimension: int) -> Array:
        """Points on the outline, which in an organ runs on through the walls."""
        if self.is_empty:
            return np.empty((0, dimension))
        if self._confined:
            return self._confined.extended_mask.seeds(dimension)
        return super().seeds(dimension)

    def export(self, snapshot: Snapshot, folder: Path) -> Path:
        """Write u > 0 on this file's grid and in its format, as `final_mask` in the folder."""
        return self.write(self.covered(snapshot), folder / "final_mask")

    def covered(self, snapshot: Snapshot) -> Array:
        """Which of this mask's pixels have u > 0 in a result."""
        if self._confined:
            return np.asarray(sample_in_organ(self._confined.organ, snapshot, self) > 0)
        cells = snapshot.cells[(snapshot.u > 0)[snapshot.cells].any(axis=1)]
        inside = np.zeros(self.values.shape, dtype=bool, order="F")
        box, u = rasterize(self.indices(snapshot.points), cells, snapshot.u, inside.shape)
        inside[box] = u > 0
        return inside

    def write(self, values: Array, stem: Path) -> Path:
        """Save one value for each pixel as an image that viewers lay over the original.

        It has this file's format and geometry, and the name `stem` with that format's ending. If
        this mask is one slice of a volume, the other slices are left empty. Returns the path.
        """
        whole = values
        if self.part:
            whole = np.zeros(self.image.shape, dtype=values.dtype, order="F")
            whole[self.part] = values
        path = stem.with_name(stem.name + written_ending(self.path))
        self.image.write(whole, path)
        return path

    def write_window(self, values: Array, first: Array, stem: Path) -> Path:
        """Save values as `write` does, on a grid that starts at the index `first` of this one.

        That grid has the same pixels, but may reach beyond this one's edges.
        """
        if self.part:
            *before, index = self.part
            assert isinstance(index, int)
            values = np.expand_dims(values, len(before))
            first = np.insert(first, len(before), index)
        path = stem.with_name(stem.name + written_ending(self.path))
        self.image.window(first, values.shape).write(values, path)
        return path

    def _dimension(self, bounds: Bounds | None) -> int:
        """That of the domain, which follows from the image if the mask is itself the domain."""
        if bounds:
            return len(bounds[0])
        flat = self.options.slice is not None or 1 in self.image.shape
        return 2 if flat else len(self.image.shape)

    def _scale_warnings(self) -> list[WarningText]:
        """A warning if `scale` counts the pixels of a picture that states another size."""
        image = self.image
        width = image.spacing[0]
        if width == 1 or not (self.options.scale or self.options.placement == "world"):
            return []
        text = (
            f"{self.subject.key('scale')} counts its pixels, which are {width:g} {image.unit} "
            f"wide; {self.subject.key('spacing')} = {image.spacing} makes it count in {image.unit}"
        )
        return [WarningText("scale-in-pixels", text)]

    def _placement_text(self, unit: str) -> str:
        """The scale, and the tumor's size and place in the domain."""
        if self.is_empty:
            return f"there is no {self.noun}"
        matrix = self.affine[:-1, :-1]
        count = len(self.pieces.pixels)
        lower, upper = extent(self.pieces.pixels, self.affine)
        scales = [f"{scale:.4g}" for scale in self.to_domain.diagonal()[:-1]]
        scale = " × ".join(scales) if len(set(scales)) > 1 else scales[0]
        in_slice = f"slice {self.part[-1]} has {count:,}; " if self.part else ""
        return (
            f"{in_slice}scale {scale} per {unit} "
            f'(placement = "{self.options.placement}"); in the domain it measures '
            f"{count * abs(np.linalg.det(matrix)):.4g}, "
            f"from {point_text(lower)} to {point_text(upper)}"
        )

    def _choose_slice(self, inside: Array, affine: Array, anchor: "MaskFile | None") -> Array:
        """Choose a volume's slice, and return the affine to coordinates in its plane.

        It is the only slice, or the one at the position of the `anchor`'s, or else the one that the
        options name. Its index is kept as `part`.
        """
        directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
        index = self.options.slice
        if 1 in inside.shape:
            axis = inside.shape.index(1)
            index = 0 if anchor or index is None else index
            normal = int(np.abs(directions[:, axis]).argmax())
        else:
            normal = AXES.index(self.options.slice_axis)
            axis = int(np.abs(directions[normal]).argmax())
            if anchor:
                index = round(np.linalg.solve(affine, anchor._centre)[axis])
        others = [other for other in range(3) if other != axis]
        areas = inside.sum(axis=tuple(others))
        needs_some = areas.any() and not self._may_be_empty
        if index is None or not 0 <= index < len(areas) or (needs_some and not areas[index]):
            fault = "is not given" if index is None else f"picks slice {index}, with no {self.noun}"
            raise InputError(
                f"the domain has 2 dimensions, and {self.subject.key('slice')} {fault}; of the "
                f"slices 0 to {len(areas) - 1} across {AXES[normal]}, {areas.argmax()} has the "
                f"most {self.noun}"
            )
        self.part = (*[slice(None)] * axis, index)
        centre = np.append(np.subtract(inside.shape, 1) / 2, 1)
        centre[axis] = index
        self._centre = affine @ centre
        return in_plane(affine, axis, index, normal)


def _at_true_size(options: MaskOptions, image: Image, unit: float) -> MaskOptions:
    """The options that keep an image's size in a domain whose unit is `unit` millimetres.

    If the image names no unit, or the user gives `spacing`, lengths are the domain's already.
    """
    size = millimetres(image.unit)
    if options.spacing is not None or size is None:
        return replace(options, scale=1.0)
    if image.counts_pixels:
        return replace(options, scale=1.0, spacing=[h * size / unit for h in image.spacing])
    return replace(options, scale=size / unit)


def _field_of_view(image: Image) -> Array:
    """The lengths of a calibrated image's sides in millimetres."""
    return np.asarray(np.multiply(image.shape, image.true_spacing or np.nan))


def _same_view(first: MaskFile, second: MaskFile) -> bool:
    """Whether two images show the same region the same way round, as far as their headers tell."""
    a, b = (mask.affine[:-1, :-1] * mask.values.shape for mask in (first, second))
    sizes = [np.multiply(mask.image.shape, mask.image.spacing) for mask in (first, second)]
    same_extent = np.allclose(a, b, atol=0.01 * abs(a).max())
    if first.image.located != second.image.located or not same_extent:
        return bool(np.allclose(first.affine, second.affine))
    calibrated = first.image.unit == second.image.unit != "pixel"
    return not calibrated or bool(np.allclose(sizes[0][:2], sizes[1][:2], rtol=0.01))

"""Further images, placed in the domain as the first mask is."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..maps import Map
from ..shapes import Bounds
from ..shapes.base import span_text
from ..support.data import Array
from ..support.errors import InputError
from ..support.warning import WarningText
from .formats import Image
from .masks import MaskFile
from .options import PLACING, MaskOptions
from .placement import box_extent, in_plane, placement
from .subject import TUMOR, Subject


class MapFile(Map):
    """A map that was read from an image, and knows enough to be saved with a case.

    Attributes:
        keys: those of a case file that would read it again, of which `file` is a path.
        description: one line on what was read.
        warnings: what had to be guessed.
    """

    keys: dict[str, object]
    description: str
    warnings: list[WarningText]

    def with_source(
        self, path: Path, rule: str, warnings: Sequence[WarningText], **keys: object
    ) -> "MapFile":
        """Record the file, how it was read and with which further keys. Returns this map."""
        self.keys = {"file": path, **keys}
        self.description = f"image {path.name}: {rule}"
        self.warnings = [warning.about(path.name) for warning in warnings]
        return self


class Frame:
    """The frame of reference that keeps a case's images registered with each other.

    Images lie where their headers say if they and the reference are in a scanner's frame. Otherwise
    they must have the reference's grid, unless they state another size of pixel than it does.

    Args:
        reference: the organ's mask or the initial one. Without any, a picture fills `bounds`.
        bounds: the lower and upper corners of the domain's box.
        unit: the domain's unit of length in millimetres, if that is known.
        max_voxels: the size beyond which an image is refused.
    """

    def __init__(
        self, reference: MaskFile | None, bounds: Bounds, unit: float | None, max_voxels: int
    ) -> None:
        self.reference = reference
        self.bounds = bounds
        self.max_voxels = max_voxels
        self._unit = unit

    def mask(
        self,
        path: Path,
        options: MaskOptions,
        *,
        world: bool = True,
        subject: Subject = TUMOR,
        may_be_empty: bool = False,
        floating: bool = False,
    ) -> MaskFile:
        """Read a mask in this frame. Only without a reference do its own keys place it.

        `world` then says whether a scan lies at its own coordinates, as for `MaskFile`. `subject`
        gives the words of its messages, and `may_be_empty` admits a mask with nothing in it. The
        caller will itself move a mask that is `floating`, which may then be a picture of any shape.
        """
        like = self.reference
        if like is None:
            return MaskFile(
                path,
                options,
                self.bounds,
                self.max_voxels,
                unit=self._unit,
                world=world,
                subject=subject,
                may_be_empty=may_be_empty,
            )
        placed = replace(options, **{key: getattr(like.options, key) for key in PLACING})
        mask = MaskFile(
            path,
            placed,
            self.bounds,
            self.max_voxels,
            like,
            subject=subject,
            may_be_empty=may_be_empty,
        )
        try:
            self._check_compatible(mask.image, floating)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        if floating:
            mask.warnings = [one for one in mask.warnings if one.kind != "unregistered"]
            is_measured = mask.spacing and like.spacing
            if not (mask.image.located or is_measured or mask.image.shape == like.image.shape):
                text = f"its shape is not that of {like.path.name}, but its pixels count as equal"
                mask.warnings.append(WarningText("unregistered", text).about(path.name))
        return mask

    def place(self, image: Image, values: Array, outside: ArrayLike) -> MapFile:
        """Values on an image's grid as a map over the domain, which is `outside` beyond them.

        `values` may have further axes, as a tensor's do. A volume in a plane domain is resampled on
        the reference's slice; otherwise the values stay on their own grid. Raises InputError if the
        image cannot be related to the reference, or misses the domain.
        """
        like = self.reference
        dimension = len(self.bounds[0])
        affine = image.affine
        if like is not None:
            self._check_compatible(image)
            centred = like.centred_affine(image)
            if centred is not None:
                image.warnings += (like.centring_warning(image),)
                affine = centred
            if not image.located and centred is None:
                values = values[like.part]
                affine = like.affine
            elif len(image.shape) == dimension and not like.part:
                affine = like.to_domain @ affine
            else:
                values = _on_slice(like, affine, values, outside)
                affine = like.affine
        else:
            if len(image.shape) > dimension and 1 in image.shape:
                axis = image.shape.index(1)
                values = np.squeeze(values, axis)
                affine = in_plane(affine, axis, 0)
            if len(affine) - 1 != dimension:
                raise InputError(f"it has {len(affine) - 1} dimensions, and the domain {dimension}")
            options = MaskOptions(placement="stretch")
            if image.located:
                options = MaskOptions(placement="world", scale=1 / (self._unit or 1))
            affine = placement(values.shape[:dimension], affine, options, self.bounds) @ affine
        last = np.subtract(values.shape[:dimension], 1)
        lower, upper = box_extent(np.zeros_like(last), last, affine)
        if (lower >= self.bounds[1]).any() or (upper <= self.bounds[0]).any():
            raise InputError(f"it lies outside the domain, {span_text(*self.bounds)}")
        return MapFile.of_pixels(values, affine, outside=outside)

    def projection(self, image: Image) -> Array:
        """The matrix that turns vectors from an image's coordinates to the domain's.

        For a volume in a plane domain it has two rows, and projects onto the slice.
        """
        like = self.reference
        if len(image.shape) == len(self.bounds[0]):
            return np.eye(len(image.shape))
        if like is not None:
            self._check_compatible(image)
            axis = len(like.part) - 1
            volume = like.image.affine
            flat = like.affine
        elif 1 in image.shape:
            axis = image.shape.index(1)
            volume = image.affine
            flat = in_plane(volume, axis, 0)
        else:
            raise InputError(f"it has {len(image.shape)} dimensions, and the domain 2")
        rows = flat[:2, :2] @ np.linalg.pinv(np.delete(volume[:3, :3], axis, axis=1))
        return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))

    def _check_compatible(self, image: Image, floating: bool = False) -> None:
        """Refuse an image whose place beside the reference cannot be known."""
        assert self.reference is not None
        own = self.reference.image
        name = self.reference.path.name
        if image.located != own.located:
            raise InputError(
                f"it cannot be placed beside {name}, since only one of them lies in a scanner's "
                "frame; save both as NIfTI or NRRD, or both as pictures or arrays"
            )
        is_centred = self.reference.centred_affine(image) is not None
        has_own_place = floating or image.located or is_centred
        if len(image.shape) != len(own.shape) or not (has_own_place or image.shape == own.shape):
            a, b = (" × ".join(map(str, one.shape)) for one in (image, own))
            raise InputError(
                f"it has {a} pixels and {name} has {b}; images must share their grid unless they "
                "are scans with as many axes in one scanner's frame"
            )


def _on_slice(like: MaskFile, affine: Array, values: Array, outside: ArrayLike) -> Array:
    """The values of a volume with this affine, at the pixels of the reference's slice."""
    *before, index = like.part
    assert isinstance(index, int)
    pixels = np.insert(np.indices(like.values.shape).reshape(2, -1), len(before), index, axis=0)
    places = pixels.T @ like.grid_affine[:3, :3].T + like.grid_affine[:3, 3]
    at = np.linalg.solve(affine[:3, :3], (places - affine[:3, 3]).T).T
    if not ((at > -0.501) & (at < np.subtract(values.shape[:3], 0.499))).all(axis=1).any():
        raise InputError(f"it does not reach the slice of {like.path.name}")
    found = Map.of_pixels(values, affine, outside=outside).at(places)
    return found.reshape(*like.values.shape, *values.shape[3:])

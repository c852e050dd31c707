"""Further images, placed in the domain as the first mask is."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..maps import Map
from ..shapes import Bounds
from ..shapes.base import span_text
from ..support.data import Array
from ..support.errors import InputError
from .formats import Image
from .masks import MaskFile
from .options import PLACING, MaskOptions
from .placement import box_extent, in_plane, placement


class MapFile(Map):
    """A map with the `keys` that it was read with, of which `file` is a path."""

    keys: dict[str, Any]
    description: str
    warnings: list[str]


class Frame:
    """Images lie where their headers say if they and the `reference` are in a scanner's frame.

    Otherwise they must have its grid. Without a reference a picture fills the box `bounds`.
    `unit` is the domain's unit of length in millimetres.
    """

    def __init__(
        self, reference: MaskFile | None, bounds: Bounds, unit: float | None, max_voxels: int
    ) -> None:
        self.reference, self.bounds, self.max_voxels = reference, bounds, max_voxels
        self._unit = unit

    def mask(
        self, path: Path, options: MaskOptions, kind: type[MaskFile] = MaskFile, world: bool = True
    ) -> Any:
        """A mask. Only without a reference do its own keys place it, as `MaskFile` says."""
        like = self.reference
        if like is None:
            return kind(path, options, self.bounds, self.max_voxels, unit=self._unit, world=world)
        placed = replace(options, **{key: getattr(like.options, key) for key in PLACING})
        mask = kind(path, placed, self.bounds, self.max_voxels, like)
        try:
            self._check(mask.image)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return mask

    def carry(self, image: Image, values: Array, outside: Any) -> MapFile:
        """Values on an image's grid, as a map over the domain."""
        like, dimension = self.reference, len(self.bounds[0])
        affine = image.affine
        if like is not None:
            self._check(image)
            if not image.located:
                values, affine = values[like.part], like.affine
            elif len(image.shape) == dimension and not like.part:
                affine = like.to_domain @ affine
            else:
                values, affine = _on_slice(like, image, values, outside), like.affine
        else:
            if len(image.shape) > dimension and 1 in image.shape:
                axis = image.shape.index(1)
                values, affine = np.squeeze(values, axis), in_plane(affine, axis, 0)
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

    def turning(self, image: Image, *, scanner: bool) -> Array:
        """The matrix from the image's axes, or else the scanner's, to the domain's."""
        axes = image.affine[:-1, :-1] / np.linalg.norm(image.affine[:-1, :-1], axis=0)
        axes, like = np.eye(len(axes)) if scanner else axes, self.reference
        if len(axes) == len(self.bounds[0]):
            return axes
        if like is None:
            return np.delete(axes, np.abs(image.affine[:3, image.shape.index(1)]).argmax(), axis=0)
        plane = np.delete(like.image.affine[:3, :3], len(like.part) - 1, axis=1)
        rows = like.affine[:2, :2] @ np.linalg.pinv(plane)
        return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True) @ axes)

    def _check(self, image: Image) -> None:
        assert self.reference is not None
        own, name = self.reference.image, self.reference.path.name
        if image.located != own.located:
            raise InputError(
                f"it cannot be placed beside {name}, since only one of them lies in a scanner's "
                "frame; save both as NIfTI or NRRD, or both as pictures or arrays"
            )
        if len(image.shape) != len(own.shape) or not image.located and image.shape != own.shape:
            a, b = (" × ".join(map(str, one.shape)) for one in (image, own))
            raise InputError(
                f"it has {a} pixels and {name} has {b}; images must share their grid unless they "
                "are scans with as many axes in one scanner's frame"
            )


def _on_slice(like: MaskFile, image: Image, values: Array, outside: Any) -> Array:
    """A volume's values at the pixels of the reference's slice."""
    part: Any = like.part
    *before, index = part
    pixels = np.insert(np.indices(like.values.shape).reshape(2, -1), len(before), index, axis=0)
    places = pixels.T @ like.image.affine[:3, :3].T + like.image.affine[:3, 3]
    at = np.linalg.solve(image.affine[:3, :3], (places - image.affine[:3, 3]).T).T
    if not ((at > -0.501) & (at < np.subtract(image.shape, 0.499))).all(axis=1).any():
        raise InputError(f"it does not reach the slice of {like.path.name}")
    found = Map.of_pixels(values, image.affine, outside=outside).at(places)
    return found.reshape(*like.values.shape, *values.shape[3:])

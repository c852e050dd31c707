"""Images of numbers as maps over the domain: any coefficient, a dose, or the anatomy."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..files.reading import MAX_VOXELS, locate, reading
from ..maps import Map, corners
from ..support.data import Array
from ..support.errors import InputError
from .formats import Picture, read_image
from .formats.base import Image
from .formats.npy import NumpyImage
from .frame import Frame, MapFile
from .options import MaskOptions
from .placement import in_plane, placement
from .subject import Subject

logger = logging.getLogger("tumor_firedrake")


def read_map(
    path: str | Path,
    lower: Sequence[float] | None = None,
    upper: Sequence[float] | None = None,
    *,
    outside: ArrayLike | None = None,
    header: str | None = None,
) -> Map:
    """Read an image as a `Map`, to be used as a coefficient that varies in space.

    It has the stored values, and is turned as a mask of its format is. Its pixels fill the box from
    `lower` to `upper`, or without one lie where its header says. `outside` is the value beyond
    them, and `header` the part of a NIfTI header to go by.
    """
    box = None if lower is None and upper is None else corners(lower, upper)
    file = locate(str(path), Path())
    header = MaskOptions(header=header).header
    image = read_image(file, MAX_VOXELS, header, subject=Subject(table=""))
    for warning in image.warnings:
        logger.warning(warning.about(file.name))
    if isinstance(image, NumpyImage) and box:
        image.use_spacing([1.0] * min(len(box[0]), image.values.ndim))
    values = image.values
    affine = image.affine
    if _coloured(image):
        values = values[..., : 1 if values.shape[-1] == 2 else 3]
        if (values == values[..., :1]).all():
            values = values[..., 0]
    with reading(file, "a map"):
        if len(image.shape) == 3 and 1 in image.shape and not (box and len(box[0]) == 3):
            axis = image.shape.index(1)
            values = np.squeeze(values, axis)
            affine = in_plane(affine, axis, 0)
        if box:
            shape = values.shape[: len(affine) - 1]
            if len(shape) != len(box[0]):
                raise InputError(f"it has {len(shape)} dimensions, but the box has {len(box[0])}")
            bounds = box[0].tolist(), box[1].tolist()
            affine = placement(shape, affine, MaskOptions(placement="stretch"), bounds) @ affine
        return Map.of_pixels(values, affine, outside=outside)


def read_dose(frame: Frame, path: Path) -> tuple[MapFile, float]:
    """A radiation plan's dose map, which is the image over its largest value; and that value."""
    image = read_image(path, frame.max_voxels)
    with reading(path, "a dose image"):
        values = np.nan_to_num(scalar_values(image).astype(np.float32), posinf=np.nan)
        peak = float(values.max())
        if not peak > 0 or values.min() < -1e-3 * peak:
            raise InputError(
                f"a dose is finite, nowhere negative and somewhere positive, but these values run "
                f"from {values.min():g} to {peak:g}"
            )
        dose_map = frame.place(image, np.maximum(values, 0) / peak, 0.0)
    return dose_map.with_source(path, f"a dose of up to {peak:.4g}", image.warnings), peak


def read_background(frame: Frame, path: Path) -> MapFile:
    """An image in shades of grey, such as an MRI scan, for outlines to be drawn over."""
    image = read_image(path, frame.max_voxels)
    with reading(path, "an image"):
        values = image.values[..., :3].mean(axis=-1) if _coloured(image) else scalar_values(image)
        anatomy = frame.place(image, values, 0.0)
    return anatomy.with_source(path, "the pictures' background", image.warnings)


def scalar_values(image: Image) -> Array:
    """One number for each pixel. Raises InputError if the image's channels differ."""
    channels = image.channels
    if _coloured(image):
        channels = channels[: 1 if len(channels) == 2 else 3]
    if not all(np.array_equal(channels[0], other) for other in channels[1:]):
        raise InputError(f"it has {len(channels)} channels or colours, where one is needed")
    return channels[0].view(np.uint8) if channels[0].dtype == bool else channels[0]


def _coloured(image: Image) -> bool:
    return isinstance(image, Picture) and image.coloured

"""Coefficients from images."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..files.reading import MAX_VOXELS, locate, reading
from ..maps import Map, corners
from ..support.errors import InputError
from .formats import NumpyImage, Picture, read_image
from .options import MaskOptions
from .placement import in_plane, placement

logger = logging.getLogger("tumor_firedrake")


def read_map(
    path: str | Path,
    lower: Sequence[float] | None = None,
    upper: Sequence[float] | None = None,
    *,
    outside: Any = None,
    header: str | None = None,
) -> Map:
    """The stored values of an image, turned as a mask of its format is.

    Its pixels fill the box from `lower` to `upper`, or without one lie where its header says.
    `outside` is the value beyond them, and `header` the part of a NIfTI header to go by.
    """
    box = None if lower is None and upper is None else corners(lower, upper)
    file = locate(str(path), Path())
    image = read_image(file, MAX_VOXELS, MaskOptions(header=header).header)
    for warning in image.warnings:
        logger.warning("%s: %s", file.name, warning.replace("initial.header", "header"))
    if isinstance(image, NumpyImage) and box:
        image.use_spacing([1.0] * min(len(box[0]), image.values.ndim))
    values, affine = image.values, image.affine
    if isinstance(image, Picture) and image.coloured:
        values = values[..., : 1 if values.shape[-1] == 2 else 3]
        if (values == values[..., :1]).all():
            values = values[..., 0]
    with reading(file, "a map"):
        if len(image.shape) == 3 and 1 in image.shape and not (box and len(box[0]) == 3):
            axis = image.shape.index(1)
            values, affine = np.squeeze(values, axis), in_plane(affine, axis, 0)
        if box:
            shape = values.shape[: len(affine) - 1]
            if len(shape) != len(box[0]):
                raise InputError(f"it has {len(shape)} dimensions, but the box has {len(box[0])}")
            bounds = box[0].tolist(), box[1].tolist()
            affine = placement(shape, affine, MaskOptions(placement="stretch"), bounds) @ affine
        return Map.of_pixels(values, affine, outside=outside)

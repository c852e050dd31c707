"""From an image's coordinates to the domain's.

An affine here is a (d + 1) × (d + 1) matrix that acts on (x, 1). An image's own affine leads from a
pixel's indices to the image's coordinates, and `placement` from those to the domain's.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ..shapes import Bounds
from ..support.data import Array
from ..support.errors import InputError
from .options import MaskOptions
from .subject import TUMOR, Subject


def placement(
    shape: Sequence[int],
    affine: Array,
    options: MaskOptions,
    bounds: Bounds,
    subject: Subject = TUMOR,
) -> Array:
    """The affine from an image's coordinates to the domain's: x ↦ scale · x + shift.

    The image has this `shape` and `affine`, and the domain the box `bounds`. `options.placement`
    chooses the rule, as `MaskOptions` describes.
    """
    lower, upper = np.array(bounds)
    corners = np.array(list(itertools.product(*[(-0.5, n - 0.5) for n in shape], [1])))
    corners = (corners @ affine.T)[:, :-1]
    scale = (upper - lower) / np.ptp(corners, axis=0)
    shift = np.zeros(len(shape))
    if options.placement == "world":
        scale[:] = options.scale or 1.0
    else:
        if options.placement == "fit":
            scale[:] = options.scale or scale.min()
        shift += (lower + upper) / 2 - scale * corners.mean(axis=0)
    if options.offset is not None:
        if len(options.offset) != len(shape):
            key = subject.key("offset")
            raise InputError(f"{key} must have {len(shape)} entries, like the domain")
        shift += options.offset
    result = np.diag([*scale, 1.0])
    result[:-1, -1] = shift
    return result


def in_plane(affine: Array, axis: int, index: int, normal: int | None = None) -> Array:
    """The affine from the pixels of a slice across `axis` to coordinates in its plane.

    Their axes are the orthonormal ones nearest to the two world axes other than `normal`.

    So the slice `index` of an oblique scan keeps its true lengths and angles. They come from the
    polar decomposition of the plane's basis, seen along `normal`. By default that is the world axis
    nearest to `axis`.
    """
    others = [other for other in range(3) if other != axis]
    if normal is None:
        normal = int(np.abs(affine[:3, axis]).argmax())
    plane = np.linalg.qr(affine[:3, others])[0]
    left, _, right = np.linalg.svd(np.delete(plane, normal, axis=0))
    origin = affine[:3, 3] + index * affine[:3, axis]
    rows = left @ right @ plane.T @ np.column_stack([affine[:3, others], origin])
    return np.vstack([rows, [0, 0, 1]])


def box_extent(first: Array, last: Array, affine: Array) -> tuple[Array, Array]:
    """The `extent` of all pixels between two indices."""
    corners = np.array(list(itertools.product(*zip(first, last, strict=True))))
    return extent(corners, affine)


def extent(pixels: Array, affine: Array) -> tuple[Array, Array]:
    """The lower and upper corners of the box about the pixels at these (n, d) indices."""
    matrix = affine[:-1, :-1]
    centres = pixels @ matrix.T + affine[:-1, -1]
    half = np.abs(matrix).sum(axis=1) / 2
    corners = np.array([centres.min(axis=0) - half, centres.max(axis=0) + half])
    lower, upper = np.where(np.abs(corners) < 1e-6 * half, 0, corners)
    return lower, upper

"""The scans in one frame, each with its own grid, and the domain about them."""

from collections.abc import Sequence

import numpy as np

from ...imaging import MaskFile, Organ
from ...shapes.scales import ball_radius
from ...support.data import Array


def aligned(masks: Sequence[MaskFile], anchor: MaskFile) -> list[MaskFile]:
    """The masks, each translated so that its centroid is the `anchor`'s."""
    target = anchor.centroid
    assert target is not None
    return [
        mask if mask is anchor or mask.centroid is None else mask.moved(target - mask.centroid)
        for mask in masks
    ]


def box_about(masks: Sequence[MaskFile], margin: float, grid: MaskFile) -> tuple[Array, Array]:
    """The first and last indices, on the lattice of `grid`, of a box about all masks' tumors."""
    tumors = [grid.indices(mask.points(mask.pieces.pixels)) for mask in masks if not mask.is_empty]
    indices = np.concatenate(tumors).round(6)
    pixels = np.ceil(margin / grid.pixel_sizes)
    first = np.floor(indices.min(axis=0)) - pixels
    last = np.ceil(indices.max(axis=0)) + pixels
    return first.astype(int), last.astype(int)


def make_room(organ: Organ, masks: Sequence[MaskFile], margin: float) -> None:
    """Make the domain a box that reaches `margin` beyond all tumors, whatever their images do."""
    first, last = box_about(masks, margin, organ.file)
    organ.use_window([first.tolist(), last.tolist()])


def lesion_radii(mask: MaskFile) -> Array:
    """For each connected piece of a tumor, the radius of the ball with its volume."""
    dimension = mask.values.ndim
    pixel_radius = ball_radius(abs(np.linalg.det(mask.affine)), dimension)
    return np.asarray(pixel_radius * mask.pieces.sizes ** (1 / dimension))

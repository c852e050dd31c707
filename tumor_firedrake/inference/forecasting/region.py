"""The pixels about the tumor: masks on them, the baselines, and their scores."""

import itertools
from collections.abc import Sequence
from typing import TypedDict

import numpy as np
from scipy.ndimage import binary_erosion, distance_transform_edt

from ...imaging.sampling import sample_in_organ
from ...shapes import Sampled
from ...shapes.scales import radius_of
from ...support.data import Array, Snapshot
from .scans import box_about
from .series import Series


class Scores(TypedDict):
    """How well a mask A matches the true one B.

    Attributes:
        dice: the Dice coefficient 2|A ∩ B| / (|A| + |B|), and 1 if both are empty.
        surface_distance: the average symmetric surface distance, which is the mean over the
            boundary pixels of both masks of the distance to the other's. None if one is empty.
        volume_error: |A| / |B| − 1.
    """

    dice: float
    surface_distance: float | None
    volume_error: float


def dilation_speed(days: Sequence[float], masks: Sequence[Sampled]) -> float:
    """The slope of the least-squares line through the radii of balls with the masks' volumes."""
    return float(np.polyfit(days, [radius_of(mask) for mask in masks], 1)[0])


class RegionOfInterest(Sampled):
    """A box of pixels that holds the tumors of all scans, with a `margin`, within the organ's box.

    They lie on the last scan's lattice, but need not lie within that scan. Every mask of a forecast
    is an array on them.

    Attributes:
        values: which pixels are organ.
        scans: which pixels are tumor, in each scan.
        first: the last scan's index of the first pixel.
        spacing: the size of a pixel along each axis.
    """

    def __init__(self, series: Series, margin: float) -> None:
        last = series.masks[-1]
        self._masks = series.masks
        self._organ = series.organ.voxels
        self.spacing = last.pixel_sizes
        corners = np.array(list(itertools.product(*zip(*series.organ.frame.bounds, strict=True))))
        organ_box = last.indices(corners).round(6)
        lower, upper = box_about(series.masks, margin, last)
        least_lower, least_upper = box_about(series.masks, 0.0, last)
        lower = np.clip(np.floor(organ_box.min(axis=0)), lower, least_lower).astype(int)
        upper = np.clip(np.ceil(organ_box.max(axis=0)), least_upper, upper).astype(int)
        self.first = lower
        affine = last.affine.copy()
        affine[:-1, -1] = last.points(lower[None])[0]
        super().__init__(np.zeros(upper - lower + 1, dtype=bool), affine)
        points = self.points()
        shape = self.values.shape
        self.values = self._organ.contains(points).reshape(shape)
        self.scans = [mask.contains(points).reshape(shape) for mask in series.masks]
        self._pixel_volume = float(abs(np.linalg.det(affine)))

        start = np.clip(lower, 0, last.values.shape)
        stop = np.clip(upper + 1, start, last.values.shape)
        self._in_scan = tuple(map(slice, start, stop))
        self._in_region = tuple(map(slice, start - lower, stop - lower))

    def u(self, snapshot: Snapshot) -> Array:
        """A snapshot's phase field at the pixels; NaN outside the organ."""
        return sample_in_organ(self._organ, snapshot, self)

    def tumor(self, snapshot: Snapshot) -> Array:
        """The mask of the pixels at which u > 0."""
        return np.asarray(self.u(snapshot) > 0)

    def volume(self, mask: Array) -> float:
        """A mask's volume, or its area in 2D, in the scans' units."""
        return self._pixel_volume * int(mask.sum())

    def on_scan(self, values: Array) -> Array:
        """Values of these pixels on those of the last scan, with 0 beyond the region."""
        result = np.zeros(self._masks[-1].values.shape, dtype=values.dtype)
        result[self._in_scan] = values[self._in_region]
        return result

    def beyond_scan(self, mask: Array) -> int:
        """The number of a mask's pixels that the last scan's grid does not have."""
        return int(mask.sum() - mask[self._in_region].sum())

    def baselines(self, days: Sequence[float], day: float) -> dict[str, Array]:
        """Two forecasts for `day` that need no model, from the first scans, which are of `days`.

        `no_change` is the last of those scans, or the persistence forecast. `dilation` moves its
        outline by v (day − days[−1]) inside the organ, where v is the `dilation_speed`.
        """
        last = self.scans[len(days) - 1]
        if not last.any():
            return {"no_change": last, "dilation": last}
        speed = dilation_speed(days, self._masks[: len(days)])
        inside = distance_transform_edt(last, self.spacing)
        outside = distance_transform_edt(~last, self.spacing)
        half = self.spacing.min() / 2  # from a pixel's centre to its edge
        signed_distance = np.where(last, inside - half, half - outside)
        dilated = signed_distance + speed * (day - days[-1]) > 0
        return {"no_change": last, "dilation": dilated & self.values}

    def scores(self, mask: Array, truth: Array) -> Scores:
        """How well a mask matches the true one."""
        surface_distance = None
        if mask.any() and truth.any():
            surface = mask & ~binary_erosion(mask)
            true_surface = truth & ~binary_erosion(truth)
            distances = [
                distance_transform_edt(~surface, self.spacing)[true_surface],
                distance_transform_edt(~true_surface, self.spacing)[surface],
            ]
            surface_distance = float(np.concatenate(distances).mean())
        size = int(mask.sum())
        true_size = int(truth.sum())
        return {
            "dice": 2 * int((mask & truth).sum()) / (size + true_size) if size + true_size else 1.0,
            "surface_distance": surface_distance,
            "volume_error": (size - true_size) / max(true_size, 1),
        }

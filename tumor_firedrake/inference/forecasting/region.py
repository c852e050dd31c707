"""The pixels of the last scan about the tumor: masks on them, the baselines, and their scores."""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np
from scipy.ndimage import binary_erosion, distance_transform_edt

from ...imaging.sampling import sample_in_organ
from ...shapes import Sampled
from ...shapes.scales import ball_radius
from ...support.data import Array, Snapshot
from .series import Series


class Scores(TypedDict):
    """How well a mask A matches the true one B.

    Attributes:
        dice: the Dice coefficient 2|A ∩ B| / (|A| + |B|).
        surface_distance: the average symmetric surface distance, which is the mean over the
            boundary pixels of both masks of the distance to the other's. None if one is empty.
        volume_error: |A| / |B| − 1.
    """

    dice: float
    surface_distance: float | None
    volume_error: float


class RegionOfInterest(Sampled):
    """The box of the last scan's pixels that holds the tumors of all scans, with a `margin`.

    Every mask of a forecast is an array on these pixels, since a whole scan may be far larger.

    Attributes:
        values: which pixels are organ.
        scans: which pixels are tumor, in each scan.
        spacing: the size of a pixel along each axis.
    """

    def __init__(self, series: Series, margin: float) -> None:
        last = series.masks[-1]
        self._scan_shape = last.values.shape
        self._organ = series.organ.voxels
        self.spacing = np.linalg.norm(last.affine[:-1, :-1], axis=0)
        tumors = np.concatenate([last.indices(m.points(m.pieces.pixels)) for m in series.masks])
        lower = np.floor(tumors.min(axis=0) - margin / self.spacing)
        upper = np.ceil(tumors.max(axis=0) + margin / self.spacing) + 1
        lower = np.maximum(lower, 0).astype(int)
        upper = np.minimum(upper, self._scan_shape).astype(int)
        self._box = tuple(map(slice, lower, upper))
        affine = last.affine.copy()
        affine[:-1, -1] = last.points(lower[None])[0]
        super().__init__(np.zeros(upper - lower, dtype=bool), affine)
        points = self.points()
        shape = self.values.shape
        self.values = self._organ.contains(points).reshape(shape)
        self.scans = [mask.contains(points).reshape(shape) for mask in series.masks]
        self._pixel_volume = float(abs(np.linalg.det(affine)))

    def u(self, snapshot: Snapshot) -> Array:
        """A snapshot's phase field at the pixels; NaN outside the organ."""
        return sample_in_organ(self._organ, snapshot, self)

    def tumor(self, snapshot: Snapshot) -> Array:
        """The mask of the pixels at which u > 0."""
        return np.asarray(self.u(snapshot) > 0)

    def volume(self, mask: Array) -> float:
        """A mask's volume, or its area in 2D, in the scans' units."""
        return self._pixel_volume * int(mask.sum())

    def on_whole_scan(self, values: Array) -> Array:
        """Values of these pixels on all those of the last scan, with 0 beyond the region."""
        result = np.zeros(self._scan_shape, dtype=values.dtype)
        result[self._box] = values
        return result

    def baselines(self, days: Sequence[float], day: float) -> dict[str, Array]:
        """Two forecasts for `day` that need no model, from the first scans, which are of `days`.

        `no_change` is the last of those scans, or the persistence forecast. `dilation` moves its
        outline by v (day − days[−1]) inside the organ. The speed v is the slope of the
        least-squares line through the radii of the balls that have the scans' volumes.
        """
        scans = self.scans[: len(days)]
        last = scans[-1]
        radii = [ball_radius(self.volume(scan), scan.ndim) for scan in scans]
        speed = np.polyfit(days, radii, 1)[0]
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
            "dice": 2 * int((mask & truth).sum()) / max(size + true_size, 1),
            "surface_distance": surface_distance,
            "volume_error": size / max(true_size, 1) - 1,
        }

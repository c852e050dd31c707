"""The pixels of the last scan about the tumor: masks on them, the baselines, and their scores."""

import math

import numpy as np
from scipy.ndimage import binary_erosion, distance_transform_edt

from ...imaging.sampling import sample_in_organ
from ...shapes import Sampled
from ...shapes.scales import ball_radius
from ...support.data import Array, Snapshot
from .series import Series


class Canvas(Sampled):
    """`values` says which pixels are organ, and `scans` which are tumor in each scan."""

    def __init__(self, series: Series, reach: float) -> None:
        self._last = last = series.masks[-1]
        self._organ = series.organ.voxels
        self.sizes = np.linalg.norm(last.affine[:-1, :-1], axis=0)
        at = np.concatenate([last.indices(m.points(m.pieces.pixels)) for m in series.masks])
        first = np.maximum(np.floor(at.min(axis=0) - reach / self.sizes), 0).astype(int)
        beyond = np.minimum(
            np.ceil(at.max(axis=0) + reach / self.sizes) + 1, last.values.shape
        ).astype(int)
        self._box, affine = tuple(map(slice, first, beyond)), last.affine.copy()
        affine[:-1, -1] = last.points(first[None])[0]
        super().__init__(np.zeros(beyond - first, dtype=bool), affine)
        points = self.points()
        self.values, *self.scans = (
            mask.contains(points).reshape(self.values.shape)
            for mask in (series.organ.voxels, *series.masks)
        )
        self.pixel = float(abs(np.linalg.det(affine)))

    def u(self, snapshot: Snapshot) -> Array:
        """Its values at the pixels; NaN outside the organ."""
        return sample_in_organ(self._organ, snapshot, self)

    def tumor(self, snapshot: Snapshot) -> Array:
        return np.asarray(self.u(snapshot) > 0)

    def volume(self, mask: Array) -> float:
        return self.pixel * int(mask.sum())

    def whole(self, values: Array) -> Array:
        """Values of these pixels on all those of the last scan."""
        result = np.zeros(self._last.values.shape, dtype=values.dtype)
        result[self._box] = values
        return result

    def baselines(self, days: list[float], day: float) -> dict[str, Array]:
        """From the scans of those days: the last, and that dilated at the speed of their radius."""
        scans = self.scans[: len(days)]
        radii = [ball_radius(self.volume(scan), scan.ndim) for scan in scans]
        distance, last = np.polyfit(days, radii, 1)[0] * (day - days[-1]), scans[-1]
        inner, outer = (distance_transform_edt(side, self.sizes) for side in (last, ~last))
        half = self.sizes.min() / 2  # from a pixel's centre to its edge
        signed = np.where(last, inner - half, half - outer)
        return {"no_change": last, "dilation": (signed + distance > 0) & self.values}

    def scores(self, mask: Array, truth: Array) -> dict[str, float | None]:
        """Dice, the mean distance between the two surfaces, and the volume's relative error."""
        both, distance = int(mask.sum() + truth.sum()), math.nan
        if mask.any() and truth.any():
            rims = [side & ~binary_erosion(side) for side in (mask, truth)]
            gaps = [distance_transform_edt(~a, self.sizes)[b] for a, b in (rims, rims[::-1])]
            distance = float(np.concatenate(gaps).mean())
        return {
            "dice": 2 * int((mask & truth).sum()) / max(both, 1),
            "surface_distance": None if math.isnan(distance) else distance,
            "volume_error": int(mask.sum()) / max(int(truth.sum()), 1) - 1,
        }

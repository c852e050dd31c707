"""A mask within an organ: it has no interface along the walls, and none of it shows through one."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..shapes import Mask, Sampled
from ..support.data import Array, Snapshot
from .masks import MaskFile
from .sampling import sample

_BEYOND = 12  # pixels by which the tumor is continued into what is not organ
_MOST_STEPS = 60
_GAP = 6  # pixels
_ALONG = (0.2, 0.4, 0.6, 0.8)  # the way to a neighbour, which a thin wall may cross


def holds(mask: Sampled, points: Array) -> Array:
    """Whether each point lies in a true pixel."""
    at = np.floor(mask.indices(points) + 0.5).astype(int)
    within = np.clip(at, 0, np.subtract(mask.values.shape, 1))
    return np.asarray(mask.values[tuple(within.T)] & (at == within).all(axis=1))


def sample_in(organ: Sampled, snapshot: Snapshot, image: Sampled) -> Array:
    """u at an image's pixels in the organ, and NaN at the others.

    Large cells overshoot the organ in places, and leave gaps along its walls. A pixel in such a gap
    takes the mean of those neighbours that it reaches within the organ.
    """
    from scipy.ndimage import binary_dilation

    u = sample(snapshot.points, snapshot.cells, snapshot.u, image)
    pixels = np.argwhere(binary_dilation(~np.isnan(u), iterations=_GAP))
    inside = holds(organ, image.points(pixels))
    u[tuple(pixels[~inside].T)] = np.nan
    pixels = pixels[inside & np.isnan(u[tuple(pixels.T)])]
    steps = np.vstack([np.eye(u.ndim, dtype=int), -np.eye(u.ndim, dtype=int)])
    ways = [[holds(organ, image.points(pixels + x * step)) for x in _ALONG] for step in steps]
    beside = tuple(np.clip(pixels[:, None] + steps, 0, np.subtract(u.shape, 1)).T)
    linked = np.all(ways, axis=1)
    for _ in range(_GAP):
        known = linked & ~np.isnan(u[beside])
        new = np.isnan(u[tuple(pixels.T)]) & known.any(axis=0)
        u[tuple(pixels[new].T)] = u[beside][:, new].mean(axis=0, where=known[:, new])
    return u


class Confined(MaskFile):
    """Set `organ` before asking for a distance."""

    organ: Sampled

    def seeds(self, dimension: int) -> Array:
        return self._continued_mask.seeds(dimension)

    def covered(self, snapshot: Snapshot) -> Array:
        return np.asarray(sample_in(self.organ, snapshot, self) > 0)

    def distance(self, points: Array, reach: float = np.inf) -> Array:
        """The plain signed distance, unless the way within the organ is sure to be longer."""
        plain = self._continued_mask.distance(points, reach)
        stride = self._at_least(1) - self._at_least(0)
        steps = self._steps(math.ceil(min(reach / 2 / stride, _MOST_STEPS)))
        found = _nearest_known(steps, points)
        least = self._at_least(np.abs(found))
        agreed = np.where(np.sign(plain) == np.sign(found), np.abs(plain), 0)
        return np.where(least > agreed, np.sign(found) * least, plain)

    def _at_least(self, steps: Any) -> Any:
        """The least length of a way that takes so many steps along the organ's axes."""
        sizes = np.linalg.norm(self.organ.affine[:-1, :-1], axis=0)
        return (steps - 1) * sizes.min() / math.sqrt(len(sizes)) - np.linalg.norm(sizes)

    @cached_property
    def _continued_mask(self) -> Mask:
        """The tumor, with each pixel outside the organ or behind a wall as the nearest other is."""
        from scipy.ndimage import distance_transform_edt

        window = _window(self.pieces.first.min(axis=0), self.pieces.last.max(axis=0), _BEYOND, self)
        shape, points = window.values.shape, window.points()
        tumor, organ = (holds(mask, points).reshape(shape) for mask in (self, self.organ))
        if not (tumor & organ).any() or (tumor >= organ).all():
            return Mask(tumor, window.affine)
        sizes = np.linalg.norm(self.affine[:-1, :-1], axis=0)
        steps = -_nearest_known(self._steps(3 * _BEYOND), points).reshape(shape)
        straight = distance_transform_edt(~tumor, sizes)
        organ &= (self._at_least(steps) <= straight) | (straight > _BEYOND * sizes.min())
        gap, nearest = distance_transform_edt(~organ, sizes, return_indices=True)
        return Mask(tumor[tuple(nearest)] & (gap < _BEYOND * sizes.min()), window.affine)

    def _steps(self, most: int) -> Sampled:
        """The steps within the organ to the other phase: positive in the tumor, 0 outside it."""
        from scipy.ndimage import binary_dilation

        known = vars(self).setdefault("_known_steps", {})
        if most not in known:
            at = self.organ.indices(self.points(self.pieces.pixels))
            window = _window(at.min(axis=0), at.max(axis=0), most + 2, self.organ)
            shape, points = window.values.shape, window.points()
            organ = holds(self.organ, points).reshape(shape)
            tumor = holds(self, points).reshape(shape) & organ
            for sign, reached in ((-1, tumor), (1, organ & ~tumor)):
                for _ in range(most):
                    window.values += sign * (organ & ~reached)
                    reached = binary_dilation(reached, mask=organ)
                window.values += sign * 10_000 * (organ & ~reached)
            known[most] = window
        return known[most]  # type: ignore[no-any-return]


def _window(first: Array, last: Array, margin: int, image: Sampled) -> Sampled:
    """Zeros on the image's lattice, about some of its indices."""
    start, stop = np.floor(first).astype(int) - margin, np.ceil(last).astype(int) + margin + 1
    room = np.array(image.values.shape) + _BEYOND
    start, stop = np.clip(start, -_BEYOND, room - 1), np.clip(stop, 1 - _BEYOND, room)
    affine = image.affine.copy()
    affine[:-1, -1] = image.points(start[None])[0]
    return Sampled(np.zeros(stop - start, dtype=np.int16), affine)


def _nearest_known(table: Sampled, points: Array) -> Any:
    """The value of the nearest voxel about each point that is not 0."""
    at, last = table.indices(points).round(9), np.subtract(table.values.shape, 1)
    found, best = np.zeros(len(at)), np.full(len(at), np.inf)
    for corner in np.ndindex(*[2] * at.shape[1]):
        index = np.floor(at).astype(int) + corner
        within = np.clip(index, 0, last)
        values = table.values[tuple(within.T)] * (index == within).all(axis=1)
        gap = np.where(values != 0, np.square(index - at).sum(axis=1), np.inf)
        found, best = np.where(gap < best, values, found), np.minimum(gap, best)
    return found

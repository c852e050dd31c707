"""The signed distance to a tumor's outline within an organ, whose walls are no part of it."""

import math
from functools import cached_property

import numpy as np

from ..shapes import Mask, Sampled
from ..support.data import Array

_EXTENSION = 12  # pixels by which the tumor is continued into what is not organ
_MOST_STEPS = 60
_FAR = 10_000  # steps, for a voxel that the count does not get to


class ConfinedDistance:
    """The signed distance that gives a tumor in an organ its tanh profile.

    The plain distance to a mask's outline has two faults there. Where the tumor touches a wall it
    would have an interface, and it would show through a thin wall on the far side. So the mask is
    extended into what is not organ, and the distance to that is raised to a lower bound of the
    geodesic distance within the organ.

    Args:
        tumor: the mask.
        organ: the organ's voxels. They may still change until the first distance is asked for.
    """

    def __init__(self, tumor: Mask, organ: Sampled) -> None:
        self.organ = organ
        self._tumor = tumor
        self._step_tables: dict[int, Sampled] = {}

    def at(self, points: Array, cutoff: float = np.inf) -> Array:
        """The signed distance, positive in the tumor. Beyond `cutoff` it may be infinite."""
        euclidean = self.extended_mask.distance(points, cutoff)
        stride = self._shortest_path(1) - self._shortest_path(0)
        most = math.ceil(min(cutoff / stride, _MOST_STEPS))
        steps = _nearest_nonzero(self._step_table(most), points)
        bound = self._shortest_path(np.abs(steps))
        # A count that has stopped short of a point is no sign of a wall before it.
        bound[(np.abs(steps) > most) & (np.abs(euclidean) > self._shortest_path(most))] = 0
        agreed = np.where(np.sign(euclidean) == np.sign(steps), np.abs(euclidean), 0)
        return np.where(bound > agreed, np.sign(steps) * bound, euclidean)

    @cached_property
    def extended_mask(self) -> Mask:
        """The tumor, with each pixel outside the organ or behind a wall as the nearest other is."""
        from scipy.ndimage import distance_transform_edt

        pieces = self._tumor.pieces
        window = _window(pieces.first.min(axis=0), pieces.last.max(axis=0), _EXTENSION, self._tumor)
        shape = window.values.shape
        points = window.points()
        tumor = self._tumor.contains(points).reshape(shape)
        organ = self.organ.contains(points).reshape(shape)
        if not (tumor & organ).any() or (tumor >= organ).all():
            return Mask(tumor, window.affine)
        sizes = self._tumor.pixel_sizes
        width = _EXTENSION * sizes.min()
        steps = -_nearest_nonzero(self._step_table(3 * _EXTENSION), points).reshape(shape)
        euclidean = distance_transform_edt(~tumor, sizes)
        organ &= (self._shortest_path(steps) <= euclidean) | (euclidean > width)
        gap, nearest = distance_transform_edt(~organ, sizes, return_indices=True)
        return Mask(tumor[tuple(nearest)] & (gap < width), window.affine)

    def _shortest_path(self, steps: Array | int) -> Array:
        """A lower bound of the length of a path that takes so many steps from voxel to voxel.

        In d dimensions, a path of n steps between faces is at least about n h / √d long, where h is
        the voxel's shortest edge. A diagonal is taken off for where it starts and ends.
        """
        sizes = self.organ.pixel_sizes
        return np.asarray((steps - 1) * sizes.min() / math.sqrt(len(sizes)) - np.linalg.norm(sizes))

    def _step_table(self, most: int) -> Sampled:
        """The steps within the organ to the other phase, counted up to `most`.

        They are positive in the tumor, negative in healthy tissue, and 0 outside the organ.
        """
        from scipy.ndimage import binary_dilation

        if most not in self._step_tables:
            at = self.organ.indices(self._tumor.points(self._tumor.pieces.pixels))
            window = _window(at.min(axis=0), at.max(axis=0), most + 2, self.organ)
            points = window.points()
            organ = self.organ.contains(points).reshape(window.values.shape)
            tumor = self._tumor.contains(points).reshape(window.values.shape) & organ
            for sign, visited in ((-1, tumor), (1, organ & ~tumor)):
                for _ in range(most):
                    unvisited = organ & ~visited
                    if not unvisited.any():
                        break
                    window.values += np.int16(sign) * unvisited
                    visited = binary_dilation(visited, mask=organ)
                window.values += sign * _FAR * (organ & ~visited)
            self._step_tables[most] = window
        return self._step_tables[most]


def _window(first: Array, last: Array, margin: int, image: Sampled) -> Sampled:
    """Zeros on the image's lattice, about some of its indices.

    It holds the pixels from `first` to `last` and a `margin`, and may pass the image's edges.
    """
    start = np.floor(first).astype(int) - margin
    stop = np.ceil(last).astype(int) + margin + 1
    room = np.array(image.values.shape) + _EXTENSION
    start = np.clip(start, -_EXTENSION, room - 1)
    stop = np.clip(stop, 1 - _EXTENSION, room)
    affine = image.affine.copy()
    affine[:-1, -1] = image.points(start[None])[0]
    return Sampled(np.zeros(stop - start, dtype=np.int16), affine)


def _nearest_nonzero(table: Sampled, points: Array) -> Array:
    """The value of the nearest voxel about each point that is not 0."""
    at = table.indices(points).round(9)
    last = np.subtract(table.values.shape, 1)
    found = np.zeros(len(at))
    best = np.full(len(at), np.inf)
    for corner in np.ndindex(*[2] * at.shape[1]):
        index = np.floor(at).astype(int) + corner
        within = np.clip(index, 0, last)
        values = np.where((index == within).all(axis=1), table.values[tuple(within.T)], 0)
        gap = np.where(values != 0, np.square(index - at).sum(axis=1), np.inf)
        found = np.where(gap < best, values, found)
        best = np.minimum(gap, best)
    return found

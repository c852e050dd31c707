"""From a function on a mesh back to the pixels of an image, and the Dice score."""

import math

import numpy as np

from ..meshing.geometry import rasterize
from ..shapes import Sampled
from ..support.data import Array, Snapshot

_GAP = 6  # pixels: the widest gap between a mesh and an organ's wall that is filled
_ALONG = (0.2, 0.4, 0.6, 0.8)  # of the way to a neighbour, which a thin wall may cross


def sample(points: Array, cells: Array, values: Array, image: Sampled) -> Array:
    """A function on a mesh as an image, so that it can be compared with a scan.

    The nodal `values` are interpolated linearly to the centre of each pixel of `image`. Pixels
    outside the cells get NaN.
    """
    result = np.full(image.values.shape, np.nan, dtype=np.float32)
    box, part = rasterize(image.indices(points), cells, values, result.shape)
    result[box] = part
    return result


def sample_in_organ(organ: Sampled, snapshot: Snapshot, image: Sampled) -> Array:
    """u at an image's pixels in the organ, and NaN at the others.

    Large cells overshoot the organ in places, and leave gaps along its walls. A pixel in such a gap
    takes the mean of those neighbours that no wall separates from it.
    """
    from scipy.ndimage import binary_dilation

    u = sample(snapshot.points, snapshot.cells, snapshot.u, image)
    pixels = np.argwhere(binary_dilation(~np.isnan(u), iterations=_GAP))
    inside = organ.contains(image.points(pixels))
    u[tuple(pixels[~inside].T)] = np.nan
    pixels = pixels[inside & np.isnan(u[tuple(pixels.T)])]
    steps = np.vstack([np.eye(u.ndim, dtype=int), -np.eye(u.ndim, dtype=int)])
    paths = [[organ.contains(image.points(pixels + x * step)) for x in _ALONG] for step in steps]
    neighbours = tuple(np.clip(pixels[:, None] + steps, 0, np.subtract(u.shape, 1)).T)
    linked = np.all(paths, axis=1)
    for _ in range(_GAP):
        known = linked & ~np.isnan(u[neighbours])
        new = np.isnan(u[tuple(pixels.T)]) & known.any(axis=0)
        u[tuple(pixels[new].T)] = u[neighbours][:, new].mean(axis=0, where=known[:, new])
    return u


def dice(snapshot: Snapshot, observation: Sampled) -> float:
    """How well a result matches a mask or a field: the Dice score 2 |A ∩ B| / (|A| + |B|).

    A is the set of pixels with u > 0, and B the observed tumor. Only pixels in the mesh count. The
    score is NaN if neither has any tumor there.
    """
    observed = observation.values > 0
    vertices = snapshot.cells.T
    nodes = observation.indices(snapshot.points)
    # Only cells with tumor, or that overlap the box about the observed one, can matter.
    near = np.full(len(snapshot.cells), observed.any())
    for at, pixels in zip(nodes.T, observed.nonzero(), strict=True):
        near &= (at > pixels.min(initial=observed.size) - 1)[vertices].any(axis=0)
        near &= (at < pixels.max(initial=0) + 1)[vertices].any(axis=0)
    cells = snapshot.cells[near | (snapshot.u > 0)[vertices].any(axis=0)]
    box, u = rasterize(nodes, cells, snapshot.u, observed.shape)
    simulated = u > 0
    observed = observed[box] & ~np.isnan(u)
    total = int(simulated.sum() + observed.sum())
    return 2 * int((simulated & observed).sum()) / total if total else math.nan

"""Values of a finite element function at the pixels of an image, and the Dice score."""

import math

import numpy as np

from ..meshing.geometry import rasterize
from ..shapes import Sampled
from ..support.data import Array, Snapshot

_CELLS = 100_000
_PIXELS = 4_000_000  # handled at once, to bound the memory


def sample(points: Array, cells: Array, values: Array, image: Sampled) -> Array:
    """A function on a mesh as an image, so that it can be compared with a scan.

    The nodal `values` are interpolated linearly to the centre of each pixel of `image`. Pixels
    outside the cells get NaN.
    """
    result = np.full(image.values.shape, np.nan, dtype=np.float32)
    box, part = rasterize(image.indices(points), cells, values, result.shape)
    result[box] = part
    return result


def sample_about(
    points: Array, cells: Array, values: Array, image: Sampled
) -> tuple[tuple[slice, ...], Array]:
    """The box of pixels about the cells, and `sample` within it."""
    dimension = points.shape[1]
    if split := _SIMPLICES.get((dimension, cells.shape[1])):
        cells = cells[:, split].reshape(-1, dimension + 1)
    at = image.indices(points)
    used = np.zeros(len(points), dtype=bool)
    used[cells] = True
    shape = image.values.shape
    start = np.clip(np.floor(at[used].min(axis=0, initial=max(shape))), 0, shape).astype(int)
    stop = np.clip(np.ceil(at[used].max(axis=0, initial=-1)) + 1, start, shape).astype(int)
    result = np.full(stop - start, np.nan, dtype=np.float32)
    at -= start
    ceiling = np.clip(np.ceil(at - _SLACK), 0, result.shape).astype(np.int32)
    floor = np.clip(np.floor(at + _SLACK) + 1, 0, result.shape).astype(np.int32)
    for begin in range(0, len(cells), _CELLS):
        chunk = cells[begin : begin + _CELLS]
        first = ceiling[chunk.T].min(axis=0)
        extent = floor[chunk.T].max(axis=0) - first
        hit = np.flatnonzero((extent > 0).all(axis=1))
        batch = np.cumsum(extent[hit].prod(axis=1, dtype=np.int64)) // _PIXELS
        for part in np.split(hit, np.flatnonzero(np.diff(batch)) + 1):
            if len(part):
                _paint(result, at[chunk[part]], values[chunk[part]], first[part], extent[part])
    return tuple(map(slice, start, stop)), result


def _paint(result: Array, vertices: Array, values: Array, first: Array, extent: Array) -> None:
    """Fill simplices row by row, given the first pixel and the extent of the box about each."""
    # The barycentric coordinates are affine: `corner` at the box's first pixel, with these slopes.
    inverse = np.linalg.inv(
        np.concatenate([vertices - first[:, None], np.ones_like(vertices[..., :1])], axis=2)
    )
    slopes = inverse[:, :-1]
    corner = inverse[:, -1]
    cell, rank = expand(extent[:, :-1].prod(axis=1))
    start = corner[cell]
    pixel = first[cell]
    for axis in range(result.ndim - 1):
        rank, step = np.divmod(rank, extent[cell, axis])
        start += step[:, None] * slopes[cell, axis]
        pixel[:, axis] += step

    # Along a row, the simplex is the interval in which no coordinate is negative.
    slope = slopes[cell, -1]
    roots = -(start + _SLACK) / np.where(slope == 0, 1e-200, slope)
    low = np.ceil(np.where(slope >= 0, roots, 0).max(axis=1).clip(0, extent[cell, -1]))
    high = np.floor(np.where(slope < 0, roots, np.inf).min(axis=1).clip(-1, extent[cell, -1] - 1))
    row, step = expand(np.maximum(high - low + 1, 0).astype(int))
    step += low.astype(int)[row]
    value = (start * values[cell]).sum(axis=1)
    rise = (slope * values[cell]).sum(axis=1)
    flat = np.ravel_multi_index(tuple(pixel.T), result.shape)
    result.reshape(-1)[flat[row] + step] = value[row] + step * rise[row]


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

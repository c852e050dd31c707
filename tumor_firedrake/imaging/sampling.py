"""Values of a finite element function at the pixels of an image, and the Dice score."""

import math

import numpy as np

from ..shapes import Sampled
from ..shapes.pixels import expand
from ..support.data import Array, Snapshot

# Quadrilaterals and hexahedra, in VTK's order, as simplices; by dimension and number of vertices.
_SIMPLICES = {
    (2, 4): [[0, 1, 2], [0, 2, 3]],
    (3, 8): [[0, a, b, 6] for a, b in [(1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1)]],
}
_SLACK = 1e-7  # so that round-off cannot drop a pixel that lies on a face
_CELLS, _PIXELS = 100_000, 4_000_000  # handled at once, to bound the memory


def sample(points: Array, cells: Array, values: Array, image: Sampled) -> Array:
    """Nodal values, interpolated linearly to each pixel of the image; NaN outside the cells."""
    result = np.full(image.values.shape, np.nan, dtype=np.float32)
    box, part = sample_about(points, cells, values, image)
    result[box] = part
    return result


def sample_about(
    points: Array, cells: Array, values: Array, image: Sampled
) -> tuple[tuple[slice, ...], Array]:
    """The box of pixels about the cells, and `sample` within it."""
    dimension = points.shape[1]
    if split := _SIMPLICES.get((dimension, cells.shape[1])):
        cells = cells[:, split].reshape(-1, dimension + 1)
    at, used = image.indices(points), np.zeros(len(points), dtype=bool)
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
    slopes, corner = inverse[:, :-1], inverse[:, -1]
    cell, rank = expand(extent[:, :-1].prod(axis=1))
    start, pixel = corner[cell], first[cell]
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
    value, rise = (start * values[cell]).sum(axis=1), (slope * values[cell]).sum(axis=1)
    flat = np.ravel_multi_index(tuple(pixel.T), result.shape)
    result.reshape(-1)[flat[row] + step] = value[row] + step * rise[row]


def dice(snapshot: Snapshot, observation: Sampled) -> float:
    """The Dice score of u > 0 against a mask or field, over those of its pixels in the mesh.

    It is NaN if neither has any tumor there.
    """
    observed, vertices = observation.values > 0, snapshot.cells.T
    # Only cells with tumor, or that reach into the box about the observed one, can matter.
    near = np.full(len(snapshot.cells), observed.any())
    for at, pixels in zip(observation.indices(snapshot.points).T, observed.nonzero(), strict=True):
        near &= (at > pixels.min(initial=observed.size) - 1)[vertices].any(axis=0)
        near &= (at < pixels.max(initial=0) + 1)[vertices].any(axis=0)
    cells = snapshot.cells[near | (snapshot.u > 0)[vertices].any(axis=0)]
    box, u = sample_about(snapshot.points, cells, snapshot.u, observation)
    simulated, observed = u > 0, observed[box] & ~np.isnan(u)
    total = int(simulated.sum() + observed.sum())
    return 2 * int((simulated & observed).sum()) / total if total else math.nan

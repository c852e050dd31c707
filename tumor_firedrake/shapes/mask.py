"""A segmentation as a shape. Its cost follows the tumor's pixels, not the size of the image."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..meshing.geometry import search_tree
from ..support.data import Array
from ..support.errors import InputError
from .base import Bounds, tanh_profile
from .pixels import Pieces
from .sampled import Sampled, crossings, interpolate, thin_out

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_NUDGE = 1e-7 * np.sqrt([2.0, 3.0, 5.0])  # of a pixel, in a direction that no lattice has


class Mask(Sampled):
    """A segmentation, as the tanh profile of the signed distance to its smoothed outline.

    The outline keeps each pixel's centre on its own side. Beyond the image there is no tumor,
    except that a tumor cut by an edge of the image has no interface there if that edge lies on or
    outside the box `bounds`.

    Args:
        inside: whether each pixel is tumor.
        affine: from a pixel's indices to its centre in the domain.
        bounds: the lower and upper corners of the domain.
    """

    name = "mask"
    noun = "tumor"  # what messages call the true pixels
    may_fill = False  # whether every pixel may be true
    _BAND = 3  # pixels about the outline in which the distance is interpolated between pixels
    _MARGIN = 8  # pixels kept about the tumor: room for the smoothing
    _SPECK = 8  # pixels of a piece that has no staircase to smooth

    def __init__(self, inside: Array, affine: Array, bounds: Bounds | None = None) -> None:
        super().__init__(np.asarray(inside, dtype=bool), affine)
        if not self.values.any():
            raise InputError(f"the mask is empty: no pixel is {self.noun}")
        if self.values.all() and not self.may_fill:
            raise InputError(f"the mask is all {self.noun}: no pixel is background")
        self.bounds = bounds

    def profile(self, points: Array, epsilon: float) -> Array:
        """u = tanh(d / (√2 ε)), where d is the signed distance to the outline."""
        return tanh_profile(self.distance(points, reach=20 * epsilon), epsilon)

    def seeds(self, dimension: int) -> Array:
        """Points at which the outline passes between pixels, thinned out if there are many."""
        return self.points(thin_out(self._crossings[0].data))

    def distance(self, points: Array, reach: float = np.inf) -> Array:
        """The signed distance, positive inside. Beyond `reach` it may be given as infinite.

        Within three pixels of the outline it is interpolated between the pixels' centres, so that
        each centre keeps its own sign. Further off it is the distance to the nearest point of the
        outline.
        """
        at = self.indices(points)
        result = np.full(len(at), np.nan)
        close = self._near(at, self._BAND + 1)
        if close.any():
            result[close] = self._between_pixels(at[close])
        far = np.isnan(result)
        sign = np.where(self._inside(np.floor(at[far] + 0.5).T), 1.0, -1.0)
        result[far] = sign * self._unsigned_distance(points[far], reach)
        return result

    @cached_property
    def pieces(self) -> Pieces:
        """The tumor's pixels, grouped into connected components."""
        return Pieces(self.values)

    def _between_pixels(self, at: Array) -> Array:
        """The signed distance, linear between the pixels near the outline; NaN beyond them."""
        first = np.floor(at).astype(int)
        origin = first.min(axis=0)
        box = np.ptp(first, axis=0) + 2
        corners = np.array(list(np.ndindex(*[2] * len(box))))
        cells, cell = np.unique(np.ravel_multi_index((first - origin).T, box), return_inverse=True)
        keys = np.add.outer(np.ravel_multi_index(corners.T, box), cells)
        unique, position = np.unique(keys, return_inverse=True)
        pixels = np.column_stack(np.unravel_index(unique, box)) + origin
        near = self._near(pixels, self._BAND)
        least = 0.02 * self.pixel_sizes.min()
        gap = np.full(len(pixels), np.nan)
        gap[near] = np.maximum(self._unsigned_distance(self.points(pixels[near]), np.inf), least)
        table = np.where(self._inside(pixels.T), gap, -gap)[position.reshape(keys.shape)]
        result = np.zeros(len(at))
        for corner, values in zip(corners, table, strict=True):
            result += np.abs(1 - corner - (at - first)).prod(axis=1) * values[cell]
        return result

    def _near(self, at: Array, pixels: int) -> Array:
        """Whether the outline comes within so many pixels along every axis."""
        gap = self._crossings[0].query(at, p=np.inf, distance_upper_bound=pixels + 1e-9)[0]
        return np.isfinite(gap)

    def _inside(self, indices: Sequence[Array] | Array) -> Array:
        """The pixels at one array of indices for each axis, which may pass the image's edges."""
        axes = list(zip(indices, self.values.shape, self._open_edges, strict=True))
        result = self.values[tuple(np.clip(i, 0, n - 1).astype(int) for i, n, _ in axes)]
        for i, n, (below, above) in axes:
            result &= ((i >= 0) | below) & ((i < n) | above)
        return result

    @cached_property
    def _open_edges(self) -> Array:
        """For each axis and side, whether the tumor goes on past that edge of the image.

        It does if the edge lies on or beyond the domain's boundary. An interface there would be an
        artefact of the field of view.
        """
        result = np.zeros((self.values.ndim, 2), dtype=bool)
        for axis, side in itertools.product(range(self.values.ndim), (0, -1)):
            face = np.argwhere(np.moveaxis(self.values, axis, 0)[side])
            if self.bounds is not None and len(face):
                edge = np.insert(face, axis, side % self.values.shape[axis], axis=1)
                beyond = edge + np.eye(self.values.ndim)[axis] * (1 if side else -1)
                points = np.array([self.points(edge), self.points(beyond)])
                before, after = np.linalg.norm(points - np.clip(points, *self.bounds), axis=2)
                result[axis, side] = (after > before).all()
        return result

    @cached_property
    def _crossings(self) -> tuple["KDTree", Array]:
        """A k-d tree of where the outline passes between pixels, and the gradients there.

        Both are in the image's indices. The gradients are those of the smoothed image, and so are
        normal to the outline. Pieces that lie far apart are smoothed one by one.
        """

        pieces = self.pieces
        room = 2 * self._MARGIN + 1.0
        large = pieces.sizes > self._SPECK
        whole = (pieces.last.max(axis=0) - pieces.first.min(axis=0) + room).prod()
        apart = (pieces.last - pieces.first + room)[large].prod(axis=1).sum()
        if whole <= max(2 * apart, 2e6):
            parts = list(self._smoothed(pieces.pixels))
        else:
            parts = list(self._faces(pieces.pixels[~large[pieces.numbers]]))
            for pixels in pieces.each(large):
                parts += self._smoothed(pixels)
        places, gradients = map(np.concatenate, zip(*parts, strict=True))
        return search_tree(places), gradients

    def _smoothed(self, pixels: Array) -> Iterator[tuple[Array, Array]]:
        """Places and gradients on the smooth outline of these pixels, from a window about them."""
        start = pixels.min(axis=0) - self._MARGIN
        stop = pixels.max(axis=0) + self._MARGIN + 1
        level = _smooth(self._inside(np.ix_(*map(np.arange, start, stop))))
        own = np.zeros(level.shape, dtype=bool)
        own[tuple((pixels - start).T)] = True
        image = -start, np.subtract(self.values.shape, 1) - start
        steps = np.eye(level.ndim)
        for axis, at in crossings(level):
            ends = (np.clip(end(at), *image).astype(int) for end in (np.floor, np.ceil))
            at = at[np.logical_or(*(own[tuple(end.T)] for end in ends))]
            # Short differences along the crossed edge, so that a thin feature keeps its two sides.
            widths = np.where(steps[axis], 0.05, 1.0)
            differences = [
                interpolate(level, at + step) - interpolate(level, at - step)
                for step in steps * widths
            ]
            yield at + start, np.column_stack(differences) / widths

    def _faces(self, pixels: Array) -> Iterator[tuple[Array, Array]]:
        """Places and gradients on the bare faces of these pixels."""
        for step in (*np.eye(self.values.ndim), *-np.eye(self.values.ndim)):
            at = pixels[~self._inside((pixels + step).T)] + step / 2
            yield at, np.broadcast_to(step, at.shape)

    @cached_property
    def _outline(self) -> tuple["KDTree", Array]:
        """A k-d tree of points on the outline, and the unit normal at each."""
        places, gradients = self._crossings
        normals = gradients @ np.linalg.inv(self.affine[:-1, :-1])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        return search_tree(self.points(places.data)), normals

    def _unsigned_distance(self, points: Array, cutoff: float) -> Array:
        """The distance to the outline, taken as a pixel-sized tangent disc at its nearest point.

        With r the offset from that point, n the normal there and ρ the disc's radius, it is
        √max((r·n)², |r|² − ρ²). The distance to the points alone would ripple between them.
        """
        tree, normals = self._outline
        radius = np.linalg.norm(self.affine[:-1, :-1]) / 2
        # Else round-off, and so the unit of length, would choose between equally near points.
        nudged = points + radius * _NUDGE[: points.shape[1]]
        gap, nearest = tree.query(nudged, distance_upper_bound=cutoff + radius)
        found = np.isfinite(gap)
        offset = points[found] - tree.data[nearest[found]]
        across = (offset * normals[nearest[found]]).sum(axis=1)
        gap[found] = np.sqrt(np.maximum(across**2, (offset**2).sum(axis=1) - radius**2))
        return gap


def _smooth(inside: Array) -> Array:
    """A function, positive at exactly the given pixels, whose zero set has no staircase.

    It is the blurred sign of the mask, with the shrinkage from blurring extrapolated away. Parts
    too thin to survive the blur keep their pixels' outline.
    """
    from scipy.ndimage import gaussian_filter, maximum_filter

    sign = np.where(inside, np.float32(1), np.float32(-1))
    once = gaussian_filter(sign, 1.4, mode="nearest")
    twice = gaussian_filter(once, 1.4, mode="nearest")
    # Blurring moves a curved outline inwards; this weight cancels that to first order.
    level = once + (1 + 2**0.5) * (once - twice)
    thin = np.where(inside, maximum_filter(level, 3), maximum_filter(-level, 3)) < 0.3
    return sign * np.where(thin, np.float32(0.5), np.maximum(sign * level, 0.02))

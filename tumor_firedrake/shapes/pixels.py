"""The marked pixels of a large, mostly empty image, and their connected pieces."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..meshing.geometry import ragged_indices
from ..support.data import Array


def marked(image: Array, most: int | None = None) -> Array:
    """The (n, d) indices of the true pixels, or of `most` of them, drawn with a fixed seed."""
    if image.flags.f_contiguous and not image.flags.c_contiguous:
        return marked(image.T, most)[:, ::-1]
    flat = np.flatnonzero(image)
    if most is not None and len(flat) > most:
        flat = np.random.default_rng(0).choice(flat, most, replace=False)
    return np.column_stack([i.astype(np.int32) for i in np.unravel_index(flat, image.shape)])


class Pieces:
    """The connected components of a mask: sets of true pixels that touch, be it only at a corner.

    They are found by joining runs of pixels row by row, since labelling the whole image would take
    four bytes a pixel.

    Attributes:
        pixels: the (n, d) indices of all true pixels, piece by piece.
        numbers: the piece of each of those.
        sizes: the number of pixels in each piece.
        first, last: the lowest and highest indices of each piece, which are its bounding box.
    """

    def __init__(self, image: Array) -> None:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        box = np.add(image.shape, 2)  # so that no row's end touches the next row's start
        strides = np.cumprod([1, *box[:0:-1]])[::-1]
        pixels = marked(image)
        keys = pixels @ strides
        order = np.argsort(keys)
        keys = keys[order]
        pixels = pixels[order]

        # The runs of consecutive pixels along the last axis.
        begins = np.flatnonzero(np.diff(keys, prepend=-2) != 1)
        lengths = np.diff(begins, append=len(keys))
        starts = keys[begins]
        ends = keys[begins] + lengths - 1

        # Link each run to those that it touches in the later ones of its neighbouring rows.
        links = []
        for step in itertools.product((-1, 0, 1), repeat=image.ndim - 1):
            offset = strides[:-1] @ step
            if offset > 0:
                low = np.searchsorted(ends, starts + offset - 1)
                run, rank = ragged_indices(
                    np.searchsorted(starts, ends + offset + 1, "right") - low
                )
                links.append([run, low[run] + rank])
        pairs = np.hstack(links)
        graph = coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), shape=[len(starts)] * 2)
        numbers = np.repeat(connected_components(graph, directed=False)[1], lengths)
        order = np.argsort(numbers, kind="stable")
        self.pixels: Array = pixels[order]
        self.numbers: Array = numbers[order]
        self.sizes: Array = np.bincount(numbers)
        self._begins = np.cumsum(self.sizes) - self.sizes
        self.first: Array = np.minimum.reduceat(self.pixels, self._begins)
        self.last: Array = np.maximum.reduceat(self.pixels, self._begins)

    def each(self, chosen: Array) -> Iterator[Array]:
        """The pixels of each piece for which `chosen` is true."""
        for begin, size in zip(self._begins[chosen], self.sizes[chosen], strict=True):
            yield self.pixels[begin : begin + size]

    def holes(self, below: int) -> tuple[int, Array]:
        """The number of holes of fewer than `below` pixels in the pieces, and their pixels.

        A hole is a set of false pixels, joined by faces, that one piece encloses.
        """
        from scipy.ndimage import label

        count = 0
        found = [self.pixels[:0]]
        for pixels in self.each(self.sizes >= 3 ** self.pixels.shape[1] - 1):
            start = pixels.min(axis=0) - 1
            empty = np.ones(np.ptp(pixels, axis=0) + 3, dtype=bool)
            empty[tuple((pixels - start).T)] = False
            numbers, total = label(empty)
            if total > 1:
                small = np.bincount(numbers.ravel()) < below
                small[:2] = False  # the piece itself, and all that lies about it
                count += int(small.sum())
                found.append(marked(small[numbers]) + start)
        return count, np.concatenate(found)

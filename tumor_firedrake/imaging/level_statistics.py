"""Telling labels from blends, by how an image's values lie among their neighbours.

A label fills regions, or marks objects that stand apart. A value that only lines other values, one
pixel thick, is a blend: the mark of soft edges, of interpolation or of lossy compression.
"""

import numpy as np

from ..meshing.geometry import search_tree
from ..shapes.pixels import marked
from ..support.data import Array

_SAMPLE = 400_000  # pixels from which an image is judged
LABEL_RANGE = 32  # Whole numbers that span no more than this are labels, however they lie.


class LevelStatistics:
    """Statistics of the grey levels above the background, from a sample of their pixels.

    Args:
        values: the image.
        background: the value of its background.
        levels: its distinct values, sorted.

    Attributes:
        blended: whether the image is soft or interpolated, rather than plain labels.
        smooth: whether it rises from the background in small steps, as a probability does.
        ambiguous: whether a soft image might also be meant as labels.
        rims: levels that only form ramps between others, if there are enough to matter.
    """

    def __init__(self, values: Array, background: float, levels: Array) -> None:
        self._values = values
        self._background = background
        span = float(levels[-1]) - background
        whole = bool((levels == np.round(levels)).all())
        self._span = span
        self._whole = whole
        self._at = marked(values > background, _SAMPLE)
        own, beside = self._neighbours(self._at)
        self._levels, number, self._counts = np.unique(own, return_inverse=True, return_counts=True)

        def mostly(flags: Array) -> Array:
            return np.bincount(number, flags, len(self._counts)) >= self._counts / 2

        # A level is thick if it has an equal neighbour along every axis, and else may line others.
        self._thick = mostly((beside == own).any(axis=1).all(axis=0))
        lining = ~self._thick & mostly(((beside != own) & (beside > background)).any(axis=(0, 1)))
        compact = self._compact(number)[lining & (self._counts > 1)]
        if whole and len(compact) >= 3 and compact.mean() >= 0.8:
            lining[:] = False  # numbered objects that are small and touch
        ramp = mostly(((beside.min(axis=1) < own) & (own < beside.max(axis=1))).any(axis=0))
        self.rims = self._levels[lining & ramp & (self._counts >= 8)]

        # Shades that were enlarged or change slowly are thick too, but they rise in small steps.
        jumps = np.abs(beside - own)[beside != own]
        outer = own[(beside <= background).any(axis=(0, 1))]
        self.smooth = bool(
            len(self._levels) > 16
            and len(outer)
            and jumps.mean() < 0.2 * span
            and np.percentile(outer, 90) - background < 0.1 * span
            and lining.mean() <= 0.25
        )
        crowded = np.diff(self._levels, prepend=background).min(initial=span) < 0.05 * span
        blends = lining.sum() > 0.25 * len(lining) and (lining.sum() > 2 or crowded)
        self.blended = (blends or self.smooth) and not (whole and span <= LABEL_RANGE)
        self.ambiguous = self.smooth or (
            lining.sum() <= 2 and np.ptp(self._levels[:2]) < 0.9 * span
        )
        if len(self.rims) <= 0.1 * len(self._levels):
            self.rims = self.rims[:0]

    def _compact(self, number: Array) -> Array:
        """Whether each value keeps to one small spot, as no shade along an outline does."""
        spread = np.zeros(len(self._counts))
        for x in self._at.T:
            middle = np.bincount(number, x) / self._counts
            spread += np.bincount(number, (x - middle[number]) ** 2) / self._counts
        return spread <= np.minimum(0.4 * self._counts, 0.3 * self._at.var(axis=0).sum())

    def _values_at(self, at: Array) -> Array:
        """The values at these pixels, without the ringing of splines about whole numbers."""
        found = self._values[tuple(np.clip(at, 0, np.subtract(self._values.shape, 1)).T)]
        found = found.astype(float)
        if self._whole or self._span < 0.9:
            return found
        return np.where(np.abs(found - np.round(found)) < 0.02, np.round(found), found)

    def _neighbours(self, at: Array, radius: int = 1) -> tuple[Array, Array]:
        """The values at the pixels, and by axis and side those of their neighbours.

        The second array is indexed [axis, side, pixel]. Neighbours are `radius` pixels away.
        """
        steps = radius * np.eye(self._values.ndim, dtype=int)
        beside = [[self._values_at(at - step), self._values_at(at + step)] for step in steps]
        return self._values_at(at), np.array(beside)

    def plateaus(self) -> Array:
        """The labels that were blended: values that fill regions, and are no ripple of another.

        A level counts if it is thick, at least three times as common as the median level, and
        somewhere equal to all its neighbours. Of two that lie close together, the commoner stays.
        """
        common = self._thick & (self._counts >= max(4, 3 * np.median(self._counts)))
        own, beside = self._neighbours(self._at)
        common &= np.isin(self._levels, own[(beside == own).all(axis=(0, 1))])
        found = [self._background]
        for level in self._levels[common][np.argsort(-self._counts[common])][:1000]:
            exact = not self._whole and level == round(level) and self._span < 100
            if np.abs(np.subtract(found, level)).min() > (0.5 if exact else 0.15 * self._span):
                found.append(level)
        return np.sort(found[1:])

    def unblended(self, plateaus: Array) -> Array:
        """Each pixel as the label of the nearest region, or as background if nearer to that.

        This undoes a linear interpolation of labels. A pixel within a plateau keeps its value. Any
        other takes the most similar value among the eight nearest such pixels. Rounding would not
        do: between the labels 1 and 4 it would invent a 2 and a 3.
        """
        at = marked(self._values > self._background + 0.25 * (plateaus[0] - self._background))
        own, beside = self._neighbours(at)
        core = np.isin(own, plateaus) & (beside == own).any(axis=1).all(axis=0)
        result = np.full_like(self._values, self._background)
        _, nearest = search_tree(at[core]).query(at[~core], k=8)
        near = own[core][nearest.clip(max=core.sum() - 1)]
        value = own[~core]
        best = near[np.arange(len(near)), np.abs(near - value[:, None]).argmin(axis=1)]
        own[~core] = np.where(value > (near[:, 0] + self._background) / 2, best, self._background)
        # Between two labels lies no background, however much they differ.
        between = (own == self._background) & (beside.min(axis=(0, 1)) >= plateaus[0])
        own[between] = plateaus[0]
        result[tuple(at.T)] = own
        return result

    def has_middling_regions(self, background: float, top: float) -> bool:
        """Whether middling values lie away from the outline, where no soft edge explains them.

        Such an image is no sharp picture with soft edges, so the result depends on where it is cut.
        `background` and `top` are the two values between which it is cut halfway.
        """
        own, beside = self._neighbours(self._at, radius=4)
        cut = (background + top) / 2
        middling = np.abs(own - cut) < 0.3 * (top - background)
        closer = [self._neighbours(self._at[middling], radius)[1] for radius in (1, 2)]
        sides = np.concatenate([beside[..., middling], *closer]) > cut
        away = (sides == (own[middling] > cut)).all(axis=(0, 1))
        return bool(away.sum() > 0.02 * (own > cut).sum())

"""The one rule that finds the tumor among an image's values, whatever the format.

A label fills regions, or marks objects that stand apart. A value that only lines other values, one
pixel thick, is a blend: the mark of soft edges, of interpolation or of lossy compression.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..meshing.geometry import search_tree
from ..shapes.pixels import marked
from ..support.data import Array
from ..support.errors import InputError

_SAMPLE = 400_000  # pixels from which an image is judged
_FEW = 32  # Whole numbers that span no more than this are labels, however they lie.
_WHITE = (255, 65535)
_SETTLE = "initial.threshold or initial.labels settles it"


@dataclass
class Reading:
    """The tumor's pixels, and how they were told from the others."""

    inside: Array
    rule: str = ""  # empty if the image was read as labels
    labels: list[float] = field(default_factory=list)  # of an image whose labels were blended
    warnings: list[str] = field(default_factory=list)


def cleaned(values: Array, step: float) -> Array:
    """The values with NaN as background, and labels that scaling has bent made whole again."""
    if values.dtype.kind != "f":
        return values.view(np.uint8) if values.dtype == bool else values
    if np.isinf(values).any():
        raise InputError("the mask holds infinite values")
    if (missing := np.isnan(values)).any():
        # Where 0 is all that is not NaN, it marks the tumor.
        values = np.where(missing, 0, values if (values[~missing] != 0).any() else 1)
    levels = distinct(values)
    whole = np.round(levels)
    error = np.abs(levels - whole).max()
    one_each = len(np.unique(whole)) == len(levels) and error <= max(0.05, min(0.51 * step, 0.45))
    if error > 0 and (one_each or (error < 1e-3 and np.ptp(whole) > 0)):
        return np.round(values) + 0.0
    return values


def distinct(values: Array) -> Array:
    """The sorted values, without sorting a large image's background."""
    corner = values[(0,) * values.ndim]
    slabs = np.array_split(values.T if values.flags.f_contiguous else values, 16)
    return np.unique(np.concatenate([[corner], *(np.unique(s[s != corner]) for s in slabs)]))


def border(values: Array, dimension: int) -> Array:
    """The pixels on the image's sides. A stack's first and last slices may well cut the tumor."""
    axes = [axis for axis in range(dimension) if values.shape[axis] > 1][:2] or [0]
    faces = (np.moveaxis(values, axis, 0)[side] for axis in axes for side in (0, -1))
    return np.concatenate([face.reshape(-1, *values.shape[dimension:]) for face in faces])


def by_labels(values: Array, labels: Sequence[int]) -> Reading:
    """The pixels that hold these values; in an interpolated image, those of these regions."""
    reading = Reading(np.zeros_like(values, dtype=bool))
    levels = distinct(values)
    if len(levels) > 2:
        survey = _Survey(values, 0, levels)
        if survey.blended:
            plateaus = survey.plateaus()
            if set(labels) & set(plateaus.tolist()) and levels[0] > -0.3 * levels[-1]:
                values, reading.labels = survey.unblended(plateaus), plateaus.tolist()
                levels = np.append(0, plateaus)
            reading.warnings.append(
                "its values are blended, as by interpolation or compression, so initial.labels "
                "may miss pixels; resample labels by nearest neighbour, or give initial.threshold"
            )
    for label in np.intersect1d(levels.astype(float), np.array(labels, dtype=float)):
        reading.inside |= values == label
    if not reading.inside.any():
        raise InputError(
            f"the mask is empty: no pixel has initial.labels = {list(labels)}; "
            f"its values are {listed(levels, 20)}"
        )
    if absent := sorted(set(labels) - set(levels.tolist())):
        reading.warnings.append(f"of initial.labels, it has no {listed(absent)}")
    return reading


def by_rule(values: Array, invert: bool | None, picture: bool) -> Reading:
    """Everything but the background if the values are labels, or else their upper half."""
    levels = distinct(values)
    low, high = float(levels[0]), float(levels[-1])
    if len(levels) == 1:
        return Reading(np.full(values.shape, (high != 0) != bool(invert)))
    warnings, sides = [], border(values, values.ndim)
    dark = bool(invert) and picture
    if invert is None and not low < 0 == high:
        # The lightest value may be the background. One of many labels is light if it is the last.
        light = float(np.mean(sides >= high - (0.25 * (high - low) if high - low > _FEW else 0)))
        dark = light > 0.75 and (picture or high in _WHITE or low > 0)
        crowded = dark and np.mean(values < (low + high) / 2) > 0.5
        if light > 0.5 and (light < 1 or not dark or crowded):
            warnings.append(
                f"{100 * light:.3g}% of its border is light, and the {'dark' if dark else 'light'} "
                "part is read as tumor; initial.invert = true (dark) or false (light) settles it"
            )
        usual = float(np.median(sides))
        middling = max(low, 0) < usual < high and len(levels) <= _FEW and not dark
        if middling and np.mean(sides == usual) > 0.75:
            warnings.append(f"the value {usual:g} fills its border; {_SETTLE}")
    if dark or low < 0 == high:
        values, levels = levels[-1] - _signed(values), levels[-1] - _signed(levels)[::-1]
    reading = _above_ground(values, levels)
    if dark and reading.rule:
        reading.rule = "the dark part of a soft image"
    elif invert and not picture:
        reading.inside = ~reading.inside
    reading.warnings[:0] = warnings
    return reading


def _signed(values: Array) -> Array:
    """Signed integers as floats, whose differences cannot overflow."""
    return values.astype(float) if values.dtype.kind == "i" else values


def _above_ground(values: Array, levels: Array) -> Reading:
    low, high = float(levels[0]), float(levels[-1])
    ground = 0.0 if low < 0 < high and len(levels) > 2 else low
    if len(levels) == 2:
        return Reading(values > levels[0])
    survey = _Survey(values, ground, levels)
    if not survey.blended:
        reading = Reading(values > ground)
        if low < ground:
            reading.warnings.append(f"its negative values are read as background; {_SETTLE}")
        if len(survey.rims):
            reading.warnings.append(
                f"its values {listed(survey.rims)} are read as labels, but only line other values, "
                f"as interpolation leaves them; {_SETTLE}"
            )
        return reading

    plateaus = survey.plateaus()
    if low < -0.3 * high:  # u, a signed distance or logits
        warning = f"its values run from {low:g} to {high:g}, and are cut at 0; {_SETTLE}"
        return Reading(values > 0, "values above 0", warnings=[warning])
    if len(plateaus) > 1 and not survey.smooth:
        labels = listed(plateaus)
        warning = (
            f"it is read as the labels {labels} with blended edges, all of them tumor; {_SETTLE}"
        )
        inside = survey.unblended(plateaus) > ground
        return Reading(inside, f"blended labels {labels}", plateaus.tolist(), [warning])
    if len(plateaus) and plateaus[-1] - ground > 0.7 * (high - ground):
        high = float(plateaus[-1])
    elif low < ground - 0.02 * (high - ground):  # Splines overshoot at both ends.
        high = float(np.median(values[values > (ground + high) / 2]))
    sides = border(values, values.ndim)
    usual = float(np.median(sides))
    if usual - ground < 0.25 * (high - ground) and np.mean(sides == usual) > 0.5:
        ground = usual
    cut = (ground + high) / 2
    reading = Reading(values > cut, f"values above {cut:.4g} of a soft image")
    if survey.doubtful or survey.unsure(ground, high) or (0.5 < high < 0.9 and not len(plateaus)):
        reading.warnings.append(
            f"it is neither plain labels nor a sharp picture, and is cut at {cut:.4g}; {_SETTLE}"
        )
    return reading


class _Survey:
    """How the values other than the background's lie among their neighbours."""

    def __init__(self, values: Array, ground: float, levels: Array) -> None:
        self._values, self._ground = values, ground
        self._span = span = float(levels[-1]) - ground
        self._whole = whole = bool((levels == np.round(levels)).all())
        self._at = marked(values > ground, _SAMPLE)
        own, around = self._neighbours(self._at)
        self._levels, number, self._counts = np.unique(own, return_inverse=True, return_counts=True)

        def mostly(flags: Array) -> Array:
            return np.bincount(number, flags, len(self._counts)) >= self._counts / 2

        self._thick = mostly((around == own).any(axis=1).all(axis=0))
        lining = ~self._thick & mostly(((around != own) & (around > ground)).any(axis=(0, 1)))
        compact = self._compact(number)[lining & (self._counts > 1)]
        if whole and len(compact) >= 3 and compact.mean() >= 0.8:
            lining[:] = False  # numbered objects that are small and touch
        ramp = mostly(((around.min(axis=1) < own) & (own < around.max(axis=1))).any(axis=0))
        self.rims = self._levels[lining & ramp & (self._counts >= 8)]

        # Shades that were enlarged or change slowly are thick too, but they rise in small steps.
        jumps, outer = np.abs(around - own)[around != own], own[(around <= ground).any(axis=(0, 1))]
        self.smooth = bool(
            len(self._levels) > 16
            and len(outer)
            and jumps.mean() < 0.2 * span
            and np.percentile(outer, 90) - ground < 0.1 * span
            and lining.mean() <= 0.25
        )
        crowded = np.diff(self._levels, prepend=ground).min(initial=span) < 0.05 * span
        blends = lining.sum() > 0.25 * len(lining) and (lining.sum() > 2 or crowded)
        self.blended = (blends or self.smooth) and not (whole and span <= _FEW)
        self.doubtful = self.smooth or lining.sum() <= 2 and np.ptp(self._levels[:2]) < 0.9 * span
        if len(self.rims) <= 0.1 * len(self._levels):
            self.rims = self.rims[:0]

    def _compact(self, number: Array) -> Array:
        """Whether each value keeps to one small spot, as no shade along an outline does."""
        spread = np.zeros(len(self._counts))
        for x in self._at.T:
            middle = np.bincount(number, x) / self._counts
            spread += np.bincount(number, (x - middle[number]) ** 2) / self._counts
        return spread <= np.minimum(0.4 * self._counts, 0.3 * self._at.var(axis=0).sum())

    def _look(self, at: Array) -> Array:
        """The values at these pixels, without the ringing of splines about whole numbers."""
        found = self._values[tuple(np.clip(at, 0, np.subtract(self._values.shape, 1)).T)]
        found = found.astype(float)
        if self._whole or self._span < 0.9:
            return found
        return np.where(np.abs(found - np.round(found)) < 0.02, np.round(found), found)

    def _neighbours(self, at: Array, reach: int = 1) -> tuple[Array, Array]:
        """The values at the pixels, and by axis and side those of their neighbours."""
        steps = reach * np.eye(self._values.ndim, dtype=int)
        around = [[self._look(at - step), self._look(at + step)] for step in steps]
        return self._look(at), np.array(around)

    def plateaus(self) -> Array:
        """The labels that were blended: values that fill regions, and are no ripple of another."""
        common = self._thick & (self._counts >= max(4, 3 * np.median(self._counts)))
        own, around = self._neighbours(self._at)
        common &= np.isin(self._levels, own[(around == own).all(axis=(0, 1))])
        found = [self._ground]
        for level in self._levels[common][np.argsort(-self._counts[common])][:1000]:
            exact = not self._whole and level == round(level) and self._span < 100
            if np.abs(np.subtract(found, level)).min() > (0.5 if exact else 0.15 * self._span):
                found.append(level)
        return np.sort(found[1:])

    def unblended(self, plateaus: Array) -> Array:
        """Each pixel as the label of the nearest region, or as background if nearer to that."""

        at = marked(self._values > self._ground + 0.25 * (plateaus[0] - self._ground))
        own, around = self._neighbours(at)
        core = np.isin(own, plateaus) & (around == own).any(axis=1).all(axis=0)
        result = np.full_like(self._values, self._ground)
        near = own[core][search_tree(at[core]).query(at[~core], k=8)[1].clip(max=core.sum() - 1)]
        value = own[~core]
        best = near[np.arange(len(near)), np.abs(near - value[:, None]).argmin(axis=1)]
        own[~core] = np.where(value > (near[:, 0] + self._ground) / 2, best, self._ground)
        # Between two labels lies no background, however much they differ.
        between = (own == self._ground) & (around.min(axis=(0, 1)) >= plateaus[0])
        own[between] = plateaus[0]
        result[tuple(at.T)] = own
        return result

    def unsure(self, ground: float, top: float) -> bool:
        """Whether middling values lie away from the outline, where no soft edge explains them."""
        own, around = self._neighbours(self._at, reach=4)
        cut = (ground + top) / 2
        middling = np.abs(own - cut) < 0.3 * (top - ground)
        closer = [self._neighbours(self._at[middling], reach)[1] for reach in (1, 2)]
        sides = np.concatenate([around[..., middling], *closer]) > cut
        away = (sides == (own[middling] > cut)).all(axis=(0, 1))
        return bool(away.sum() > 0.02 * (own > cut).sum())


def listed(values: Sequence[float] | Array, most: int = 8) -> str:
    """Numbers for a message, with the middle of a long list left out."""
    words = [f"{value:.8g}" for value in (*values[: most - 1], *values[most - 1 :][-1:])]
    if len(values) > most:
        words[-1] = f"… {words[-1]} ({len(values):,} in all)"
    return ", ".join(words)

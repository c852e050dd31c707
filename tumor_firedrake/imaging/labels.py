"""The one rule that finds an object among an image's values, whatever the format.

Plain labels count wherever they are not background. A soft image, such as a probability or a
resampled mask, is cut halfway between its background and its top. `LevelStatistics` tells the two
apart. Whatever has to be guessed gets a warning that names the key that settles it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..support.data import Array
from ..support.errors import InputError
from ..support.warning import WarningText
from .level_statistics import LABEL_RANGE, LevelStatistics
from .subject import Subject

_WHITE = (255, 65535)


@dataclass
class Foreground:
    """The object's pixels, and how they were told from the others.

    Attributes:
        inside: whether each pixel belongs to the object.
        rule: how the image was cut, in words; empty if it was read as labels.
        labels: those that were recovered from an image of blended labels.
        warnings: what had to be guessed.
    """

    inside: Array
    rule: str = ""
    labels: list[float] = field(default_factory=list)
    warnings: list[WarningText] = field(default_factory=list)

    def warn(self, kind: str, text: str) -> None:
        """Record something that had to be guessed."""
        self.warnings.append(WarningText(kind, text))


def cleaned(values: Array, step: float) -> Array:
    """The values with NaN as background, and labels that scaling has bent made whole again.

    `step` is the gap between the values that the file's scaled integer type can hold, or 0.
    """
    if values.dtype.kind != "f":
        return values.view(np.uint8) if values.dtype == bool else values
    if np.isinf(values).any():
        raise InputError("the mask holds infinite values")
    missing = np.isnan(values)
    if missing.any():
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
    """The pixels on the image's sides. A stack's first and last slices may well cut the tumor.

    The first `dimension` axes are those in space. Any others, such as colours, are kept.
    """
    axes = [axis for axis in range(dimension) if values.shape[axis] > 1][:2] or [0]
    faces = (np.moveaxis(values, axis, 0)[side] for axis in axes for side in (0, -1))
    return np.concatenate([face.reshape(-1, *values.shape[dimension:]) for face in faces])


def by_labels(
    values: Array, labels: Sequence[int], subject: Subject, may_be_empty: bool = False
) -> Foreground:
    """The object, when the key `labels` lists its values.

    In an image whose labels were interpolated, the blended pixels first go back to their regions.
    Raises InputError if no pixel has any of the labels, unless the mask `may_be_empty`. Warns of
    labels that are absent.
    """
    foreground = Foreground(np.zeros_like(values, dtype=bool))
    levels = distinct(values)
    key = subject.key("labels")
    if len(levels) > 2:
        statistics = LevelStatistics(values, 0, levels)
        if statistics.blended:
            plateaus = statistics.plateaus()
            if set(labels) & set(plateaus.tolist()) and levels[0] > -0.3 * levels[-1]:
                values = statistics.unblended(plateaus)
                foreground.labels = plateaus.tolist()
                levels = np.append(0, plateaus)
            foreground.warn(
                "blended-labels",
                f"its values are blended, as by interpolation or compression, so {key} may miss "
                f"pixels; resample labels by nearest neighbour, or give {subject.key('threshold')}",
            )
    for label in np.intersect1d(levels.astype(float), np.array(labels, dtype=float)):
        foreground.inside |= values == label
    if not (may_be_empty or foreground.inside.any()):
        raise InputError(
            f"the mask is empty: no pixel has {key} = {list(labels)}; "
            f"its values are {listed(levels, 20)}"
        )
    absent = sorted(set(labels) - set(levels.tolist()))
    if absent:
        foreground.warn("absent-labels", f"of {key}, it has no {listed(absent)}")
    return foreground


def by_rule(values: Array, invert: bool | None, picture: bool, subject: Subject) -> Foreground:
    """The object, when no key picks it: all but the background, or a soft image's upper half.

    Args:
        values: one number for each pixel.
        invert: whether the object is the dark part. With None, the image's border decides.
        picture: whether the file is a picture, in which dark on light is common.
        subject: what the object is.
    """
    levels = distinct(values)
    low = float(levels[0])
    high = float(levels[-1])
    if len(levels) == 1:
        return Foreground(np.full(values.shape, (high != 0) != bool(invert)))
    warnings = []
    sides = border(values, values.ndim)
    dark = bool(invert) and picture
    if invert is None and not low < 0 == high:
        # The lightest value may be the background. One of many labels is light if it is the last.
        margin = 0.25 * (high - low) if high - low > LABEL_RANGE else 0
        light = float(np.mean(sides >= high - margin))
        dark = light > 0.75 and (picture or high in _WHITE or low > 0)
        crowded = dark and np.mean(values < (low + high) / 2) > 0.5
        if light > 0.5 and (light < 1 or not dark or crowded):
            text = (
                f"{100 * light:.3g}% of its border is light, and the {'dark' if dark else 'light'} "
                f"part is read as {subject.noun}; {subject.key('invert')} = true (dark) or false "
                "(light) settles it"
            )
            warnings.append(WarningText("background", text))
        usual = float(np.median(sides))
        middling = max(low, 0) < usual < high and len(levels) <= LABEL_RANGE and not dark
        if middling and np.mean(sides == usual) > 0.75:
            text = f"the value {usual:g} fills its border; {_advice(subject)}"
            warnings.append(WarningText("background", text))
    if dark or low < 0 == high:
        values = levels[-1] - _signed(values)
        levels = levels[-1] - _signed(levels)[::-1]
    foreground = _above_background(values, levels, subject)
    if dark and foreground.rule:
        foreground.rule = "the dark part of a soft image"
    elif invert and not picture:
        foreground.inside = ~foreground.inside
    foreground.warnings[:0] = warnings
    return foreground


def _signed(values: Array) -> Array:
    """Signed integers as floats, whose differences cannot overflow."""
    return values.astype(float) if values.dtype.kind == "i" else values


def _above_background(values: Array, levels: Array, subject: Subject) -> Foreground:
    """The object in an image whose background is dark.

    The first of these that fits decides:

        two values, or plain labels   all that is above the background
        values well below 0           a signed field: all that is above 0
        several blended labels        all of them, once they are unblended
        any other soft image          all that is above halfway from the background to the top
    """
    low = float(levels[0])
    high = float(levels[-1])
    advice = _advice(subject)
    background = 0.0 if low < 0 < high and len(levels) > 2 else low
    if len(levels) == 2:
        return Foreground(values > levels[0])
    statistics = LevelStatistics(values, background, levels)
    if not statistics.blended:
        foreground = Foreground(values > background)
        if low < background:
            foreground.warn(
                "negative-values", f"its negative values are read as background; {advice}"
            )
        if len(statistics.rims):
            foreground.warn(
                "blended-labels",
                f"its values {listed(statistics.rims)} are read as labels, but only line other "
                f"values, as interpolation leaves them; {advice}",
            )
        return foreground

    plateaus = statistics.plateaus()
    if low < -0.3 * high:  # u, a signed distance or logits
        foreground = Foreground(values > 0, "values above 0")
        foreground.warn(
            "threshold", f"its values run from {low:g} to {high:g}, and are cut at 0; {advice}"
        )
        return foreground
    if len(plateaus) > 1 and not statistics.smooth:
        labels = listed(plateaus)
        inside = statistics.unblended(plateaus) > background
        foreground = Foreground(inside, f"blended labels {labels}", plateaus.tolist())
        foreground.warn(
            "blended-labels",
            f"it is read as the labels {labels} with blended edges, all of them "
            f"{subject.noun}; {advice}",
        )
        return foreground
    if len(plateaus) and plateaus[-1] - background > 0.7 * (high - background):
        high = float(plateaus[-1])
    elif low < background - 0.02 * (high - background):  # Splines overshoot at both ends.
        high = float(np.median(values[values > (background + high) / 2]))
    sides = border(values, values.ndim)
    usual = float(np.median(sides))
    if usual - background < 0.25 * (high - background) and np.mean(sides == usual) > 0.5:
        background = usual
    cut = (background + high) / 2
    foreground = Foreground(values > cut, f"values above {cut:.4g} of a soft image")
    faint = 0.5 < high < 0.9 and not len(plateaus)  # a probability that is nowhere near 1
    if statistics.ambiguous or statistics.has_middling_regions(background, high) or faint:
        foreground.warn(
            "threshold",
            f"it is neither plain labels nor a sharp picture, and is cut at {cut:.4g}; {advice}",
        )
    return foreground


def _advice(subject: Subject) -> str:
    return f"{subject.key('threshold')} or {subject.key('labels')} settles it"


def listed(values: Sequence[float] | Array, most: int = 8) -> str:
    """Numbers for a message, with the middle of a long list left out."""
    words = [f"{value:.8g}" for value in (*values[: most - 1], *values[most - 1 :][-1:])]
    if len(values) > most:
        words[-1] = f"… {words[-1]} ({len(values):,} in all)"
    return ", ".join(words)

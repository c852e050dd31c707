"""Whether the masks of one tumor on several dates belong together: in place, and in content."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..imaging import MaskFile
from ..shapes.scales import radius_of
from ..support.data import Array
from ..support.warning import WarningText

_LEAST_GAIN = 0.05  # of the smaller tumor, that a shift brings into the larger
_LEAST_SHIFT = 1.5  # pixels
_SAMPLES_IN_RADIUS = 16  # of the smaller tumor
_MOST_SAMPLES = {2: 400, 3: 80}  # along an axis, by dimension


def shift_warnings(earlier: MaskFile, later: MaskFile, remedy: str = "") -> Iterator[WarningText]:
    """A warning, which ends with the `remedy`, if two scans look shifted against each other."""
    shift = apparent_shift(earlier, later)
    if shift is not None:
        yield WarningText(
            "shifted-scans",
            f"{earlier.path.name} and {later.path.name} look shifted against each other, by at "
            f"least {np.linalg.norm(shift):.2g} in the domain's units. Check their registration"
            f"{remedy}.",
        )


def apparent_shift(first: MaskFile, second: MaskFile) -> Array | None:
    """The shortest translation that lays the smaller tumor within the larger, if one is needed.

    A tumor that only grows or only shrinks lies within its larger self, however its centroid moves.
    So a shift shows as a part that sticks out, most of which a translation brings back in. The
    overlaps for all translations are the masks' cross-correlation.
    """
    from scipy.signal import correlate

    if first.is_empty or second.is_empty:
        return None
    small, large = sorted((first, second), key=radius_of)
    points = np.concatenate([mask.points(mask.pieces.pixels) for mask in (small, large)])
    lower = points.min(axis=0)
    extent = points.max(axis=0) - lower
    pixel = max(small.pixel_sizes.min(), large.pixel_sizes.min())
    spacing = max(
        pixel, radius_of(small) / _SAMPLES_IN_RADIUS, extent.max() / _MOST_SAMPLES[len(extent)]
    )
    shape = tuple((extent // spacing).astype(int) + 1)
    lattice = lower + spacing * np.indices(shape).reshape(len(shape), -1).T
    inner, outer = (mask.contains(lattice).reshape(shape).astype(float) for mask in (small, large))
    if not inner.any():
        return None
    outside = 1 - correlate(outer, inner, method="fft") / inner.sum()
    unmoved = np.subtract(shape, 1)
    gain = outside[tuple(unmoved)] - outside.min()
    if gain < max(_LEAST_GAIN, outside.min()):
        return None
    shifts = spacing * (np.argwhere(outside <= outside.min() + gain / 10) - unmoved)
    shortest: Array = shifts[np.linalg.norm(shifts, axis=1).argmin()]
    return shortest if np.linalg.norm(shortest) >= _LEAST_SHIFT * pixel else None


def segment_warnings(masks: Sequence[MaskFile]) -> Iterator[WarningText]:
    """A warning if the segments that were read as tumor do not have the same names in all scans."""
    named = [mask for mask in masks if mask.segment_names]
    names = {frozenset(name.strip().lower() for name in mask.segment_names) for mask in named}
    if len(names) > 1:
        lists = "; ".join(f"{mask.path.name} has {', '.join(mask.segment_names)}" for mask in named)
        yield WarningText(
            "segments-differ",
            f"The names of the segments that are read as tumor differ between the scans: {lists}. "
            "Check that each label means the same on all dates.",
        )

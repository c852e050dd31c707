"""Images of tissues, such as white and grey matter, as volume fractions over the domain."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..files.reading import reading
from ..support.data import Array
from ..support.errors import InputError
from ..support.warning import WarningText
from .formats import read_image
from .frame import Frame, MapFile
from .labels import cleaned, distinct, listed
from .maps import scalar_values
from .options import MaskOptions

_MARGIN = 3  # pixels by which labels extend into the background, where a wall's nodes lie


def read_tissue(frame: Frame, path: Path, labels: Sequence[int] | None = None) -> MapFile:
    """The fraction of each place that a tissue takes up, by which `ByTissue` mixes its values.

    It is 1 on the given `labels`. Without them the image is a probability, which may be stored
    from 0 to 1, to 100 or to 255.
    """
    labels = MaskOptions(labels=labels).labels
    image = read_image(path, frame.max_voxels)
    warnings = []
    with reading(path, "an image of a tissue"):
        values = cleaned(scalar_values(image), image.step)
        if labels is not None:
            fraction = _on_labels(values, labels)
            rule = f"labels {listed(labels)}"
        else:
            levels = distinct(values)
            full = _full_scale(levels)
            if full == 100:
                text = f"its values reach {levels[-1]:g}, and are read as per cent"
                warnings.append(WarningText("per-cent", text))
            fraction = np.clip(values.astype(np.float32) / np.float32(full), 0, 1)
            rule = f"a probability, of which {full:g} is certain"
        tissue = frame.place(image, fraction, 0.0)
    return tissue.with_source(path, rule, [*image.warnings, *warnings], labels=labels)


def _on_labels(values: Array, labels: Sequence[int]) -> Array:
    """Which pixels have one of the labels, once all labels have grown into the background."""
    from scipy.ndimage import generate_binary_structure, maximum_filter

    if not np.isin(values, labels).any():
        raise InputError(f"it has none of {listed(labels)}; it has {listed(distinct(values))}")
    for _ in range(0 if 0 in labels else _MARGIN):
        beside = maximum_filter(values, footprint=generate_binary_structure(values.ndim, 1))
        values = np.where(values == 0, beside, values)
    return np.isin(values, labels)


def _full_scale(levels: Array) -> float:
    """The value that stands for certainty in a probability with these sorted values."""
    full = levels[-1]
    if len(levels) > 2:
        full = next(n for n in (1, 100, 255, np.inf) if levels[-1] <= 1.01 * n)
    like_labels = full > 1 and 2 < len(levels) <= 16
    if levels[0] < -0.01 or not 0 < full < np.inf or like_labels:
        raise InputError(
            f"its values, {listed(levels)}, are no probabilities; labels picks the tissue"
        )
    return float(full)

"""anatomy.npz: the image that a run's outlines are drawn over."""

from pathlib import Path

import numpy as np

from ..files.writing import atomic
from ..maps import Map
from ..support.errors import InputError

NAME = "anatomy.npz"


def write_anatomy(folder: Path, image: Map) -> None:
    """Keep an image in a run's folder, so that its pictures can be drawn again without the case.

    It is stored as 256 shades, without the extremes that would darken all the rest.
    """
    values = np.nan_to_num(image.values.astype(np.float32))
    subset = values.ravel()[:: 1 + values.size // 500_000]
    low = subset.min()
    high = np.quantile(subset[subset > low], 0.995) if subset.max() > low else low + 1
    shades = (255 * np.clip((values - low) / (high - low), 0, 1)).astype(np.uint8)
    with atomic(folder / NAME) as partial, partial.open("wb") as file:
        np.savez_compressed(file, values=shades, affine=image.affine)


def read_anatomy(folder: Path) -> Map | None:
    """The image that a run's folder keeps; None if it has none."""
    if not (folder / NAME).exists():
        return None
    try:
        with np.load(folder / NAME) as file:
            return Map.of_pixels(file["values"], file["affine"], outside=0)
    except Exception as error:  # NumPy and zipfile raise many kinds.
        raise InputError(f"{folder / NAME} is damaged") from error

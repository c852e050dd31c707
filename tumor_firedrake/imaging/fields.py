"""Fields of u from .npy files, as initial data or as observations."""

from pathlib import Path

import numpy as np

from ..files.reading import reading
from ..shapes import Bounds, Field
from ..shapes.base import looks_like_fraction
from ..support.errors import InputError
from ..support.warning import WarningText
from .formats.npy import read_array


class FieldFile(Field):
    """A field of u from a .npy file, on a regular grid from corner to corner of the domain.

    Its values run from −1 in healthy tissue to 1 in the tumor. `description` says in one line what
    was read, and `warnings` whether it looks like a mask instead.
    """

    def __init__(self, path: Path, bounds: Bounds, max_voxels: int) -> None:
        self.path = path
        values = read_array(path, max_voxels)
        with reading(path, "a field"):
            if values.dtype == bool:
                raise InputError('a boolean array is not a field; use shape = "mask"')
            super().__init__(values, *bounds)
            if np.abs(self.values).max() > 2:
                raise InputError(
                    "a field holds u, from −1 (healthy) to 1 (tumor), "
                    f"but these values run from {values.min():g} to {values.max():g}"
                )
        low = values.min()
        high = values.max()
        self.description = (
            f"field {path.name}: {' × '.join(map(str, values.shape))} points, u from {low:.4g} to "
            f"{high:.4g}, above 0 at {np.count_nonzero(values > 0):,} of them"
        )
        if looks_like_fraction(low, high):
            text = (
                "healthy tissue has u = −1, but this field is nowhere negative; "
                'for a mask or a probability use initial.shape = "mask"'
            )
            self.warnings.append(WarningText("field-range", text).about(path.name))


def holds_field(path: Path, max_voxels: int) -> bool:
    """Whether the file is a .npy array of floats that, unlike a mask's, are well below 0.

    A later observation can be either, and no key says which.
    """
    if path.suffix.lower() != ".npy":
        return False
    values = read_array(path, max_voxels)
    return values.dtype.kind == "f" and bool((values < -0.3 * np.nanmax(values, initial=0)).any())

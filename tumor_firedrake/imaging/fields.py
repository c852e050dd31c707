"""Arrays and fields of u from .npy files."""

from pathlib import Path

import numpy as np

from ..files.reading import check_size, reading
from ..shapes import Bounds, Field
from ..support.data import Array
from ..support.errors import InputError


def read_array(path: Path, max_voxels: int) -> Array:
    """An array of real numbers. Mapping the file rules out pickle and gives the size first."""
    with reading(path, "a .npy array of numbers"):
        array = np.lib.format.open_memmap(path, mode="r")
        check_size(array.size, max_voxels, "voxels")
        if array.dtype.kind not in "biuf":
            raise InputError(f"the array must hold real numbers, not {array.dtype}")
        return np.array(array)


class FieldFile(Field):
    """A field of u from a .npy file, on a regular grid from corner to corner of the domain."""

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
        low, high = values.min(), values.max()
        self.description = (
            f"field {path.name}: {' × '.join(map(str, values.shape))} points, u from {low:.4g} to "
            f"{high:.4g}, above 0 at {np.count_nonzero(values > 0):,} of them"
        )
        if 0 <= low < 0.1 and high > 0.5:
            self.warnings.append(
                f"{path.name}: healthy tissue has u = −1, but this field is nowhere negative; "
                'for a mask or a probability use initial.shape = "mask"'
            )


def holds_field(path: Path, max_voxels: int) -> bool:
    """Whether the file is a .npy array of floats that, unlike a mask's, are well below 0."""
    if path.suffix.lower() != ".npy":
        return False
    values = read_array(path, max_voxels)
    return values.dtype.kind == "f" and bool((values < -0.3 * np.nanmax(values, initial=0)).any())

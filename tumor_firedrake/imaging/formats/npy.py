"""Arrays in NumPy's .npy format, which has no geometry of its own."""

import math
from pathlib import Path

import numpy as np

from ...files.reading import check_size, reading
from ...support.data import Array
from ...support.errors import InputError
from ..subject import TUMOR, Subject
from .base import Image


def read_array(path: Path, max_voxels: int) -> Array:
    """An array of real numbers. Mapping the file rules out pickle and gives the size first."""
    with reading(path, "a .npy array of numbers"):
        array = np.lib.format.open_memmap(path, mode="r")
        check_size(array.size, max_voxels, "voxels")
        if array.dtype.kind not in "biuf":
            raise InputError(f"the array must hold real numbers, not {array.dtype}")
        return np.array(array)


class NumpyImage(Image):
    """An array indexed [x, y] or [x, y, z], with pixels of size 1."""

    def __init__(self, path: Path, max_voxels: int, subject: Subject = TUMOR) -> None:
        self.subject = subject
        values = read_array(path, max_voxels)
        one_channel = math.prod(values.shape[3:]) == 1
        self.values = values.reshape(values.shape[:3]) if one_channel else values
        self.use_spacing([1.0] * min(values.ndim, 3))

    def write(self, values: Array, path: Path) -> None:
        """Save an array. A mask gets this file's type, if that is one of whole numbers."""
        whole = values.dtype == bool and self.values.dtype.kind != "f"
        np.save(path, values.astype(self.values.dtype) if whole else values)

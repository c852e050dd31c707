"""The size of a tumor in a scan, and the ε that suits it."""

import math

import numpy as np

from .sampled import Sampled

_CELLS_IN_RADIUS = {2: 12, 3: 6}  # at least, unless the voxels are larger
_CELL = {2: 0.7, 3: 0.8}  # in ε


def volume_of(mask: Sampled) -> float:
    return float(np.count_nonzero(mask.values) * abs(np.linalg.det(mask.affine)))


def ball_radius(volume: float, dimension: int) -> float:
    return float((volume / (math.pi * (1 if dimension == 2 else 4 / 3))) ** (1 / dimension))


def radius_of(mask: Sampled) -> float:
    """That of the disc or ball of the same volume."""
    return ball_radius(volume_of(mask), mask.values.ndim)


def suggested_epsilon(radius: float, voxel: float, dimension: int) -> float:
    """The ε that cells of a voxel's size, times a power of two, just resolve."""
    halvings = max(math.floor(math.log2(radius / _CELLS_IN_RADIUS[dimension] / voxel)), -1)
    return float(f"{voxel * 2.0**halvings / _CELL[dimension]:.3g}")

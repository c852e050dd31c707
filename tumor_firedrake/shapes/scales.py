"""The size of a tumor in a scan: its volume, and the radius of a ball of that volume."""

import math

import numpy as np

from .sampled import Sampled


def volume_of(mask: Sampled) -> float:
    """The area or volume of a mask's true pixels, in the domain's units."""
    return float(np.count_nonzero(mask.values) * abs(np.linalg.det(mask.affine)))


def ball_radius(volume: float, dimension: int) -> float:
    """The radius of a disc of that area, √(V/π), or of a ball of that volume, ∛(3V/4π)."""
    return float((volume / (math.pi * (1 if dimension == 2 else 4 / 3))) ** (1 / dimension))


def radius_of(mask: Sampled) -> float:
    """The radius of the disc or ball with the same volume as a mask."""
    return ball_radius(volume_of(mask), mask.values.ndim)

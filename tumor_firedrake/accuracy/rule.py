"""The largest cells, in units of ε, at which an outline keeps its error. See docs/accuracy.md."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..parameters import HKNZParameters, ModelParameters
from ..support.data import Array
from .motion import Motion


@dataclass(frozen=True)
class Grade:
    """What the mesh may do to an outline. In three dimensions both shares are doubled.

    Attributes:
        error: the share of the distance moved by which it may deform a disc.
        pinning: its force, as a share of the force that stops the interface.
        largest: h/ε at most, for the double well in 2D and in 3D, the obstacle, and HKNZ.
        least: the h/ε below which only pinning is guarded against.
    """

    error: float
    pinning: float
    largest: dict[str, float]
    least: float


GRADES = {
    "warning": Grade(0.14, 0.55, {"2d": 0.82, "3d": 0.9, "obstacle": 0.55, "hknz": 1.0}, 0.25),
    "standard": Grade(0.07, 0.35, {"2d": 0.7, "3d": 0.8, "obstacle": 0.45, "hknz": 0.95}, 0.18),
    "high": Grade(0.013, 0.18, {"2d": 0.33, "3d": 0.5, "obstacle": 0.28, "hknz": 0.5}, 0.1),
}

_SWIFT_LARGEST, _SWIFT_PINNING = 1.2, 0.004
_SIZES = np.geomspace(1e-3, 1, 1000)


def is_obstacle(parameters: ModelParameters) -> bool:
    return getattr(parameters, "potential", None) == "obstacle"


def largest_size(
    grade: Grade, parameters: ModelParameters, dimension: int, motion: Motion | None, plain: bool
) -> float:
    """h/ε. With no forecast of the motion, only the grade's `largest` is known.

    A `plain` box is not bisected, so its lattice repeats after h, and not only after √2 h.
    """
    kind = "obstacle" if is_obstacle(parameters) else f"{dimension}d"
    if isinstance(parameters, HKNZParameters) and motion:
        kind = "hknz"
    x = grade.largest[kind] * _SIZES
    if motion is None:
        return float(x[-1])
    # The mesh makes the surface tension depend on the direction, and a disc takes on that shape.
    # The obstacle's swings with the number of nodes across the profile; this is its envelope.
    well = (0.016 if kind == "hknz" else 0.007) * (1 + x**2)  # HKNZ's growth depends on it too
    anisotropy = x**2 * (0.012 + 0.85 * x**3 if kind == "obstacle" else well)
    # The energy rises and falls as the profile passes the nodes. Its Fourier transform says by
    # how much: that of tanh falls exponentially, and that of the obstacle's sine as a power.
    barrier = 4.4e-3 * x**2 if kind == "obstacle" else _barrier(x / math.sqrt(2) if plain else x)
    amplified = x**2 * (0.013 if kind == "obstacle" else 0.0045) * motion.response
    deformed = np.maximum(anisotropy * motion.rounding, amplified) * motion.radius
    fits = deformed <= grade.error * (dimension - 1) * motion.moved
    fits |= x <= grade.least
    fits &= barrier <= grade.pinning * (dimension - 1) * motion.drive
    return float(x[fits].max(initial=x[0]))


def swift_size(parameters: ModelParameters, dimension: int, motion: Motion) -> float:
    """h/ε for an outline that moves far, on aligned cells.

    Its slow parts matter little. The steps do: they multiply once the fast parts feel the nodes.
    """
    if is_obstacle(parameters):
        return largest_size(
            GRADES["standard"], parameters, dimension, replace(motion, drive=motion.haste), False
        )
    x = _SWIFT_LARGEST * _SIZES
    smooth = _barrier(x / math.sqrt(2)) <= _SWIFT_PINNING * (dimension - 1) * motion.haste
    return float(x[smooth].max(initial=x[0]))


def _barrier(x: Array) -> Array:
    return np.asarray(55 * x**-4 * np.exp(-(math.pi**2) / x))

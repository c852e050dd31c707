"""An estimate of what the mesh does to the outline, taken from the solution as it goes.

Cells of the size h make the surface tension depend on direction and position. Left to relax, a
tumor of the radius R gives way to that by a(h) R, where a is `Profile.deformation`. Chemotaxis can
make a shape unstable, and then amplifies this. For a ripple δ cos kθ,

    dδ/dt = λ a R + (μ − λ) δ,

with the rates λ of damping and μ of growth that the model gives for the present radius and uptake.
The estimate is compared with the distance that the outline is going to have moved by the end.
"""

from dataclasses import astuple, dataclass

import numpy as np

from ..meshing.nodes import Nodes
from ..models import Model
from ..models.base import SIGMA, U
from ..shapes.profile import DOUBLE_WELL, Pattern, profile_of
from ..support.data import Array
from .history import History

CORE = 0.6  # the part |u| < this of the profile is measured, since the bulk may stray from ±1
_MODES = np.array([4, 8])  # the lowest that have a lattice's symmetry
_LEAST_DISTANCE = 0.5  # ε: a shorter distance counts as this
_SETTLING = 0.5  # ε of the measured distance, which may be the first profile settling in place
_MEMORY = 0.3  # the speed is a mean over about this fraction of the time so far
_FORESIGHT = 0.25  # of the radius: a change by this much halves the damping, and outdates the rates


@dataclass
class _Measures:
    """All that is kept from step to step, in the domain's units.

    The outline's motion has two parts: its mean `growth`, which has a sign and can be undone, and
    the rest, by which it is `reshaped`. Each has a speed.
    """

    growth: float = 0.0
    growth_speed: float = 0.0
    reshaped: float = 0.0
    reshaping_speed: float = 0.0
    radius: float = 0.0
    four_lobes: float = 0.0
    eight_lobes: float = 0.0


class OutlineError:
    """The measures of one run. `model` has plain numbers as its parameters."""

    def __init__(self, model: Model, dimension: int, pattern: Pattern) -> None:
        self._model = model
        self._dimension = dimension
        self._profile = profile_of(model) or DOUBLE_WELL
        self._pattern = pattern
        self._width = model.epsilon * self._profile.integral(_bump)
        self._steepness = self._profile.integral(_step_slope_squared, power=2) / model.epsilon
        self._measures = _Measures()
        self._damping = np.zeros(len(_MODES))
        self._driving = np.zeros(len(_MODES))

    def array(self) -> Array:
        """All that it has measured, for a checkpoint."""
        return np.array([*astuple(self._measures), *self._damping, *self._driving])

    def restore(self, array: Array) -> None:
        """Go on from what `array` returned."""
        measures, rates = np.split(array, [-2 * len(_MODES)])
        self._measures = _Measures(*measures.tolist())
        self._damping, self._driving = rates.reshape(2, -1)

    def update(self, nodes: Nodes, earlier: History, later: History, size: float) -> None:
        """Take in a step, on cells of a size at the interface."""
        before = earlier.latest
        after = later.latest
        tau = later.time - earlier.time
        measures = self._measures
        u = after[U]
        bump = _bump(u)
        change = _step(u) - _step(before[U])

        def integrals(*densities: Array) -> Array:
            return nodes.comm.allreduce(np.array([nodes.mass @ one for one in densities]))

        layer, volume, gained, swept, swept_squared = integrals(
            bump, (1 + _step(u)) / 2, change, np.abs(change), change**2
        )
        inside, on_interface = integrals((1 + u) / 2 * after[SIGMA], bump * after[SIGMA])
        if layer <= 0:  # no interface
            measures.radius = 0.0
            self._damping = self._driving = np.zeros(len(_MODES))
            return

        area = layer / self._width
        measures.radius = self._dimension * volume / area
        growth = gained / (2 * area)
        # A shift δ changes S(u) by δ S′. Its mean with that weight favours the fast parts.
        weighted = 2 * swept_squared / (swept * self._steepness) if swept else 0.0
        reshaped = max(swept / (2 * area), weighted) - abs(growth)
        measures.growth += growth
        measures.reshaped += reshaped
        weight = min(tau / (_MEMORY * later.time), 1.0)
        measures.growth_speed += weight * (growth / tau - measures.growth_speed)
        measures.reshaping_speed += weight * (reshaped / tau - measures.reshaping_speed)

        self._damping, self._driving = self._model.ripple_rates(
            _MODES, self._dimension, measures.radius, inside / area, on_interface / layer
        )
        lobes = self._lobes_after(tau, self.deformation(size), self._lobes)
        measures.four_lobes, measures.eight_lobes = np.minimum(lobes, 1e30).tolist()

    def distance(self, time_left: float) -> float:
        """How far the outline will have moved by the end, if it keeps its present speed."""
        measures = self._measures
        distance = abs(measures.growth + measures.growth_speed * time_left)
        distance += measures.reshaped + measures.reshaping_speed * time_left
        epsilon = self._model.epsilon
        return max(distance - _SETTLING * epsilon, _LEAST_DISTANCE * epsilon)

    def avoidable(self, size: float, time_left: float) -> float:
        """The error at the end that cells of a size would cause from now on."""
        measures = self._measures
        speed = abs(measures.growth_speed) + measures.reshaping_speed
        duration = min(time_left, _FORESIGHT * measures.radius / max(speed, 1e-300))
        added = self._lobes_after(duration, self.deformation(size), 0 * self._lobes)
        return max(float(added.max()), self.deformation(size))

    @property
    def growth_rate(self) -> float:
        """That of the most unstable ripple, μ − λ."""
        return float((self._driving - self._damping).max())

    @property
    def has_interface(self) -> bool:
        """Whether one was seen in the last step."""
        return self._measures.radius > 0

    @property
    def amplified(self) -> float:
        """The largest ripple that the meshes so far have left."""
        return float(self._lobes.max())

    @property
    def _lobes(self) -> Array:
        return np.array([self._measures.four_lobes, self._measures.eight_lobes])

    def deformation(self, size: float) -> float:
        """a R for cells of a size."""
        fraction = self._profile.deformation(size / self._model.epsilon, self._pattern)
        return fraction * self._measures.radius

    def _lobes_after(self, duration: float, deformation: float, lobes: Array) -> Array:
        """The solution of the ripples' equation with the present rates. One force drives both."""
        exponents = np.clip((self._driving - self._damping) * duration, None, 50.0)
        exponents = np.where(exponents == 0, 1e-30, exponents)
        forcing = deformation * self._damping[0] * _MODES / _MODES[0]
        return lobes * np.exp(exponents) + forcing * duration * np.expm1(exponents) / exponents


def _bump(u: Array) -> Array:
    return np.maximum(1 - (u / CORE) ** 2, 0)


def _step_slope_squared(u: Array) -> Array:
    return (1.5 / CORE * _bump(u)) ** 2


def _step(u: Array) -> Array:
    """A smooth step from −1 to 1, which is blind to changes in the bulk."""
    s = np.clip(u / CORE, -1, 1)
    return s * (3 - s * s) / 2

"""A run's watch on itself: whether its mesh keeps the aim, and whether u stays plausible."""

import math
from collections.abc import Callable

import numpy as np

from ..accuracy.choice import GRADES
from ..meshing.domain import Domain
from ..meshing.nodes import Nodes
from ..models import Model
from ..models.base import U
from ..parameters import MeshLimits
from ..shapes.base import looks_like_fraction
from ..shapes.profile import DOUBLE_WELL, Pattern, profile_of
from ..support.data import Array
from .history import History
from .outline_error import CORE, OutlineError

_MOST_EXTRA_LEVELS = 2
_WAITING_TIME = 0.1  # of the run, or of the time in which a ripple grows e-fold
_AIM_OF_OWN_MESH = 2.0  # times the aim of `standard`, from which a run with its own mesh warns
_FULL_TOLERANCE = 20.0  # ε moved, below which the steps' tolerance shrinks with the distance
_LEAST_FACTOR = 0.0125  # on that tolerance
_OVERSHOOT = 0.25  # of u beyond the wells, or beyond its own initial values
_FLAT = 0.4  # times the equilibrium profile's slope, below which u is no interface
_STEEP = 1.3  # times that slope, above which the potential is not the expected one
_SHEET = 3.0  # ε: a flat region is a sheet if it has the volume of a square or cube this wide

_VERIFY = (
    "Measure the error with `tumor-firedrake verify` or verify(simulation), or run with "
    "--outline-error."
)


class Monitor:
    """Measures each step, and says when the interface needs finer cells. Collective.

    `model` has plain numbers as its parameters, and `size` is that of the first cells at the
    interface. `warn` gets a kind and a sentence.
    """

    def __init__(
        self,
        model: Model,
        domain: Domain,
        size: float,
        pattern: Pattern,
        end: float,
        limits: MeshLimits,
        warn: Callable[[str, str], None],
    ) -> None:
        self._epsilon = model.epsilon
        self._domain = domain
        self._first_size = size
        self._end = end
        self._limits = limits
        self._warn = warn
        self._bound = 1.0
        self._judges_outline = True
        self._profile = profile_of(model) or DOUBLE_WELL
        self._least_flat = math.inf
        self.error = OutlineError(model, domain.coarse.dimension, pattern)

    @property
    def _size(self) -> float:
        return self._first_size / 2**self._domain.extra_levels

    def restore(self, measures: Array | None) -> None:
        """Take up a state's measures. Without them the distance moved so far is unknown."""
        if measures is not None:
            self.error.restore(measures)
        elif not self._domain.given_refinement.aim:
            self._judges_outline = False

    def expect(self, nodes: Nodes, fields: Array) -> None:
        """Do not blame the steps or the cells for values that u has been given."""
        self._bound = max(self._bound, nodes.max(np.abs(fields[U])))
        self._least_flat = math.inf

    def check_given(self, nodes: Nodes, u: Array) -> None:
        """Warn if the values that a user has put into u are not those of a phase field."""
        low = nodes.min(u)
        high = nodes.max(u)
        if max(high, -low) > 1 + _OVERSHOOT or looks_like_fraction(low, high):
            self._warn(
                "field-range",
                f"The given u runs from {low:.3g} to {high:.3g}, but the models take −1 for "
                "healthy tissue and 1 for tumor. Give a fraction c as 2c − 1, and a signed "
                "distance d as tanh(d/(√2 ε)).",
            )

    def observe(self, nodes: Nodes, before: History, after: History) -> None:
        """Take in an accepted step, and warn of what it shows."""
        self.error.update(nodes, before, after, self._size)
        self._check_range(nodes, after)
        if self._judges_outline and self._is_under_way(after.time):
            self._check_outline(after.time, nodes.count)

    def check_profile(self, nodes: Nodes, history: History, gradients: Array) -> None:
        """Compare |∇u| with that of the flat interface for which the cells were chosen.

        Where u lies between the phases and is far flatter, a new interface is forming, or a sheet
        is too thin to have an inside. If u is steeper on the whole, the potential is another.
        """
        u = history.latest[U]
        core = np.abs(u) < CORE
        ratios = self._epsilon * gradients / self._profile.slope_at(u)
        flat = nodes.integrate(core & (ratios < _FLAT))
        self._least_flat = min(self._least_flat, flat)  # the first values may be flat too
        if flat > self._least_flat + (_SHEET * self._epsilon) ** nodes.dimension:
            self._warn(
                "sheet",
                f"At t = {history.time:.4g} a sheet or pocket is forming that is thinner than the "
                "mesh resolves. Where it opens and tears depends on the mesh, so the outline may "
                f"miss its aim there. {_VERIFY}",
            )
        steep = nodes.integrate(core * ratios) > _STEEP * nodes.integrate(core)
        if steep and self._is_under_way(history.time):
            self._warn(
                "profile",
                f"At t = {history.time:.4g} the interface is thinner than epsilon suggests, and "
                f"the cells may be too large for it. The outline may miss its aim. {_VERIFY}",
            )

    def tolerance_factor(self, time: float) -> float:
        """On the steps' tolerance. An error in u shifts the outline by about that many ε.

        With each further level it falls as the error of the cells does.
        """
        if not (self._domain.given_refinement.aim and self.error.has_interface):
            return 1.0
        factor = min(1.0, self.error.distance(self._end - time) / (_FULL_TOLERANCE * self._epsilon))
        return max(factor / 4**self._domain.extra_levels, _LEAST_FACTOR)

    def needs_level(self, time: float, nodes: int) -> bool:
        """Whether the present cells would make the outline miss its aim, and can be halved."""
        aim = self._domain.given_refinement.aim
        if not (aim and self._can_refine(nodes) and self._is_under_way(time)):
            return False
        left = self._end - time
        return self.error.avoidable(self._size, left) > aim * self.error.distance(left)

    def _is_under_way(self, time: float) -> bool:
        """Whether the speed can be trusted. At first the profile settles, and growth may lag.

        Waiting costs little as long as a small part of the run, and of a ripple's growth, is gone.
        """
        return time * max(1 / self._end, self.error.growth_rate) >= _WAITING_TIME

    def _can_refine(self, nodes: int) -> bool:
        domain = self._domain
        return bool(
            domain.refinement
            and domain.refinement.aim
            and domain.extra_levels < _MOST_EXTRA_LEVELS
            and domain.refinement.levels < self._limits.levels
            and nodes * 2**domain.coarse.dimension <= self._limits.nodes
        )

    def _check_range(self, nodes: Nodes, history: History) -> None:
        largest = nodes.max(np.abs(history.latest[U]))
        if largest > self._bound + _OVERSHOOT:
            self._warn(
                "range",
                f"At t = {history.time:.4g}, |u| reached {largest:.3g}, far beyond the phases at "
                "±1. Either the steps or the cells are too large, or the forces are too strong for "
                "this epsilon. Compare with a run that has shorter steps or a smaller epsilon.",
            )

    def _check_outline(self, time: float, nodes: int) -> None:
        domain = self._domain
        aim = (
            domain.given_refinement.aim
            or _AIM_OF_OWN_MESH * GRADES["standard"].aims[domain.coarse.dimension]
        )
        distance = self.error.distance(self._end - time)
        amplified = self.error.amplified
        deformed = self.error.deformation(self._size)
        can_recover = self._can_refine(nodes) and time < self._end
        unstable = self.error.growth_rate > 0 and amplified > 2 * deformed
        if amplified > aim * distance and unstable:
            cause = "This shape is unstable, and has amplified the mesh's errors"
        elif max(amplified, deformed) > aim * distance and not can_recover:
            cause = (
                f"Cells of {self._size / self._epsilon:.2g} ε deform a tumor that moves so little"
            )
        else:
            return
        advice = _VERIFY
        is_repeat = (
            domain.given_refinement.uniform > 0
        )  # as those of `verify` are: finer than `standard`
        if not (domain.given_refinement.aim or is_repeat):
            advice = 'Run with --accuracy standard (accuracy="standard" in Python).'
        self._warn(
            "outline",
            f"{cause}: from t = {time:.4g} on, the outline may be off by more than {aim:.0%} of "
            f"the distance that it moves. {advice}",
        )

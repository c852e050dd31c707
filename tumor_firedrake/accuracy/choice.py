"""The mesh and steps for an accuracy or for a finer repeat, and the warning of a coarse mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..parameters import Box, HKNZParameters, ModelParameters, Refinement, TimeStepping
from ..shapes import Field, Shape
from ..support import checks
from ..support.data import Array, Grid
from .meshes import box_for, cells_near, interface_size, is_bisected, levels_for
from .motion import Motion, bounds, motion_of
from .rule import GRADES, is_obstacle, largest_size, swift_size

ACCURACIES = ("standard", "high")

Choice = tuple[Box | Grid, Refinement | None, TimeStepping]

_TOLERANCE = {"standard": 3e-3, "high": 3e-4}
_BULK = {"standard": 0.35, "high": 0.17}  # the coarse cells' size over the tumor's radius
_BAND = {"standard": Refinement(grading=1.5), "high": Refinement(grading=4)}
_IRREGULAR = 0.75  # on the size of cells that lean every way, and so disturb every mode
_FAR = 20  # ε: from here on the band covers the path ahead
_STEEP = 0.3  # the threshold of a swift run, whose bulk strays far from ±1
_SWIFT_BULK = {2: 1.0, 3: 0.5}  # on _BULK: in 3D it costs few nodes to halve the coarse cells
_LEEWAY = 0.05
_CAUTION = 0.7  # on the size of the cells, if the motion cannot be foreseen


def choose(accuracy: str, run: "Run", refinement: Refinement | None) -> Choice:
    """The domain, refinement and time stepping for an accuracy. A Grid comes back as it is."""
    accuracy, domain = checks.choice("accuracy", accuracy, ACCURACIES), run.domain
    size, coarse, swift = run.size(accuracy), 0.0, run.swift and accuracy == "standard"
    if swift:
        size, coarse = run.swift_size(), run.bulk_size(accuracy) * _SWIFT_BULK[domain.dimension]
        coarse = coarse if run.uniform else min(coarse, 1.5 * interface_size(domain, None))
    elif isinstance(domain, Box):
        # The given cells may be there to resolve something in the bulk, so stay near them.
        coarse = min(run.bulk_size(accuracy), 1.5 * interface_size(domain, None))
        plain = run.size(accuracy, plain=True)
        size = plain if coarse < 2 * plain or domain.element == "q1" else size
    elif not is_bisected(domain):
        size *= _IRREGULAR
    domain, levels = _mesh(domain, size, coarse, run.near(domain))
    band, steps = run.band(accuracy, refinement, levels), run.stepping(accuracy)
    return (domain, *run.hastened(band, steps)) if swift else (domain, band, steps)


def finer(run: "Run", refinement: Refinement | None, halved: Callable[[Grid], Grid]) -> Choice:
    """A repeat with all cells halved, and finer still if those would not resolve the interface."""
    domain = run.domain
    size = min(interface_size(domain, refinement, run.near(domain)) / 2, run.size("standard"))
    coarse = interface_size(domain, None) / 2
    domain = domain if isinstance(domain, Box) else halved(domain)
    domain, levels = _mesh(domain, size, coarse, run.near(domain))
    steps = run.stepping("high")
    tolerance = min(steps.tolerance or 1, (run.time.tolerance or 1) / 10)
    steps = replace(steps, step=steps.step / 2, tolerance=tolerance)
    return domain, run.band("high", refinement, levels), steps


def too_coarse(run: "Run", refinement: Refinement | None) -> str | None:
    """The warning, if the mesh would decide the outline's shape."""
    domain, epsilon = run.domain, run.parameters.epsilon
    size = interface_size(domain, refinement, run.near(domain))
    limit = run.size("warning", plain=isinstance(domain, Box) and refinement is None)
    if run.swift and (refinement is None or refinement.aligned):
        limit = max(limit, run.swift_size() * 1.001)
    if size <= limit:
        return None
    return (
        f"The mesh does not resolve epsilon: its cells at the interface are "
        f"{size / epsilon:.3g} ε wide, and this run needs at most "
        f"{limit / epsilon:.2g} ε. The mesh may decide the tumor's shape, even where "
        'its volume is right. Run with --accuracy standard (accuracy="standard" in Python).'
    )


def describe(accuracy: str, epsilon: float, choice: Choice) -> str:
    """One line on what was chosen, in the keys of a case file."""
    domain, refinement, time = choice
    keys = [f"domain.cells = {list(domain.cells)}"] if isinstance(domain, Box) else []
    keys.append(f"refinement.levels = {refinement.levels}" if refinement else "no refinement")
    keys += [f"time.scheme = {time.scheme}", f"time.tolerance = {time.tolerance:g}"]
    return (
        f"accuracy {accuracy}: cells of {interface_size(domain, refinement) / epsilon:.2g} ε at "
        f"the interface, by {', '.join(keys)}, in place of any that were given"
    )


@dataclass(frozen=True)
class Run:
    """What is asked for. `uniform` says that no parameter or term varies in space."""

    parameters: ModelParameters
    domain: Box | Grid
    initial: Shape
    nutrient: float
    time: TimeStepping
    uniform: bool = True

    @cached_property
    def _motion(self) -> Motion | None:
        return motion_of(self.parameters, self.domain, self.initial, self.nutrient, self.time.end)

    @property
    def swift(self) -> bool:
        """Whether the outline moves far through a box that can be refined. A field may be noise."""
        refinable = isinstance(self.domain, Box) and self.domain.element == "p1"
        refinable &= not isinstance(self.initial, Field)
        return refinable and self._motion is not None and self._motion.moved >= _FAR

    def swift_size(self) -> float:
        assert self._motion is not None
        size = swift_size(self.parameters, self.domain.dimension, self._motion)
        return max(self.parameters.epsilon * size, self.size("standard"))

    def hastened(
        self, band: Refinement | None, steps: TimeStepping
    ) -> tuple[Refinement | None, TimeStepping]:
        """The band and the steps of a `swift` run."""
        assert self._motion is not None
        # The error is a mean over the interface, and on a surface a small event weighs little.
        most = 5 if self.domain.dimension == 2 else 1 / 3
        tolerance = _TOLERANCE["standard"] * min(most, self._motion.moved / 10)
        steps = replace(steps, tolerance=float(f"{tolerance:.1g}"), leeway=_LEEWAY)
        if isinstance(self.parameters, HKNZParameters) or self.domain.dimension == 3:
            steps = replace(steps, scheme="second_order")  # long steps upset the fourth order
        if band is None:
            return band, steps
        usual = band.threshold == Refinement().threshold and not is_obstacle(self.parameters)
        return replace(band, aligned=True, threshold=_STEEP if usual else band.threshold), steps

    def size(self, grade: str, *, plain: bool = False) -> float:
        dimension = self.domain.dimension
        size = largest_size(GRADES[grade], self.parameters, dimension, self._motion, plain)
        return (
            self.parameters.epsilon * size * (1 if self._motion or grade == "warning" else _CAUTION)
        )

    def bulk_size(self, accuracy: str) -> float:
        """A part of the radius; but the grading takes care of a tumor that is tiny for its box."""
        longest = float(np.ptp(bounds(self.domain), axis=0).max())
        radius = self.parameters.epsilon * (self._motion.radius if self._motion else 50)
        least = longest / (64 if self.domain.dimension == 2 else 16)
        return min(max(_BULK[accuracy] * radius, least), longest / 8)

    def near(self, domain: Box | Grid) -> Array | None:
        reach = self.parameters.epsilon * (self._motion.moved + 2 if self._motion else 10)
        return cells_near(domain, self.initial, self.parameters.epsilon, reach)

    def stepping(self, accuracy: str) -> TimeStepping:
        """A step's error in u shifts the outline by about that many ε."""
        time, moved = self.time, self._motion.moved if self._motion else 1.0
        scale = min(1, moved / 3)
        if self._motion and not self._motion.round and not is_obstacle(self.parameters):
            scale = min(3, moved / 3, max(1, moved / 10))  # no small ripple has to be followed
        return replace(
            time,
            step=min(time.step, time.end * float(f"{min(1e-3, 0.01 / moved):.1g}")),
            scheme="second_order" if is_obstacle(self.parameters) else "fourth_order",
            tolerance=float(f"{_TOLERANCE[accuracy] * scale:.1g}"),
            leeway=0.0,
        )

    def band(self, accuracy: str, given: Refinement | None, levels: int) -> Refinement | None:
        """The given band, but no narrower than the accuracy's."""
        if not levels:
            return None
        least = _BAND[accuracy]
        given, far = given or least, self._motion is not None and self._motion.moved >= _FAR
        padding = max(given.padding, least.padding)
        # A grid keeps its coarse cells, however large, so the grading has to resolve the bulk.
        grading = least.grading * (1 if is_bisected(self.domain) else 4)
        return replace(
            given,
            levels=levels,
            threshold=min(given.threshold, least.threshold),
            padding=2.0 if far and padding == least.padding else padding,
            grading=max(given.grading, grading),
            ahead=given.ahead or far,
            every_step=False,
        )


def _mesh(
    domain: Box | Grid, size: float, coarse: float, near: Array | None
) -> tuple[Box | Grid, int]:
    if isinstance(domain, Box):
        return box_for(domain, size, coarse)
    return domain, levels_for(domain, size, near)

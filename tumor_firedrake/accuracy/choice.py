"""Where a run starts: the mesh and steps for an accuracy, and those of a finer repeat.

The choice rests on the potential and the domain alone. What the tumor then does is measured by the
run itself, which refines further where it must.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from ..meshing.lattice import is_lattice
from ..parameters import AXES, Box, ModelParameters, Refinement, TimeStepping
from ..shapes import Shape
from ..shapes.profile import DOUBLE_WELL, Pattern, profile_of
from ..support import checks
from ..support.data import Array, Grid
from ..support.warning import WarningText
from .meshes import box_for, cells_near, interface_size, is_regular, levels_for

Choice = tuple[Box | Grid, Refinement | None, TimeStepping]


class Grade(NamedTuple):
    """What an accuracy means. All but the aims are for two dimensions.

    Attributes:
        aims: the outline's error over the distance moved, in two and in three dimensions.
        size: the first cells at the interface, over the largest that resolve it. Up to 0.8 the
            profile slides over the nodes, and beyond that its jerks multiply the steps.
        step_error: `TimeStepping.tolerance`.
        interpolation_error: `Refinement.tolerance`.
    """

    aims: dict[int, float]
    size: float
    step_error: float
    interpolation_error: float

    def in_dimension(self, dimension: int) -> "Grade":
        """The grade for a dimension whose aim is r times that of 2D.

        The tolerances of the steps and of interpolation are multiplied by r. The cell size h is
        multiplied by r^(1/4), since the error of cells aligned with the interface is O(h⁴).
        """
        ratio = self.aims[dimension] / self.aims[2]
        size = self.size * ratio**0.25
        return Grade(self.aims, size, ratio * self.step_error, ratio * self.interpolation_error)


GRADES = {
    "standard": Grade({2: 0.1, 3: 0.2}, 0.8, 6e-3, 4e-3),
    "high": Grade({2: 0.02, 3: 0.05}, 0.4, 6e-4, 1e-3),
}
ACCURACIES = tuple(GRADES)

_COARSE_CELLS = 14  # at least, along the longest side of a box with its mirror images
_FIXED_MESH = 0.85  # on the size of Q1 cells, which cannot be refined later
_LARGEST_THRESHOLD = 0.4  # so the band holds all of the profile that a run measures, |u| < 0.6
_NEARBY = 10  # ε: an uneven mesh is judged by the cells this close to the first interface


@dataclass(frozen=True)
class Setting:
    """A model on a domain. A case file and a `Simulation` both choose through this."""

    parameters: ModelParameters
    domain: Box | Grid
    initial: Shape

    @property
    def epsilon(self) -> float:
        """ε as a plain number."""
        return float(self.parameters.epsilon)

    @property
    def simplicial(self) -> bool:
        """Whether the cells are triangles or tetrahedra, which can be refined."""
        domain = self.domain
        return domain.element == "p1" if isinstance(domain, Box) else domain.simplicial

    @property
    def can_align(self) -> bool:
        """Whether the finest cells can form an even lattice."""
        return self.simplicial and (isinstance(self.domain, Box) or is_lattice(self.domain))

    def largest_size(self, *, aligned: bool) -> float:
        """The largest cells that resolve the interface."""
        profile = profile_of(self.parameters)
        pattern = Pattern.CORRECTED if aligned and profile else Pattern.EVEN
        return self.epsilon * (profile or DOUBLE_WELL).largest_spacing(pattern)

    def cell_pattern(self, refinement: Refinement | None) -> Pattern:
        """How the cells at the interface are arranged under a refinement."""
        if not is_regular(self.domain):
            return Pattern.IRREGULAR
        if refinement and refinement.aligned:
            return Pattern.CORRECTED if profile_of(self.parameters) else Pattern.EVEN
        return Pattern.ALTERNATING if refinement and self.simplicial else Pattern.EVEN

    @cached_property
    def nearby_cells(self) -> Array | None:
        """Which cells of an uneven mesh are near the first interface; None stands for all."""
        return cells_near(self.domain, self.initial, self.epsilon, _NEARBY * self.epsilon)

    def interface_size(self, refinement: Refinement | None) -> float:
        """The size of the cells at the interface under a refinement."""
        return interface_size(self.domain, refinement, self.nearby_cells)


def choose(
    accuracy: str, setting: Setting, refinement: Refinement | None, time: TimeStepping
) -> tuple[Box | Grid, Refinement, TimeStepping]:
    """The domain, refinement and time stepping for an accuracy. A Grid comes back as it is."""
    domain = setting.domain
    grade = GRADES[checks.choice("accuracy", accuracy, ACCURACIES)].in_dimension(domain.dimension)
    size = grade.size * setting.largest_size(aligned=setting.can_align)
    if not setting.simplicial:
        size *= _FIXED_MESH
    feature = setting.epsilon
    if isinstance(domain, Box):
        feature = min(feature, 2 * interface_size(domain, None))  # all that the given cells resolve
        domain, levels = box_for(domain, size, _longest_side(domain) / _COARSE_CELLS)
    else:
        levels = levels_for(domain, size, setting.nearby_cells)

    given = refinement or Refinement()
    refinement = _band(setting, given, levels, size)
    refinement = replace(
        refinement,
        aligned=setting.can_align and (isinstance(domain, Box) or levels > 0),
        uniform=min(given.uniform, levels),
        tolerance=min(given.tolerance or 1, grade.interpolation_error),
        feature=min(given.feature or feature, feature),
        aim=grade.aims[domain.dimension],
    )
    return domain, refinement, _steps(time, grade.step_error)


def finer(
    setting: Setting, refinement: Refinement | None, time: TimeStepping, scale: float = 1.0
) -> Choice:
    """A repeat with all cells halved, and finer still if those would not resolve the interface.

    `scale` is the factor that the run has put on its steps' tolerance.
    """
    domain = setting.domain
    grade = GRADES["standard"]
    time = _steps(time, min(time.tolerance or 1, grade.step_error) * min(0.1, scale / 4))
    time = replace(time, step=time.step / 2)
    resolving = grade.size * setting.largest_size(aligned=setting.can_align)
    size = min(setting.interface_size(refinement) / 2, resolving)
    if isinstance(domain, Box) and not setting.simplicial:
        doubled = replace(domain, cells=[2 * count for count in domain.cells])
        return box_for(doubled, size, size)[0], None, time

    given = refinement or Refinement(levels=0)
    levels = max(levels_for(domain, size, setting.nearby_cells), given.levels + 1)
    repeat = replace(
        _band(setting, given, levels, size),
        aligned=setting.can_align,
        uniform=given.uniform + 1,
        grading=2 * max(given.grading, 1.5),
        tolerance=min(given.tolerance or 1, grade.interpolation_error) / 4,
        aim=None,
    )
    return domain, repeat, time


def too_coarse(setting: Setting, refinement: Refinement | None) -> WarningText | None:
    """The warning, if the given mesh would decide the outline's shape whatever the tumor does."""
    if refinement and refinement.aim:  # such a run judges its own mesh
        return None
    size = setting.interface_size(refinement)
    limit = setting.largest_size(aligned=bool(refinement and refinement.aligned))
    if size <= 1.001 * limit:
        return None
    return WarningText(
        "outline",
        f"The mesh does not resolve epsilon: its cells at the interface are "
        f"{size / setting.epsilon:.3g} ε wide, and this run needs at most "
        f"{limit / setting.epsilon:.2g} ε. The mesh may decide the tumor's shape, even where "
        'its volume is right. Run with --accuracy standard (accuracy="standard" in Python).',
    )


def describe(accuracy: str, epsilon: float, choice: Choice) -> str:
    """One line on what was chosen, in the keys of a case file."""
    domain, refinement, time = choice
    keys = [f"domain.cells = {list(domain.cells)}"] if isinstance(domain, Box) else []
    keys.append(f"refinement.levels = {refinement.levels}" if refinement else "no refinement")
    keys += [f"time.scheme = {time.scheme}", f"time.tolerance = {time.tolerance:g}"]
    return (
        f"accuracy {accuracy}: cells of {interface_size(domain, refinement) / epsilon:.2g} ε at "
        f"the interface at first, by {', '.join(keys)}, in place of any that were given"
    )


def _band(setting: Setting, given: Refinement, levels: int, size: float) -> Refinement:
    """A band that looks ahead, with any of the given keys that are more careful than usual."""
    usual = Refinement()
    # A large threshold keeps a bulk that strays from ±1 out of the band; `Marking` watches that.
    # The tails beyond it lie in coarser cells. In 3D the aim, and so their error, is double.
    tails = (size / setting.epsilon) ** 2 / 4 * (setting.domain.dimension - 1)
    threshold = round(min(max(tails, usual.threshold), _LARGEST_THRESHOLD), 3)
    return replace(
        given,
        levels=levels,
        threshold=given.threshold if given.threshold < usual.threshold else threshold,
        padding=given.padding if given.padding > usual.padding else 2.0,
        # Cells that lean every way disturb every mode, and a grid's coarse cells may be huge.
        grading=max(given.grading, 1.5 if is_regular(setting.domain) else 4.0),
        ahead=True,
        every_step=False,
    )


def _steps(time: TimeStepping, tolerance: float) -> TimeStepping:
    step = min(time.step, 1e-4 * time.end)
    return replace(time, step=step, scheme="fourth_order", tolerance=tolerance, leeway=0.05)


def _longest_side(box: Box) -> float:
    """That of the box together with its mirror images."""
    sides = zip(AXES, box.lower, box.upper, strict=False)
    return max((upper - lower) * (2 if axis in box.symmetry else 1) for axis, lower, upper in sides)

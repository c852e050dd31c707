"""Warnings of cases that can run, but are probably not what was meant.

Each function checks one thing, and returns a list that is empty if all is well. `Case.warnings`
gathers them, with those that arose in reading the files. docs/case-files.md lists their kinds.
"""

from collections.abc import Collection, Sequence

import numpy as np

from ..imaging import MaskFile
from ..imaging.formats.base import PIXEL_SIZE, millimetres
from ..meshing.geometry import cells_containing
from ..parameters import AXES, Box, ModelParameters, TimeStepping
from ..shapes import Field, Mask, Shape
from ..shapes.base import point_text, span_text
from ..support.data import Array, Grid
from ..support.warning import WarningText
from ..treatments.laws import Course, Radiation, Treatment
from ..units import Units
from .limits import bounds_of
from .tissues import TENSOR, tables_in

_MANY_STEPS = 200_000  # four times as many as the longest built-in case takes
_SAMPLE = 100_000  # points that are sought in a mesh
_MISSED = 0.1  # of a dose map's largest value

TREATMENT_BEFORE_START = "treatment-before-start"  # a kind of warning that a forecast expects


def cut_warnings(shape: Shape, domain: Box | Grid) -> list[WarningText]:
    """A warning of tumor that lies outside the domain, other than beyond a mirror plane.

    For a mask it counts pixels, and for a formula points of the outline.
    """
    if isinstance(shape, Field):
        return []
    extent = f"the domain, {span_text(*bounds_of(domain))}"
    if isinstance(shape, Mask):
        pixels = shape.pieces.pixels
        if isinstance(domain, Grid) and len(pixels) > _SAMPLE:
            pixels = np.random.default_rng(0).choice(pixels, _SAMPLE, replace=False)
        fraction = _outside(shape.points(pixels), domain).mean()
        total = len(shape.pieces.pixels)
        name = f"{shape.path.name}: " if isinstance(shape, MaskFile) else ""
        warning = (
            f"{name}the tumor is cut: {round(fraction * total):,} of its {total:,} voxels "
            f"({100 * fraction:.3g}%) lie outside {extent}; initial.scale, initial.offset and "
            "initial.placement move it"
        )
    else:
        seeds = shape.seeds(domain.dimension)
        # A domain that starts at 0 halves the shapes about the origin on purpose.
        seeds = np.where(np.equal(bounds_of(domain)[0], 0) & _halved(seeds), np.abs(seeds), seeds)
        fraction = _outside(seeds, domain).sum() / max(len(seeds), 1)
        warning = f"the tumor is cut: {fraction:.0%} of its outline lies outside {extent}"
    return [WarningText("cut-tumor", warning)] if fraction else []


def _halved(seeds: Array) -> Array:
    """For each axis, whether the points extend as far below 0 as above it."""
    return np.isclose(seeds.min(axis=0, initial=0), -seeds.max(axis=0, initial=0))


def _outside(points: Array, domain: Box | Grid) -> Array:
    """Whether each point lies outside the domain and its mirror images."""
    if isinstance(domain, Box):
        slack = 1e-9 * np.subtract(domain.upper, domain.lower)
        below = points < domain.lower - slack
        above = points > domain.upper + slack
        mirrored = below[:, [AXES.index(axis) for axis in domain.symmetry]].any(axis=1)
        return np.asarray((below | above).any(axis=1) & ~mirrored)
    outside = np.ones(len(points), dtype=bool)
    if len(points) and domain.simplicial:
        contained, _ = cells_containing(domain.points, domain.cells, points)
        outside[contained] = False
    return outside & domain.simplicial


def moved_warnings(shape: Shape) -> list[WarningText]:
    """A warning of a mask that has been moved to fit a mesh, which may be of the same scan."""
    if not isinstance(shape, MaskFile) or shape.options.placement == "world":
        return []
    scale = shape.to_domain[0, 0]
    shift = shape.to_domain[:-1, -1]
    if np.allclose(shape.to_domain, np.eye(len(shape.to_domain)), atol=1e-6):
        return []
    text = (
        f'initial.placement = "{shape.options.placement}" scales it by '
        f"{scale:.4g} and moves it by {point_text(shift.round(9) + 0.0)} to suit the mesh's box; "
        'for a mesh of the same scan give initial.placement = "world"'
    )
    return [WarningText("moved-mask", text).about(shape.path.name)]


def unit_warnings(mask: MaskFile, units: Units) -> list[WarningText]:
    """A warning of a mask that cannot keep its true size in the case's unit of length."""
    if not units.millimetres:
        return []
    if mask.options.placement == "stretch":
        text = f"it is stretched over the box, whatever its size in {units.length}"
        return [WarningText("stretched-mask", text).about(mask.path.name)]
    if not mask.options.spacing and not millimetres(mask.image.unit):
        text = (
            f"it does not state its pixels' size, which is taken as 1 {units.length}; "
            f"{mask.subject.key('spacing')} settles it"
        )
        return [WarningText(PIXEL_SIZE, text).about(mask.path.name)]
    return []


def step_warnings(time: TimeStepping) -> list[WarningText]:
    """A warning of so many fixed steps that the step and the end may be in different units."""
    if time.tolerance is not None or time.end <= _MANY_STEPS * time.step:
        return []
    text = (
        f"time.end = {time.end:g} is {time.end / time.step:,.0f} steps of {time.step:g} away; "
        "check their units, or set time.tolerance to let the steps grow"
    )
    return [WarningText("many-steps", text)]


def tissue_warnings(parameters: ModelParameters, tissues: Collection[str]) -> list[WarningText]:
    """A warning of each tissue that no parameter depends on."""
    used = {TENSOR, *(name for table in tables_in(parameters).values() for name in table.shares)}
    return [
        WarningText("unused-tissue", f"tissue.{name} has no effect: no parameter names it")
        for name in tissues
        if name not in used
    ]


def dose_map_warnings(
    treatments: Sequence[Treatment], initial: Shape, dimension: int
) -> list[WarningText]:
    """A warning of each dose map that all but misses the tumor."""
    dose_maps = {
        number: treatment.share
        for number, treatment in enumerate(treatments, start=1)
        if isinstance(treatment, Radiation) and treatment.share
    }
    if not dose_maps:
        return []
    outline = initial.seeds(dimension)
    warnings = []
    for number, dose_map in dose_maps.items():
        peak = dose_map.at(outline).max() if len(outline) else 1.0
        if peak < _MISSED:
            text = f"the initial tumor's outline gets at most {peak:.1%} of the dose"
            warnings.append(WarningText("dose-misses", text).about(f"treatment.{number}"))
    return warnings


def timing_warnings(treatments: Sequence[Treatment], end: float) -> list[WarningText]:
    """A warning of each treatment that misses the run altogether."""
    warnings = []
    for number, treatment in enumerate(treatments, start=1):
        text = f"treatment.{number}, the {treatment.kind}, has no effect: it lies wholly"
        if min(treatment.stops) > end:
            warnings.append(WarningText("treatment-after-end", f"{text} after time.end"))
        elif max(treatment.stops) < 0:
            still_acts = isinstance(treatment, Course) and treatment.rate(0.0) > 0
            if not still_acts:
                warnings.append(WarningText(TREATMENT_BEFORE_START, f"{text} before time 0"))
    return warnings

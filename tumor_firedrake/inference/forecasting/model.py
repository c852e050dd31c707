"""The model of a forecast as a case, with all of its numbers that are chosen rather than fitted.

It is HKNZ, whose growth moves the outline along its normal. The mobility is in proportion to that
speed, so that surface tension acts only on the scale of ε, however fast or slow the tumor is. The
nutrient comes from the vessels and is consumed by the tumor, which slows a large one. No schedule
changes any of these numbers.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...case import Case
from ...case.case import case_of
from ...case.syntax import Tables
from ...case.tissues import TENSOR
from ...maps import OTHER
from ...shapes import Sampled
from ...shapes.scales import radius_of, volume_of
from ...treatments import Course, Treatment, shifted
from .scales import Scales
from .schedules import Schedule
from .series import Series

CUTOFF = 0.1  # θ in p(u) = p₀ max(1 − u² − θ, 0), which keeps healthy tissue from growing by itself

# The speed of a flat, well-fed outline over the proliferation: with a = √(1 − θ) it is
# √2 (a − θ artanh a), which is half the integral of max(1 − u² − θ, 0) across the profile, over ε.
_EDGE_OF_GROWTH = math.sqrt(1 - CUTOFF)
SPEED_OVER_RATE = math.sqrt(2) * (_EDGE_OF_GROWTH - CUTOFF * math.atanh(_EDGE_OF_GROWTH))

_UNIFORM_NODES = 4000  # up to which refinement saves nothing
_COARSE_NODES = 2000  # about as many as the mesh has far from the tumor, at most
_RENEWALS = 200.0  # of the nutrient by the vessels, from the first scan to the last
_DIFFUSION_LENGTH = 5.0  # of the nutrient, in radii of the latest tumor
_COMPACTION = 2.0  # in R² ε
_RETREAT_PER_STEP = 0.5  # of a treated outline, in ε
_MOST_STEP_HAZARD = 0.2


def case_for(series: Series, scales: Scales) -> Case:
    """The untreated case, whose time 0 is the last scan. Its rates are still to be fitted.

    The series' `tables` overrule the keys that are chosen here.
    """
    tables = series.tables
    supply = _RENEWALS / series.span
    volume = volume_of(series.organ.voxels)
    size = scales.cell
    if volume / size**series.dimension > _UNIFORM_NODES:
        size = max(8 * size, 2 * (volume / _COARSE_NODES) ** (1 / series.dimension))
    chosen: Tables = {
        "parameters": {
            "epsilon": scales.epsilon,
            "cutoff": CUTOFF,
            "regularization": scales.epsilon,
            "mobility": (scales.speed or scales.cell / series.span) * scales.epsilon**2,
            "vascular_supply": supply,
            "diffusivity": supply * (_DIFFUSION_LENGTH * radius_of(series.latest_tumor())) ** 2,
        },
        # The walls of a mere box need no detail.
        "domain": {"size": size} | ({"detail": size} if series.room else {"reach": scales.margin}),
        "refinement": {"padding": 2, "ahead": True, "grading": 1},
        "time": {"step": scales.step, "end": scales.end, "scheme": "second_order"},
    }
    tissues = [name for name in tables.get("tissue", {}) if name != TENSOR]
    if tissues:
        chosen["parameters"]["proliferation"] = dict.fromkeys([*tissues, OTHER], 1.0)
    if series.dimension == 3 and "solver" not in tables:
        # A kept factorization is spoilt whenever doses start or stop, and the solver that would
        # take over from it is several times slower in 3D.
        chosen["solver"] = {"parameters": {"interleaved_setup_cost": 0}}
    merged = {name: keys | tables.get(name, {}) for name, keys in chosen.items()}
    case = case_of(tables | merged | {"model": "hknz"}, [], Path.cwd(), False)
    return replace(case, units=replace(case.units, start=case.units.date_of(series.days[-1])))


def treated(
    case: Case, series: Series, schedule: Schedule, travel: Callable[[float], float]
) -> Case:
    """The case under a schedule. `travel` tells how far the outline moves in a time from now.

    What a course kills inside a tumor of radius R is made up for from its edge, for which it gets
    the compaction 2R²ε. A hazard K moves that edge by KR/d in d dimensions, so a step may hold the
    hazard dε/2R. R is the largest of the scans, or the radius that the course's next dose meets.
    """
    epsilon = case.parameters.epsilon
    now = series.days[-1]
    has_mobility = "mobility" in series.tables.get("parameters", {})

    def prepared(course: Course) -> Treatment:
        next_dose = next((time for time in course.times if time >= now), now)
        met = radius_of(series.masks[-1]) + travel(next_dose - now)
        radius = max(met, *map(radius_of, series.masks))
        step_hazard = min(
            _RETREAT_PER_STEP * series.dimension * epsilon / radius, _MOST_STEP_HAZARD
        )
        compaction = course.compaction
        if compaction is None and not has_mobility:
            compaction = _COMPACTION * radius**2 * epsilon
        return replace(course, step_hazard=course.step_hazard or step_hazard, compaction=compaction)

    treatments = [prepared(one) if isinstance(one, Course) else one for one in schedule]
    return replace(case, treatments=shifted(treatments, -now))


def conductance(case: Case, mask: Sampled) -> float:
    """About how much nutrient reaches a tumor of this size for each unit by which it lacks any.

    The vessels of the organ Ω and diffusion to the tumor act as two resistances in series:

        1/G = 1/(B |Ω|) + 1/(D S),

    with the vascular supply B and the diffusivity D. The shape factor S is 4πR for a ball, and
    2π / log(L/R) for a disc that is fed from the diffusion length L.
    """
    assert case.organ is not None
    parameters = case.parameters.summed_up(np.mean)
    if mask.values.ndim == 2:
        shape_factor = 2 * math.pi / math.log(_DIFFUSION_LENGTH)
    else:
        shape_factor = 4 * math.pi * radius_of(mask)
    vessels = parameters.vascular_supply * volume_of(case.organ.voxels)
    return float(vessels / (1 + vessels / (parameters.diffusivity * shape_factor)))

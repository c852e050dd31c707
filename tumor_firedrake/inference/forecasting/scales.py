"""The model of a forecast, and all of its numbers that are chosen rather than fitted.

It is HKNZ, whose growth moves the outline along its normal. The mobility is in proportion to that
speed, so that surface tension acts only on the scale of ε, however fast or slow the tumor is. The
nutrient comes from the vessels and is consumed by the tumor, which slows a large one.

A tumor's radius here is that of the ball with its volume.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...case import Case
from ...case.case import case_of
from ...case.syntax import Tables
from ...maps import OTHER, ByTissue
from ...meshing.interface_width import cell_size_ratio
from ...shapes import Sampled
from ...shapes.scales import radius_of, volume_of
from ...support import checks
from ...treatments import Course, Treatment, shifted
from ..unknowns import with_values
from .series import Series

CUTOFF = 0.1  # θ in p(u) = p₀ max(1 − u² − θ, 0), which keeps healthy tissue from growing by itself

# The speed of a flat, well-fed outline over the proliferation: with a = √(1 − θ) it is
# √2 (a − θ artanh a), which is half the integral of max(1 − u² − θ, 0) across the profile, over ε.
_EDGE_OF_GROWTH = math.sqrt(1 - CUTOFF)
SPEED_OVER_RATE = math.sqrt(2) * (_EDGE_OF_GROWTH - CUTOFF * math.atanh(_EDGE_OF_GROWTH))

_TRAVEL_PER_STEP = 0.35  # of the outline, in ε
_LEAST_STEPS = 6
_THIN_FRACTION = 0.1  # of the last tumor, that may lie in parts under three cells wide
_MOST_CELLS = {2: 55, 3: 22}  # by dimension, from the tumor's middle to as far as it may come
_UNIFORM_NODES = 4000  # up to which refinement saves nothing
_RENEWALS = 1000.0  # of the nutrient by the vessels, from the first scan to the forecast
_DIFFUSION_LENGTH = 5.0  # of the nutrient, in radii of the last tumor


@dataclass(frozen=True)
class Scales:
    """The sizes from which a forecast's ε, mesh and steps follow.

    Attributes:
        speed: that of the outline, for which the others are chosen.
        cell: the size of the fine cells.
        margin: the distance from the last outline that the tumor is not expected to pass.
    """

    speed: float
    cell: float
    margin: float


def typical_speed(mask: Sampled, span: float) -> float:
    """The prior's median speed, for a tumor that is followed over a `span`: 1.1 radii in all."""
    return 1.1 * radius_of(mask) / span


def first_speed(series: Series) -> float:
    """The least-squares slope of the scans' radii, but at least an eighth of the typical speed."""
    observed = np.polyfit(series.days, [radius_of(mask) for mask in series.masks], 1)[0]
    return float(max(observed, typical_speed(series.masks[-1], series.day - series.days[0]) / 8))


def choose_scales(series: Series, speed: float) -> Scales:
    """The largest cells that keep the tumor's detail, unless those would be too many.

    If the user has set ε, the cells are those that resolve it. The margin is twice the outline's
    travel at that speed, and three cells more.
    """
    organ = series.organ
    last = series.masks[-1]
    extent = float(np.ptp(organ.frame.bounds, axis=0).max())
    travel = min(speed * (series.day - series.days[-1]), extent)
    given = series.case_tables[0].get("parameters", {})
    if "epsilon" in given:
        epsilon = checks.number("parameters.epsilon", given["epsilon"], above=0)
        ratio = cell_size_ratio(series.dimension, hknz=True).usual
        cell = organ.size_below(1.05 * ratio * epsilon)
    else:
        smallest_radius = min(map(radius_of, series.masks))
        cell = organ.size_below(max(smallest_radius / 2, organ.voxel / 2))
        cell = min(cell, max(organ.size_below(radius_of(last) / 6), organ.voxel))
        while cell > organ.voxel / 2 and _thin_fraction(last, 3 * cell) > _THIN_FRACTION:
            cell /= 2
        final_radius = min(radius_of(last) + travel, extent / 2)
        cell = max(cell, 2 * organ.size_below(final_radius / _MOST_CELLS[series.dimension]))
    return Scales(speed, cell, margin=2 * travel + 3 * cell)


def case_for(series: Series, tables: Tables, scales: Scales) -> Case:
    """The forecast as a case, whose time 0 is the last scan. Its rates are still to be fitted.

    `tables` is one of the series' `case_tables`, and its keys overrule those chosen here. With the
    speed v and the last radius R, the mobility is v ε². What a treatment kills inside must be made
    up for from the edge, so with a mean rate of killing k the mobility is at least 1.5 k R² ε.
    """
    radius = radius_of(series.masks[-1])
    given = tables.get("parameters", {})
    ratio = cell_size_ratio(series.dimension, hknz=True).usual
    epsilon = given.get("epsilon", float(f"{scales.cell / ratio:.4g}"))
    horizon = series.day - series.days[-1]
    supply = _RENEWALS / (series.day - series.days[0])
    mobility = scales.speed * epsilon**2
    uniform = volume_of(series.organ.voxels) / scales.cell**series.dimension <= _UNIFORM_NODES
    steps = max(math.ceil(horizon * scales.speed / (_TRAVEL_PER_STEP * epsilon)), _LEAST_STEPS)
    chosen: Tables = {
        "parameters": {
            "epsilon": epsilon,
            "cutoff": CUTOFF,
            "regularization": epsilon,
            "mobility": mobility,
            "vascular_supply": supply,
            "diffusivity": supply * (_DIFFUSION_LENGTH * radius) ** 2,
        },
        "domain": {"size": scales.cell * (1 if uniform else 8), "reach": scales.margin},
        "refinement": {"padding": 2, "ahead": True, "grading": 1},
        "time": {"step": horizon / steps, "end": horizon, "scheme": "second_order"},
    }
    merged = {name: keys | tables.get(name, {}) for name, keys in chosen.items()}
    case = case_of(tables | merged | {"model": "hknz"}, [], Path.cwd(), False)
    if "mobility" not in given:
        rate = _mean_kill_rate(case.treatments, series.days[0], series.day)
        mobility = max(mobility, 1.5 * rate * radius**2 * epsilon)
        old = case.parameters.mobility
        new = old.with_values({OTHER: mobility}) if isinstance(old, ByTissue) else mobility
        case = with_values(case, {"mobility": new})
    return replace(
        case,
        treatments=shifted(case.treatments, -series.days[-1]),
        units=replace(case.units, start=case.units.date_of(series.days[-1])),
    )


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


def _mean_kill_rate(treatments: Sequence[Treatment], first: float, last: float) -> float:
    """The rate at which all courses together kill, averaged between two days."""
    courses = [one for one in treatments if isinstance(one, Course)]
    days = np.linspace(first, last, 1000)
    return float(np.mean([sum(course.rate(day) for course in courses) for day in days]))


def _thin_fraction(mask: Sampled, width: float) -> float:
    """The fraction of a mask that a morphological opening by a cube of that width removes."""
    from scipy.ndimage import find_objects, maximum_filter, minimum_filter

    box = find_objects(mask.values.view(np.uint8))[0]
    values = np.pad(mask.values[box], 1)
    spacing = np.linalg.norm(mask.affine[:-1, :-1], axis=0)
    window = np.maximum(np.rint(width / spacing), 1).astype(int)
    opened = maximum_filter(minimum_filter(values, window), window, origin=(window % 2) - 1)
    return float(1 - opened.sum() / values.sum())

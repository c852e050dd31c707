"""The model of a forecast, and all of its numbers that are chosen rather than fitted.

It is HKNZ, whose growth moves the outline along its normal. The mobility is in proportion to that
speed, so that surface tension acts only on the scale of ε, however fast or slow the tumor is. The
nutrient comes from the vessels and is consumed by the tumor, which slows a large one.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...case import Case
from ...case.case import case_of
from ...case.syntax import Tables
from ...meshing.interface_width import cell_size_ratio
from ...shapes import Sampled
from ...shapes.scales import radius_of, volume_of
from ...support import checks
from ...treatments import Course, Treatment, shifted
from .series import Series

CUTOFF = 0.1  # θ, which keeps healthy tissue from growing by itself
SPEED_OVER_RATE = math.sqrt(2) * (
    math.sqrt(1 - CUTOFF) - CUTOFF * math.atanh(math.sqrt(1 - CUTOFF))
)

_STRIDE = 0.35  # of ε, in a step
_THIN = 0.1  # of the last tumor, that may lie in parts under three cells wide
_ACROSS = {2: 55, 3: 22}  # cells at most, from the tumor's middle to as far as it may come
_UNIFORM = 4000  # nodes, up to which refinement saves nothing
_SUPPLY = 1000.0  # times that the vessels renew the nutrient in the span of the study
_NUTRIENT_REACH = 5.0  # radii of the last tumor


@dataclass(frozen=True)
class Scales:
    """The speed that the scales are made for, the fine cells' size, and how far it may spread."""

    speed: float
    cell: float
    reach: float


def typical_speed(mask: Sampled, span: float) -> float:
    """What is expected, before any data, of a tumor that is followed over that time."""
    return 1.1 * radius_of(mask) / span


def first_speed(series: Series) -> float:
    """That of the radius over all scans, but no less than a part of what is typical."""
    slope = np.polyfit(series.days, [radius_of(mask) for mask in series.masks], 1)[0]
    return float(max(slope, typical_speed(series.masks[-1], series.day - series.days[0]) / 8))


def choose(series: Series, speed: float) -> Scales:
    """The largest cells that keep the tumor's detail, unless those would be too many."""
    organ, last = series.organ, series.masks[-1]
    extent = float(np.ptp(organ.frame.bounds, axis=0).max())
    travel = min(speed * (series.day - series.days[-1]), extent)
    if "epsilon" in (given := series.plans[0].get("parameters", {})):
        epsilon = checks.number("parameters.epsilon", given["epsilon"], above=0)
        ratio = cell_size_ratio(series.dimension, hknz=True).usual
        cell = organ.size_below(1.05 * ratio * epsilon)
    else:
        smallest = min(map(radius_of, series.masks))
        cell = organ.size_below(max(smallest / 2, organ.voxel / 2))
        cell = min(cell, max(organ.size_below(radius_of(last) / 6), organ.voxel))
        while cell > organ.voxel / 2 and _thin_share(last, 3 * cell) > _THIN:
            cell /= 2
        spread = min(radius_of(last) + travel, extent / 2)
        cell = max(cell, 2 * organ.size_below(spread / _ACROSS[series.dimension]))
    return Scales(speed, cell, 2 * travel + 3 * cell)


def case_for(series: Series, plan: Tables, scales: Scales) -> Case:
    """The forecast as a case, whose time 0 is the last scan. Its rates are still to be fitted."""
    last, dimension, given = series.masks[-1], series.dimension, plan.get("parameters", {})
    ratio = cell_size_ratio(dimension, hknz=True).usual
    epsilon = given.get("epsilon", float(f"{scales.cell / ratio:.4g}"))
    horizon, supply = series.day - series.days[-1], _SUPPLY / (series.day - series.days[0])
    parameters = {
        "epsilon": epsilon,
        "cutoff": CUTOFF,
        "regularization": epsilon,
        "mobility": scales.speed * epsilon**2,
        "vascular_supply": supply,
        "diffusivity": supply * (_NUTRIENT_REACH * radius_of(last)) ** 2,
    }
    uniform = volume_of(series.organ.voxels) / scales.cell**dimension <= _UNIFORM
    steps = max(math.ceil(horizon * scales.speed / (_STRIDE * epsilon)), 6)
    chosen: Tables = {
        "parameters": parameters,
        "domain": {"size": scales.cell * (1 if uniform else 8), "reach": scales.reach},
        "refinement": {"padding": 2, "ahead": True, "grading": 1},
        "time": {"step": horizon / steps, "end": horizon, "scheme": "second_order"},
    }
    tables = {name: keys | plan.get(name, {}) for name, keys in chosen.items()}
    case = case_of(plan | tables | {"model": "hknz"}, [], Path.cwd(), False)
    treatments = shifted(case.treatments, -series.days[-1])
    if "mobility" not in given:  # What is killed inside must be made up for from the edge.
        rate = _mean_rate(case.treatments, series.days[0], series.day)
        mobility = max(parameters["mobility"], 1.5 * rate * radius_of(last) ** 2 * epsilon)
        value = case.parameters.mobility
        value = mobility if isinstance(value, float) else value.with_values({"other": mobility})  # type: ignore[attr-defined]
        case = replace(case, parameters=replace(case.parameters, mobility=value))
    units = replace(case.units, start=case.units.date_of(series.days[-1]))
    return replace(case, treatments=treatments, units=units)


def conductance(case: Case, mask: Sampled) -> float:
    """About how much nutrient reaches a tumor of this size for each unit by which it lacks any."""
    assert case.organ is not None
    p, radius = case.parameters.summed_up(np.mean), radius_of(mask)
    across = (
        2 * math.pi / math.log(_NUTRIENT_REACH) if mask.values.ndim == 2 else 4 * math.pi * radius
    )
    vessels = p.vascular_supply * volume_of(case.organ.voxels)
    return float(vessels / (1 + vessels / (p.diffusivity * across)))


def _mean_rate(treatments: tuple[Treatment, ...], first: float, last: float) -> float:
    courses = [one for one in treatments if isinstance(one, Course)]
    return float(np.mean([sum(c.rate(t) for c in courses) for t in np.linspace(first, last, 1000)]))


def _thin_share(mask: Sampled, width: float) -> float:
    """The part of a mask that no cube of that width fits into."""
    from scipy.ndimage import find_objects, maximum_filter, minimum_filter

    values = np.pad(mask.values[find_objects(mask.values.view(np.uint8))[0]], 1)
    window = np.maximum(np.rint(width / np.linalg.norm(mask.affine[:-1, :-1], axis=0)), 1).astype(
        int
    )
    opened = maximum_filter(minimum_filter(values, window), window, origin=(window % 2) - 1)
    return float(1 - opened.sum() / values.sum())

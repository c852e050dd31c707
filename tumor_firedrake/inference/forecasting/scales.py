"""The cells, steps and margins of a forecast's runs.

Those of the fit follow from the scans alone. The forecast keeps its cells, unless the tumor goes so
far that they would be too many. A tumor's radius here is that of the ball with its volume.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...imaging import MaskFile
from ...meshing.interface_width import cell_size_ratio
from ...shapes.scales import ball_radius, radius_of, volume_of
from ...support import checks
from .scans import lesion_radii
from .series import Series

LEAST_RADIUS = 1.5  # of a lesion, in cells: a smaller one may dissolve
TRAVEL_PER_STEP = 0.35  # of the outline, in ε

_CELLS_IN_RADIUS = {2: 10, 3: 6}  # of the latest tumor, by dimension
_CELLS_IN_LESION = 2  # along its radius
_THIN_FRACTION = 0.1  # of the latest tumor, that may lie in parts under three cells wide
_MOST_FIT_NODES = {2: 12_000, 3: 60_000}  # in and about the tumor, by dimension
_MOST_FORECAST_NODES = {2: 30_000, 3: 90_000}
_MOST_WORK = {2: 1e6, 3: 3e6}  # nodes times steps, of one run of the forecast
_LEAST_STEPS = 6  # of the forecast
_LEAST_FIT_STEPS = 3  # in an interval of the mean length
_SPARE_CELLS = 3  # of a margin, beyond the outline's travel


@dataclass(frozen=True)
class Scales:
    """The sizes from which the case of a fit or of a forecast follows.

    Attributes:
        speed: that of the outline, for which the others are chosen.
        cell: the size of the fine cells.
        epsilon: the width of the interface that they resolve.
        step: the longest time step.
        end: the length of the run.
        margin: the distance from the last outline that the tumor is not expected to pass.
    """

    speed: float
    cell: float
    epsilon: float
    step: float
    end: float
    margin: float


def fit_scales(series: Series, speed: float) -> Scales:
    """The scales of runs between the scans, at about this speed."""
    cell = _fit_cell(series)
    intervals = np.diff(series.days)
    travel = speed * intervals.max()
    least_steps = _LEAST_FIT_STEPS * len(intervals)
    return _scales(series, speed, cell, series.span, least_steps, 1.5 * travel)


def forecast_scales(series: Series, speed: float, cell: float, travel: float) -> Scales:
    """The scales of runs from the last scan, whose outline moves by up to `travel`.

    The fit's `cell` is doubled while a run is too large and the largest lesion can bear it.
    """
    largest = lesion_radii(series.latest_tumor()).max()
    while True:
        scales = _scales(series, speed, cell, series.horizon, _LEAST_STEPS, travel)
        nodes = band_nodes(series, cell, travel)
        work = nodes * scales.end / scales.step
        dimension = series.dimension
        is_cheap = nodes <= _MOST_FORECAST_NODES[dimension] and work <= _MOST_WORK[dimension]
        is_given = "epsilon" in series.tables.get("parameters", {})
        if is_cheap or is_given or 2 * cell > largest / _CELLS_IN_LESION:
            return scales
        cell *= 2


def margin_for(travel: float, cell: float) -> float:
    """The width of the fine band for an outline that moves so far."""
    return travel + _SPARE_CELLS * cell


def band_nodes(series: Series, cell: float, travel: float, mask: MaskFile | None = None) -> float:
    """About how many fine cells fill a tumor, by default the latest, and its margin.

    The volume is that of the lesions as balls, but at most that of their box or of the organ.
    """
    mask = mask or series.latest_tumor()
    dimension = series.dimension
    margin = margin_for(travel, cell)
    balls = (((lesion_radii(mask) + margin) / ball_radius(1.0, dimension)) ** dimension).sum()
    box = (np.ptp(mask.pieces.pixels, axis=0) * mask.pixel_sizes + 2 * margin).prod()
    organ = math.inf if series.room else volume_of(series.organ.voxels)
    return float(min(balls, box, organ) / cell**dimension)


def _scales(
    series: Series, speed: float, cell: float, end: float, least_steps: int, travel: float
) -> Scales:
    ratio = cell_size_ratio(series.dimension, hknz=True).usual
    epsilon = series.tables.get("parameters", {}).get("epsilon", float(f"{cell / ratio:.4g}"))
    steps = max(math.ceil(end * speed / (TRAVEL_PER_STEP * epsilon)), least_steps)
    return Scales(speed, cell, epsilon, end / steps, end, margin_for(travel, cell))


def _fit_cell(series: Series) -> float:
    """The largest cells that keep each scan's tumor, and the latest one's detail and lesions.

    They are no smaller than half a pixel, nor so small that they would be too many. A lesion that
    even those would lose asks for nothing. If the user has set ε, they are those that resolve it.
    """
    size_below = series.organ.size_below
    given = series.tables.get("parameters", {})
    if "epsilon" in given:
        epsilon = checks.number("parameters.epsilon", given["epsilon"], above=0)
        return size_below(1.05 * cell_size_ratio(series.dimension, hknz=True).usual * epsilon)

    tumors = [mask for mask in series.masks if not mask.is_empty]
    last = tumors[-1]
    largest = max(tumors, key=radius_of)
    finest = size_below(0.75 * series.pixel)
    while band_nodes(series, finest, 0.0, largest) > _MOST_FIT_NODES[series.dimension]:
        finest *= 2
    lesions = lesion_radii(last)
    radii = [*map(radius_of, tumors), *lesions[lesions >= LEAST_RADIUS * finest]]
    for_outline = max(radius_of(last) / _CELLS_IN_RADIUS[series.dimension], 1.5 * series.pixel)
    cell = size_below(min(for_outline, min(radii) / _CELLS_IN_LESION))
    while cell > finest and _thin_fraction(last, 3 * cell) > _THIN_FRACTION:
        cell /= 2
    return max(cell, finest)


def _thin_fraction(mask: MaskFile, width: float) -> float:
    """The fraction of a mask that a morphological opening by a cube of that width removes."""
    from scipy.ndimage import find_objects, maximum_filter, minimum_filter

    box = find_objects(mask.values.view(np.uint8))[0]
    values = np.pad(mask.values[box], 1)
    window = np.maximum(np.rint(width / mask.pixel_sizes), 1).astype(int)
    opened = maximum_filter(minimum_filter(values, window), window, origin=(window % 2) - 1)
    return float(1 - opened.sum() / values.sum())

"""All that is doubtful in the input of a forecast, which is said before its first run."""

from collections.abc import Iterator

import numpy as np

from ...case import Case
from ...case.warnings import dose_map_warnings
from ...imaging import MaskFile
from ...shapes.base import point_text
from ...shapes.scales import ball_radius, radius_of, volume_of
from ...support.data import Array
from ...support.warning import WarningText
from ...treatments import Course, Resection, Treatment
from ..consistency import segment_warnings, shift_warnings
from .growth import BallGrowth
from .scales import LEAST_RADIUS, Scales, margin_for
from .scans import lesion_radii
from .schedules import acts_between, is_resected
from .series import Series

NO_SELF_TEST = "no-self-test"

_FARTHEST_HORIZON = 3  # times the span of the scans
_SHRUNK = 0.95  # of the first scan's volume
_CUT = 0.7  # the radius of a tumor's face on the image's edge, over the tumor's, that shows a cut
_NAMED_LESIONS = 5


def input_warnings(
    series: Series, case: Case, growth: BallGrowth, fit: Scales, forecast: Scales
) -> list[WarningText]:
    """The warnings of the question, the files, the scans and the schedules.

    `case` is the fit's. The `growth` and the scales are those of the first guess.
    """
    of_frame = [] if case.organ is None else case.organ.warnings
    of_initial = [] if case.mask is None else case.mask.warnings
    warnings = [
        *_of_question(series),
        *series.warnings,
        *(one for one in case.warnings() if one not in (*of_frame, *of_initial)),
        *_of_scans(series),
        *_of_schedules(series, growth, fit.cell),
        *cell_warnings(series, fit, forecast),
    ]
    return list(dict.fromkeys(warnings))


def cell_warnings(series: Series, fit: Scales, forecast: Scales) -> Iterator[WarningText]:
    """Warnings of a forecast that has larger cells than its fit, or too large ones for a lesion."""
    last = series.masks[-1]
    if last.is_empty:
        return
    cells = f"cells of {forecast.cell:.3g} {series.units.length}"
    if forecast.cell > fit.cell:
        yield WarningText(
            "coarser-forecast",
            f"The tumor may go so far that the forecast takes {cells}, where the fit has "
            f"{fit.cell:.3g}. Set parameters.epsilon={fit.epsilon:g} to keep those.",
        )
    small = lesion_radii(last) < LEAST_RADIUS * forecast.cell
    if small.any():
        yield WarningText(
            "small-lesions",
            f"Too small for {cells}, and so liable to be lost: {lesions_text(series, small)}. "
            "A smaller parameters.epsilon keeps more, and takes longer.",
        )


def lesions_text(series: Series, chosen: Array) -> str:
    """Some of the last scan's lesions: their number, and the size and place of the largest few."""
    last = series.masks[-1]
    pieces = last.pieces
    pixel = abs(np.linalg.det(last.affine))
    unit = series.units.volume(series.dimension)
    numbers = sorted(np.flatnonzero(chosen), key=lambda number: -pieces.sizes[number])
    named = [
        f"{pixel * pieces.sizes[n]:.3g} {unit} at "
        + point_text(last.points(pieces.pixels[pieces.numbers == n].mean(axis=0)))
        for n in numbers[:_NAMED_LESIONS]
    ]
    if len(numbers) > len(named):
        share = pieces.sizes[chosen].sum() / pieces.sizes.sum()
        named.append(f"and others, in all {100 * share:.2g}% of the tumor")
    count = "1 lesion" if len(numbers) == 1 else f"{len(numbers):,} lesions"
    return f"{count} of {last.path.name} ({'; '.join(named)})"


def _of_question(series: Series) -> Iterator[WarningText]:
    """Signs that these scans can say little of the day that is asked for."""
    if len(series.days) == 2:
        yield WarningText(NO_SELF_TEST, "With two scans the forecast cannot test itself.")
    if series.horizon > _FARTHEST_HORIZON * series.span:
        yield WarningText(
            "long-horizon",
            f"The forecast looks {series.horizon / series.span:,.1f} times as far ahead as the "
            "scans reach back, so it rests much on the priors.",
        )
    has_shrunk = volume_of(series.masks[-1]) < _SHRUNK * volume_of(series.masks[0])
    is_treated = any(acts_between(one, series.days[0], series.days[-1]) for one in series.past)
    if has_shrunk and not is_treated:
        text = "The tumor has shrunk, which the model does only under a treatment."
        yield WarningText("untreated-shrinkage", text)


def _of_scans(series: Series) -> Iterator[WarningText]:
    """Scans that are empty, cut off, shifted, or of other segments than the rest."""
    masks = series.masks
    days = series.days
    for number, mask in enumerate(masks):
        if mask.is_empty:
            yield WarningText("empty-scan", _empty_scan_text(series, number)).about(mask.path.name)
        elif series.room and _is_cut_off(mask):
            text = "the image's edge seems to cut the tumor, and none is taken to lie beyond it"
            yield WarningText("cut-tumor", text).about(mask.path.name)
    if not series.is_aligned:
        remedy = "; for a culture that floats, --align moves each scan to the last one's centroid"
        for k in range(len(masks) - 1):
            if not is_resected(series.past, days[k], days[k + 1]):
                yield from shift_warnings(masks[k], masks[k + 1], remedy)
    yield from segment_warnings(masks)


def _empty_scan_text(series: Series, number: int) -> str:
    text = f"the scan is empty, and counts as no tumor on {series.text_of(series.days[number])}"
    if number == len(series.masks) - 1:
        return (
            f"{text}. The model grows only what a scan shows, so the forecast is empty too; it "
            "says nothing of the risk of a recurrence"
        )
    if series.masks[number + 1].is_empty:
        return text
    return f"{text}. The model starts no new lesion, so the next scan only bounds the speed below"


def _is_cut_off(mask: MaskFile) -> bool:
    """Whether the tumor lies flat against an edge. In a box cropped to it, it only touches them."""
    sizes = mask.pixel_sizes
    for axis in range(mask.values.ndim):
        pixels = max(np.take(mask.values, side, axis).sum() for side in (0, -1))
        face = pixels * sizes.prod() / sizes[axis]
        radius = face / 2 if mask.values.ndim == 2 else ball_radius(face, 2)
        if radius > _CUT * radius_of(mask) + sizes.max():
            return True
    return False


def _of_schedules(series: Series, growth: BallGrowth, cell: float) -> Iterator[WarningText]:
    """Treatments that cannot act, and a second schedule with another past."""
    for index, schedule in enumerate(series.given):
        warnings = dose_map_warnings(schedule, series.latest_tumor(), series.dimension)
        for number, treatment in enumerate(schedule, start=1):
            obstacle = _obstacle(series, treatment, growth, cell)
            if obstacle:
                text = f"treatment.{number}, the {treatment.kind}, has no effect: {obstacle}"
                warnings.append(WarningText("idle-treatment", text))
        for warning in warnings:
            yield warning.about("the second schedule") if index else warning
    if series.pasts_differ:
        text = "The two schedules differ before the last scan; both arms take the first one's past."
        yield WarningText("pasts-differ", text)


def _obstacle(series: Series, treatment: Treatment, growth: BallGrowth, cell: float) -> str | None:
    """Why a treatment can act neither between the scans nor in the forecast; None if it can."""
    first = series.days[0]
    is_last_act = isinstance(treatment, Resection) and treatment.time == series.day
    if not (is_last_act or acts_between(treatment, first, series.day)):
        if min(treatment.stops) >= series.day:
            return f"it does not begin before the forecast's day, {series.text_of(series.day)}"
        if max(treatment.stops) <= first:
            return f"it lies wholly before the first scan, of {series.text_of(first)}"
        return "its doses and responses kill next to nothing from the first scan to the forecast"
    if min(treatment.stops) >= series.days[-1] and series.masks[-1].is_empty:
        return "the last scan shows no tumor"
    if isinstance(treatment, Course):
        return None
    scan = int(np.searchsorted(series.days, treatment.time, side="right")) - 1
    mask = series.masks[scan]
    region = treatment.region
    assert isinstance(region, MaskFile)
    reach = margin_for(2 * growth.speed * (treatment.time - series.days[scan]), cell)
    if mask.distance(region.points(region.pieces.pixels), reach).max() <= -reach:
        return f"its region lies away from the tumor of {mask.path.name}"
    return None

"""What a forecast sets out to do, and what it tells its user before the first run."""

from collections.abc import Iterator
from dataclasses import dataclass

from ...case import Case
from ...case.treatments import describe_treatments
from ...files.reading import check_size
from ...support.errors import InputError
from ...support.warning import WarningText
from .duration import duration_text, expected_seconds
from .growth import BallGrowth
from .model import case_for
from .prior import Prior
from .scales import Scales, fit_scales, forecast_scales
from .scans import box_about
from .screening import input_warnings
from .series import Series

_FAST_MEMBER = 2.0  # about how much faster than the fitted speed the ensemble's fastest runs are


@dataclass(frozen=True, eq=False)
class Plan:
    """The first guess of a forecast. Making one needs no Firedrake, and may raise InputError.

    Attributes:
        prior: that of someone who has all the scans.
        scales, case: those of the fit.
        forecast_scales: those that the forecast would have if the guess were right.
        warnings: all that is doubtful in the input.
    """

    series: Series
    prior: Prior
    scales: Scales
    case: Case
    forecast_scales: Scales
    warnings: list[WarningText]

    @classmethod
    def of(cls, series: Series) -> "Plan":
        """The plan for a series."""
        prior = Prior(series, len(series.days))
        growth = BallGrowth.of(series, prior.by_name(prior.first_guess()))
        scales = fit_scales(series, growth.speed)
        ahead = scales_ahead(series, growth, scales.cell)
        if series.room:
            _check_room(series, ahead.margin)
        case = case_for(series, scales)
        warnings = input_warnings(series, case, growth, scales, ahead)
        return cls(series, prior, scales, case, ahead, warnings)

    def describe(self) -> Iterator[str]:
        """One line for each file that was read, and one for each treatment as it was read."""
        series = self.series
        yield series.organ.description
        assert self.case.mask is not None
        yield from (line for line in self.case.describe()[1:] if line != self.case.mask.description)
        yield from (mask.description for mask in series.masks)
        if series.is_aligned:
            yield f"each scan is moved to the centroid of {series.latest_tumor().path.name}"
        for index, schedule in enumerate(series.given):
            for line in describe_treatments(schedule, series.units):
                yield f"the second schedule: {line}" if index else line

    def estimate(self, ranks: int) -> str:
        """A sentence on how long the runs will take."""
        unknowns = len(self.prior.names)
        seconds = expected_seconds(self.series, self.scales, self.forecast_scales, unknowns, ranks)
        return (
            f"Estimated time: about {duration_text(seconds)} on {ranks} rank{'s' * (ranks > 1)}, "
            "within a factor of three. A first use also compiles for a minute."
        )


def scales_ahead(series: Series, growth: BallGrowth, cell: float) -> Scales:
    """The scales of the forecast of a tumor that grows so, and was fitted with such cells."""
    return forecast_scales(series, growth.speed, cell, growth.travel(_FAST_MEMBER * series.horizon))


def _check_room(series: Series, margin: float) -> None:
    """Refuse a tumor that, with no organ to hold it, would outgrow the largest image allowed."""
    first, last = box_about(series.masks, margin, series.masks[-1])
    try:
        check_size((last - first + 1.0).prod(), series.limits.voxels, "voxels")
    except InputError as error:
        raise InputError(
            f"by {series.text_of(series.day)} the tumor may need more room than fits: {error}; or "
            "give an organ, or a day less far ahead"
        ) from None

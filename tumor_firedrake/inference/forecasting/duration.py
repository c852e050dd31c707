"""About how long a forecast will take, from its numbers of nodes and steps."""

from ...shapes.scales import radius_of
from .scales import Scales, band_nodes
from .schedules import hazard_between
from .series import Series

# These were measured on the machine of docs/performance.md.
_START = 8.0  # seconds for the imports, the forms and the report
_STEP = 0.01  # seconds for a step, whatever its size
_NODE = {2: 6e-6, 3: 2.5e-5}  # seconds for a node in a step, by dimension
_SPEEDUP = 0.7  # the power of the number of ranks

_FIT_ITERATIONS = 3
_FORECAST_RUNS = 24  # of the ensemble and beside it, in runs at the fitted speed


def expected_seconds(
    series: Series, fit: Scales, forecast: Scales, unknowns: int, ranks: int
) -> float:
    """The time for a fit of so many unknowns, its self-test, and a forecast of each schedule."""

    def seconds(scales: Scales, hazard: float, travel: float) -> float:
        retreat = hazard * radius_of(series.latest_tumor()) / series.dimension
        steps = scales.end / scales.step + 2 * retreat / scales.epsilon
        nodes = band_nodes(series, scales.cell, travel)
        return steps * (_STEP + _NODE[series.dimension] * nodes / ranks**_SPEEDUP)

    days = series.days
    runs = (1 + _FIT_ITERATIONS * (unknowns + 1)) * (1 + (days[-2] - days[0]) / series.span)
    total = _START + runs * seconds(fit, hazard_between(series.past, days[0], days[-1]), fit.margin)
    for schedule in [] if series.masks[-1].is_empty else series.schedules:
        hazard = hazard_between(schedule, days[-1], series.day)
        total += _FORECAST_RUNS * seconds(forecast, hazard, forecast.margin / 2)
    return total


def duration_text(seconds: float) -> str:
    """A time to one digit or two, in the unit that suits it."""
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"{float(f'{seconds / length:.2g}'):,.0f} {unit}"
    return f"{max(round(seconds, -1), 10):.0f} seconds"

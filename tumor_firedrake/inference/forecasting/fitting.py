"""The fit and its self-test. They know the scans and the past treatment, and nothing else."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from ...shapes.scales import radius_of
from ...support.data import Array, Snapshot
from ...treatments import shifted
from ..band import fixed_band
from ..progress import FitProgress, log
from .growth import BallGrowth
from .intervals import IntervalRuns
from .model import case_for, treated
from .plan import Plan
from .posterior import GaussNewton, Posterior
from .prior import Prior
from .rates import Rates
from .scales import Scales, fit_scales, margin_for
from .schedules import acts_between

# The runs are recorded again if the fit ends beyond these factors of the rates that they are for.
_FASTER = 1.6
_STRONGER = 2.5
_MOST_FITS = 3


@dataclass(frozen=True, eq=False)
class ScanFit:
    """What the scans have told.

    Attributes:
        scales: those of the last recorded runs.
        start: the case's numbers that were fitted, with their values in those runs.
        ends: the model's tumor at the end of each interval between two scans.
        held_out: its tumor on the last scan's day, given the earlier scans. None with two scans.
        is_resolved: whether the steps and mesh of those runs are fine enough for the fitted rates.
    """

    prior: Prior
    posterior: Posterior
    scales: Scales
    start: dict[str, float]
    ends: list[Snapshot]
    held_out: Snapshot | None
    is_resolved: bool


class Fitter:
    """Fits the rates of a plan's series. All is collective, and may raise StepFailure."""

    def __init__(self, plan: Plan, progress: FitProgress, comm: MPI.Comm) -> None:
        self._series = plan.series
        self._prior = plan.prior
        self._scales = plan.scales
        self._case = plan.case
        self._progress = progress
        self._comm = comm

    def run(self) -> ScanFit:
        """Fit, and do so again with shorter steps if the rates are far above the first guess."""
        series = self._series
        prior = self._prior
        guess = prior.first_guess()
        for attempt in range(1, _MOST_FITS + 1):
            rates = self._rates(len(series.days))
            start = rates.case_values(prior.by_name(guess))
            if attempt == 1:
                self._progress.save_best(start, None)
            runs = self._record(rates, start)
            posterior = self._fit(runs, rates, prior, guess, len(series.days))
            is_resolved = self._suits(prior.by_name(guess), posterior.rates)
            if is_resolved or attempt == _MOST_FITS:
                break
            guess = posterior.mean
            self._scales = fit_scales(series, self._greatest_speed(posterior.rates))
            self._case = case_for(series, self._scales)
        ends = [runs.snapshot(u) for u in posterior.ends]
        held_out = runs.snapshot(self._hold_out(runs)) if len(series.days) > 2 else None
        return ScanFit(prior, posterior, self._scales, start, ends, held_out, is_resolved)

    def _rates(self, count: int) -> Rates:
        """The rates of the case under the past treatment, given the first `count` scans."""
        series = self._series
        past = tuple(
            one for one in series.past if acts_between(one, series.days[0], series.days[-1])
        )
        return Rates(treated(self._case, series, past, lambda time: 0.0), series, count)

    def _record(self, rates: Rates, start: Mapping[str, float]) -> IntervalRuns:
        """Record the runs, on a mesh that is fine between the scans and as far as each may grow."""
        series = self._series
        scales = self._scales
        margins = [margin_for(scales.speed * time, scales.cell) for time in np.diff(series.days)]
        case = replace(rates.case, treatments=shifted(rates.case.treatments, series.span))
        last_margin = margin_for(0.0, scales.cell)
        grid = fixed_band(case, series.masks, margins=[*margins, last_margin]).grid
        times = [day - series.days[0] for day in series.days]
        check = self._progress.check_signals
        check()
        runs = IntervalRuns(case, grid, series.masks, times, start, check, self._comm)
        log(
            self._comm,
            f"scales: a speed of {scales.speed:.3g} {series.units.length}/day, epsilon = "
            f"{runs.epsilon:.3g}, cells of {scales.cell:.3g}, {len(runs.points):,} nodes, "
            f"{runs.steps} steps from the first scan to the last",
        )
        return runs

    def _suits(self, recorded: Mapping[str, float], fitted: Mapping[str, float]) -> bool:
        """Whether the recorded steps and mesh are fine enough for the fitted rates."""
        responses = [name for name in fitted if name.startswith("response")]
        if any(fitted[name] > _STRONGER * recorded[name] for name in responses):
            return False
        scales = self._scales
        speed = self._greatest_speed(fitted)
        is_slight = speed * np.diff(self._series.days).max() <= scales.cell
        return bool(is_slight or speed <= _FASTER * scales.speed)

    def _greatest_speed(self, rates: Mapping[str, float]) -> float:
        """That of the smallest tumor among the scans, which is slowed least."""
        radii = [radius_of(mask) for mask in self._series.masks if not mask.is_empty]
        return BallGrowth.of(self._series, rates).speed_at(min(radii))

    def _fit(
        self, runs: IntervalRuns, rates: Rates, prior: Prior, guess: Array, count: int
    ) -> Posterior:
        """The posterior given the first `count` scans. Given all, its iterates go to disk."""

        def report(iterate: Mapping[str, float], cost: float) -> None:
            if count == len(self._series.days):
                self._progress.save_best(rates.case_values(iterate), cost)
            values = ", ".join(f"{name} {value:.3g}" for name, value in iterate.items())
            log(self._comm, f"fit: cost {cost:.4g}" + (f" at {values}" if values else ""))
            self._progress.check_signals()

        return GaussNewton(runs, self._series, rates, prior, guess, count, report).solve()

    def _hold_out(self, runs: IntervalRuns) -> Array:
        """u on the day of the last scan, as the earlier scans alone would have forecast it."""
        series = self._series
        count = len(series.days) - 1
        if series.masks[count - 1].is_empty:
            return runs.profile(count - 1)
        log(self._comm, "self-test: fitting all scans but the last")
        prior = Prior(series, count)
        rates = self._rates(count)
        posterior = self._fit(runs, rates, prior, prior.first_guess(), count)
        return runs.end(count - 1, rates.case_values(posterior.rates))

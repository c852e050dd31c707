"""The runs of a forecast: the fit, the self-test, the forecast itself and its ensemble."""

import math
from collections.abc import Sequence

import numpy as np
import pyadjoint
from mpi4py import MPI

from ...case import Case
from ...case.warnings import TREATMENT_BEFORE_START
from ...runner.runs import arguments_of
from ...support.data import Array
from ...support.errors import SolveError, StepFailure
from ...support.warning import WarningText
from ..progress import FitProgress, log
from ..trajectory import SilentSimulation
from .ensemble import run_ensemble
from .findings import Findings, Prediction
from .intervals import IntervalRuns
from .posterior import GaussNewton, Posterior
from .rates import SLOWING, SPEED, Rates
from .region import RegionOfInterest
from .scales import SPEED_OVER_RATE, Scales, case_for, choose_scales
from .series import Series

# The scales are chosen again if the fitted speed is beyond these factors of the one they are for.
_FASTER = 1.5
_SLOWER = 2.5
_MOST_FITS = 3


class Forecaster:
    """Takes a series of scans through all the runs that its forecast needs. All is collective.

    Args:
        scales: the first choice, which the fit may revise.
        cases: one for each schedule, made with those scales. The first schedule is the one that
            the scans were taken under, and so is the one that is fitted.
    """

    def __init__(
        self,
        series: Series,
        scales: Scales,
        cases: Sequence[Case],
        progress: FitProgress,
        comm: MPI.Comm,
    ) -> None:
        self._series = series
        self._scales = scales
        self._cases = list(cases)
        self._progress = progress
        self._comm = comm

    @pyadjoint.no_annotations
    def run(self) -> Findings:
        """Fit, test and forecast. Raises SolveError if a run that is needed fails."""
        earlier_scans = [mask.description for mask in self._series.masks[:-1]]
        for line in self._cases[0].describe() + earlier_scans:
            log(self._comm, line)
        try:
            return self._findings()
        except StepFailure as failure:
            raise SolveError(
                f"The forecast failed: {failure}. Try --set time.step=… shorter."
            ) from failure

    def _findings(self) -> Findings:
        series = self._series
        count = len(series.days)
        rates, runs, posterior = self._fit_with_suitable_scales()
        margin = self._scales.margin
        region = RegionOfInterest(series, 1.5 * margin)
        tested = self._self_test(runs, region) if count > 2 else {}
        fitted = [region.tumor(runs.snapshot(u)) for u in posterior.ends]
        predictions = [self._predict(rates, runs, region, posterior)]
        for case in self._cases[1:]:
            other = self._rates(case, count)
            start = other.case_values(posterior.mean, posterior.names)
            runs = IntervalRuns(other.case, series, start, margin, self._comm, first=count - 1)
            predictions.append(self._predict(other, runs, region, posterior))
        return Findings(
            series=series,
            region=region,
            scales=self._scales,
            rates=rates,
            posterior=posterior,
            start=self._first_values(rates),
            fitted=fitted,
            tested=tested,
            baselines=region.baselines(series.days, series.day),
            predictions=predictions,
        )

    def _fit_with_suitable_scales(self) -> tuple[Rates, IntervalRuns, Posterior]:
        """Fit, and do so again with other scales if the speed is far from what they are for."""
        series = self._series
        count = len(series.days)
        for attempt in range(1, _MOST_FITS + 1):
            scales = self._scales
            rates = self._rates(self._cases[0], count)
            start = self._first_values(rates)
            runs = IntervalRuns(rates.case, series, start, scales.margin, self._comm)
            log(
                self._comm,
                f"scales: a speed of {scales.speed:.3g} {series.units.length}/day, epsilon = "
                f"{runs.epsilon:.3g}, cells of {scales.cell:.3g}, {len(runs.points):,} nodes, "
                f"steps of {rates.case.time.step:.3g} days",
            )
            posterior = self._fit(runs, rates, count, save=True)
            speed = _fastest_speed(rates, posterior)
            suitable = scales.speed / _SLOWER <= speed <= _FASTER * scales.speed
            if suitable or speed == 0 or attempt == _MOST_FITS:
                break
            self._scales = choose_scales(series, speed)
            self._cases = [case_for(series, tables, self._scales) for tables in series.case_tables]
        return rates, runs, posterior

    def _rates(self, case: Case, count: int) -> Rates:
        """The rates and prior of someone who has the first `count` scans, and asks for the next."""
        series = self._series
        span = [*series.days, series.day][count] - series.days[0]
        fixed = set(series.case_tables[0].get("parameters", {}))
        return Rates(case, series.masks[count - 1], span, fixed)

    def _first_values(self, rates: Rates) -> dict[str, float]:
        """The case's numbers in the recorded runs: the scales' speed, and else the medians."""
        is_speed = [name == SPEED for name in rates.names]
        logarithms = np.where(is_speed, math.log(self._scales.speed), rates.prior_location)
        return rates.case_values(logarithms)

    def _fit(self, runs: IntervalRuns, rates: Rates, count: int, *, save: bool) -> Posterior:
        """The posterior given the first `count` scans. With `save` its iterates go to disk."""

        def report(logarithms: Array, cost: float) -> None:
            pairs = zip(rates.names, np.exp(logarithms), strict=True)
            values = ", ".join(f"{name} {value:.3g}" for name, value in pairs)
            log(self._comm, f"fit: cost {cost:.4g} at {values}")
            if save:
                self._progress.save_best(rates.case_values(logarithms), cost)
            self._progress.check_signals()

        return GaussNewton(runs, self._series, rates, count, report).solve()

    def _self_test(self, runs: IntervalRuns, region: RegionOfInterest) -> dict[str, Array]:
        """Hold out the last scan: its masks as the model and the baselines forecast it."""
        days = self._series.days
        count = len(days) - 1
        log(self._comm, "self-test: fitting all scans but the last")
        rates = self._rates(self._cases[0], count)
        posterior = self._fit(runs, rates, count, save=False)
        u = runs.end(count - 1, rates.case_values(posterior.mean))
        baselines = region.baselines(days[:count], days[-1])
        return {"forecast": region.tumor(runs.snapshot(u))} | baselines

    def _predict(
        self, rates: Rates, runs: IntervalRuns, region: RegionOfInterest, posterior: Posterior
    ) -> Prediction:
        """The forecast under the schedule of `rates`, and its ensemble.

        The forecast is a plain run of the case that is saved, with its adaptive mesh, so that a
        user can repeat it. Only the ensemble uses the recorded `runs`.
        """
        case = rates.case_with(posterior.mean, posterior.names)
        log(self._comm, f"forecasting {self._series.text_of(self._series.day)}")
        simulation = SilentSimulation(**arguments_of(case), comm=self._comm)
        while not simulation.finished:
            simulation.step()
            self._progress.check_signals()
        snapshot = simulation.snapshot()
        # A treatment before the last scan has acted in the fit, and so has had its effect.
        warnings: list[WarningText] = [
            warning for warning in case.warnings() if warning.kind != TREATMENT_BEFORE_START
        ]
        warnings += simulation.warnings
        warnings += case.result_warnings(snapshot)

        def report(member: int, members: int) -> None:
            self._progress.check_signals()
            if member % 4 == 0:
                log(self._comm, f"ensemble: run {member} of {members}")

        ensemble = run_ensemble(runs, region, rates, posterior, report)
        return Prediction(case, region.tumor(snapshot), ensemble, warnings)


def _fastest_speed(rates: Rates, posterior: Posterior) -> float:
    """The fitted speed of the last outline, in the tissue where it is greatest."""
    proliferation = rates.case_with(posterior.mean).parameters.summed_up(max).proliferation
    slowing = dict(zip(rates.names, np.exp(posterior.mean), strict=True)).get(SLOWING, 0.0)
    return float(proliferation * SPEED_OVER_RATE / (1 + slowing))

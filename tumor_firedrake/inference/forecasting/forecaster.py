"""The runs from the last scan: each schedule's forecast, and its ensemble.

All schedules share the fitted rates, the model, the cells, the members' meshes and the random
draws. So they differ only by what they give after the last scan.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyadjoint
from mpi4py import MPI

from ...case import Case
from ...runner.runs import arguments_of
from ...support.data import Array, Grid
from ...support.errors import SolveError, StepFailure
from ...support.warning import WarningText
from ..band import fixed_band
from ..progress import FitProgress, log
from ..trajectory import SilentSimulation
from . import ensemble
from .ensemble import Ensemble, Sampler
from .findings import Findings, Prediction
from .fitting import Fitter, ScanFit
from .growth import BallGrowth
from .intervals import IntervalRuns
from .members import Member, draw_members
from .model import case_for, treated
from .plan import Plan, scales_ahead
from .prior import SPEED, response_names
from .rates import Rates
from .region import RegionOfInterest, dilation_speed
from .scales import TRAVEL_PER_STEP, margin_for
from .schedules import acts_between, are_equal, between

_LONGEST_TRAVEL = 1.55 * TRAVEL_PER_STEP  # of a member's outline in a step, in ε
_SPARE_ROOM = 8  # cells beyond the fastest member, for the noise of its outline


@pyadjoint.no_annotations
def fit_and_forecast(plan: Plan, progress: FitProgress, comm: MPI.Comm) -> Findings:
    """Make all the runs of a plan. It is collective, and may raise SolveError."""
    try:
        fit = Fitter(plan, progress, comm).run()
        return Forecaster(plan, fit, progress, comm).run()
    except StepFailure as failure:
        raise SolveError(
            f"The forecast failed: {failure}. Try --set time.step=… shorter."
        ) from failure


class Forecaster:
    """Carries a fit forward to the day that is asked for. All is collective."""

    def __init__(self, plan: Plan, fit: ScanFit, progress: FitProgress, comm: MPI.Comm) -> None:
        series = plan.series
        self._plan = plan
        self._series = series
        self._fit = fit
        self._progress = progress
        self._comm = comm
        responses = response_names(one for schedule in series.schedules for one in schedule)
        self._members = draw_members(series, fit.posterior, responses, ensemble.MEMBERS)
        self._growth = BallGrowth.of(series, fit.posterior.rates)
        self._scales = scales_ahead(series, self._growth, fit.scales.cell)

    def run(self) -> Findings:
        """Forecast each schedule, in a domain that has room for all members and the baselines."""
        series = self._series
        fit = self._fit
        dilation = dilation_speed(series.days, series.masks) * series.horizon
        travel = max(self._travel(self._members), dilation, self._growth.speed * series.span / 2)
        margin = travel + _SPARE_ROOM * self._scales.cell
        if series.room:
            series.widen_room(margin)
        region = RegionOfInterest(series, margin)
        untreated = case_for(series, self._scales)
        arms = [
            Rates(treated(untreated, series, one, self._growth.travel), series, len(series.days))
            for one in series.schedules
        ]
        self._progress.check_signals()
        predictions = self._predictions(arms, region)
        tested = {}
        if fit.held_out is not None:
            tested["forecast"] = region.tumor(fit.held_out)
            tested |= region.baselines(series.days[:-1], series.days[-1])
        return Findings(
            plan=self._plan,
            fit=fit,
            region=region,
            scales=self._scales,
            fitted=[region.tumor(snapshot) for snapshot in fit.ends],
            tested=tested,
            baselines=region.baselines(series.days, series.day),
            predictions=predictions,
        )

    def _predictions(self, arms: Sequence[Rates], region: RegionOfInterest) -> list[Prediction]:
        """One for each schedule. A second one that gives the same as the first is not run again."""
        series = self._series
        cases = [arm.case_with(self._fit.posterior.rates) for arm in arms]
        if series.masks[-1].is_empty:
            nothing = np.zeros_like(region.values)
            samples = Ensemble.without_tumor(region, series.horizon)
            return [Prediction(case, nothing, samples, []) for case in cases]
        end = math.nextafter(series.day, math.inf)
        futures = [between(one, series.days[-1], end) for one in series.schedules]
        distinct = 1 if are_equal(futures[0], futures[-1]) else 2
        log(self._comm, f"forecasting {series.text_of(series.day)}")
        results = [self._solve(case, region) for case in cases[:distinct]]
        ensembles = self._ensembles(arms[:distinct], region)
        predictions = [
            Prediction(case, mask, samples, warnings)
            for case, (mask, warnings), samples in zip(cases, results, ensembles, strict=False)
        ]
        return predictions + [replace(predictions[0], case=case) for case in cases[distinct:]]

    def _solve(self, case: Case, region: RegionOfInterest) -> tuple[Array, list[WarningText]]:
        """The tumor at the end of a plain run of the saved case, and that run's warnings."""
        simulation = SilentSimulation(**arguments_of(case), comm=self._comm)
        while not simulation.finished:
            simulation.step()
            self._progress.check_signals()
        snapshot = simulation.snapshot()
        return region.tumor(snapshot), [*simulation.warnings, *case.result_warnings(snapshot)]

    def _ensembles(self, arms: Sequence[Rates], region: RegionOfInterest) -> list[Ensemble]:
        """Run all members under each schedule.

        Fast members need shorter steps and a wider band than the rest. So the members form groups,
        by how often the step is halved, and each group has one mesh for all schedules.
        """
        series = self._series
        samplers = [Sampler(region, self._fit.posterior.noise, series.horizon) for _ in arms]
        cases = [arm.case for arm in arms]
        acting = [one for case in cases for one in case.treatments]
        acting = [one for one in acting if acts_between(one, 0.0, math.inf)]
        halvings = [self._halvings(member, cases[0]) for member in self._members]
        done = 0
        for level in sorted(set(halvings)):
            group = {n: one for n, one in enumerate(self._members) if halvings[n] == level}
            margin = margin_for(self._travel([*group.values()]), self._scales.cell)
            grid = fixed_band(replace(cases[0], treatments=tuple(acting)), [], margin).grid
            for arm, sampler in zip(arms, samplers, strict=True):
                runs = self._record(arm, grid, level)
                for number, member in group.items():
                    sampler.add(number, runs, arm.case_values(member.rates), member.offset)
                    done += 1
                    if done % 4 == 0:
                        log(self._comm, f"ensemble: run {done} of {len(halvings) * len(arms)}")
        return [sampler.ensemble() for sampler in samplers]

    def _record(self, arm: Rates, grid: Grid, halvings: int) -> IntervalRuns:
        """The run from the last scan at the fitted rates, whose steps some members take."""
        series = self._series
        case = replace(arm.case, time=replace(arm.case.time, step=arm.case.time.step / 2**halvings))
        start = arm.case_values(self._fit.posterior.rates)
        check = self._progress.check_signals
        times = [0.0, series.horizon]
        return IntervalRuns(case, grid, series.masks[-1:], times, start, check, self._comm)

    def _halvings(self, member: Member, case: Case) -> int:
        """How often the case's step must be halved for a member."""
        speed = BallGrowth.of(self._series, member.rates).speed
        excess = speed * case.time.step / (_LONGEST_TRAVEL * self._scales.epsilon)
        return math.ceil(math.log2(max(excess, 1.0))) if SPEED in member.rates else 0

    def _travel(self, members: Sequence[Member]) -> float:
        """How far the outline of any of these members may move."""
        series = self._series
        return max(
            BallGrowth.of(series, member.rates).travel(series.horizon) + max(member.offset, 0.0)
            for member in members
        )

"""The runs of a forecast: the fit, the self-test, the forecast itself and its ensemble."""

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyadjoint

from ...case import Case
from ...case.warnings import TREATMENT_BEFORE_START
from ...runner.runs import arguments_of
from ...support.data import Array
from ...support.errors import SolveError, StepFailure
from ...treatments import timeline
from ..progress import Keeper
from ..trajectory import SilentSimulation
from . import scales
from .ensemble import MEMBERS, ensemble
from .findings import Findings, Outcome
from .intervals import Engine
from .posterior import Fitting, Posterior
from .rates import SLOWING, SPEED, Rates
from .region import Canvas
from .series import Series

_FASTER, _SLOWER = 1.5, 2.5  # than the scales are made for, beyond which they are chosen again

logger = logging.getLogger("tumor_firedrake")


class Study:
    """`cases` has one for each schedule. The first is what the scans were taken under."""

    def __init__(
        self,
        series: Series,
        chosen: scales.Scales,
        cases: Sequence[Case],
        keeper: Keeper,
        comm: Any,
    ) -> None:
        self._series, self._scales, self._cases = series, chosen, list(cases)
        self._keeper, self._comm, self._warnings = keeper, comm, list[str]()
        self._fixed = set(series.plans[0].get("parameters", {}))

    @pyadjoint.no_annotations
    def run(self) -> Findings:
        series = self._series
        for line in [*self._cases[0].describe(), *(m.description for m in series.masks[:-1])]:
            self._say(line)
        try:
            rates, engine, posterior = self._fit()
            canvas = Canvas(series, 1.5 * self._scales.reach)
            tested = self._self_test(engine, canvas) if len(series.days) > 2 else {}
            fitted = [canvas.tumor(engine.snapshot(u)) for u in posterior.ends]
            outcomes = [self._outcome(rates, engine, canvas, rates.names, posterior)]
            for case in self._cases[1:]:
                other, last = self._rates(case, len(series.days)), len(series.days) - 1
                start = other.values(posterior.mean, rates.names)
                engine = Engine(other.case, series, start, self._scales.reach, self._comm, last)
                outcomes.append(self._outcome(other, engine, canvas, rates.names, posterior))
        except StepFailure as failure:
            raise SolveError(
                f"The forecast failed: {failure}. Try --set time.step=… shorter."
            ) from failure
        warnings = series.warnings + self._warnings + _pasts_differ(self._cases)
        baselines = canvas.baselines(series.days, series.day)
        found = series, canvas, self._scales, rates, posterior, self._start
        return Findings(*found, fitted, tested, baselines, outcomes, warnings)

    def _fit(self) -> tuple[Rates, Engine, Posterior]:
        """Fit, and do so again with other scales if the speed is far from what they are for."""
        series, count = self._series, len(self._series.days)
        for attempt in range(3):
            rates, chosen = self._rates(self._cases[0], count), self._scales
            is_speed = [name == SPEED for name in rates.names]
            first = np.where(is_speed, math.log(chosen.speed), rates.centre)
            self._start = rates.values(first)
            engine = Engine(rates.case, series, self._start, chosen.reach, self._comm)
            self._say(
                f"scales: a speed of {chosen.speed:.3g} {series.units.length}/day, epsilon = "
                f"{engine.epsilon:.3g}, cells of {chosen.cell:.3g}, {len(engine.points):,} nodes, "
                f"steps of {rates.case.time.step:.3g} days"
            )
            posterior = Fitting(engine, series, rates, count, self._reporter(rates, True)).run()
            fitted = rates.fitted_case(rates.values(posterior.mean)).parameters.summed_up(max)
            slowing = dict(zip(rates.names, np.exp(posterior.mean), strict=True)).get(SLOWING, 0.0)
            speed = fitted.proliferation * scales.SPEED_OVER_RATE / (1 + slowing)
            if (
                chosen.speed / _SLOWER <= speed <= _FASTER * chosen.speed
                or attempt == 2
                or not speed
            ):
                break
            self._scales = scales.choose(series, float(speed))
            self._cases = [scales.case_for(series, plan, self._scales) for plan in series.plans]
        return rates, engine, posterior

    def _rates(self, case: Case, count: int) -> Rates:
        """As they are for someone who has the first `count` scans and asks for the next day."""
        series = self._series
        span = [*series.days, series.day][count] - series.days[0]
        return Rates(case, series.masks[count - 1], span, self._fixed)

    def _self_test(self, engine: Engine, canvas: Canvas) -> dict[str, Array]:
        series, count = self._series, len(self._series.days) - 1
        self._say("self-test: fitting all scans but the last")
        rates = self._rates(self._cases[0], count)
        posterior = Fitting(engine, series, rates, count, self._reporter(rates, False)).run()
        u = engine.end(count - 1, rates.values(posterior.mean))
        baselines = canvas.baselines(series.days[:count], series.days[-1])
        return {"forecast": canvas.tumor(engine.snapshot(u))} | baselines

    def _outcome(
        self, rates: Rates, engine: Engine, canvas: Canvas, names: list[str], posterior: Posterior
    ) -> Outcome:
        """The forecast is the run of the case that is saved, and owes nothing to the engine."""
        case = rates.fitted_case(rates.values(posterior.mean, names))
        self._say(f"forecasting {self._series.text_of(self._series.day)}")
        simulation = SilentSimulation(**arguments_of(case), comm=self._comm)
        while not simulation.finished:
            simulation.step()
            self._keeper.check()
        snapshot = simulation.snapshot()
        # A treatment before the last scan has acted in the fit, and so has had its effect.
        self._warnings += [one for one in case.warnings() if one.kind != TREATMENT_BEFORE_START]
        self._warnings += [*simulation.warnings, *case.result_warnings(snapshot)]

        def report(member: int) -> None:
            self._keeper.check()
            if member % 4 == 0:
                self._say(f"ensemble: run {member} of {MEMBERS}")

        found = ensemble(engine, canvas, rates, names, posterior, report)
        return Outcome(case, canvas.tumor(snapshot), found)

    def _reporter(self, rates: Rates, keep: bool) -> Any:
        def report(logarithms: Array, cost: float) -> None:
            pairs = zip(rates.names, np.exp(logarithms), strict=True)
            self._say(f"fit: cost {cost:.4g} at " + ", ".join(f"{n} {x:.3g}" for n, x in pairs))
            if keep:
                self._keeper.keep(rates.values(logarithms), cost)
            self._keeper.check()

        return report

    def _say(self, text: str) -> None:
        if self._comm.rank == 0:
            logger.info(text)


def _pasts_differ(cases: Sequence[Case]) -> list[str]:
    def past(case: Case) -> list[tuple[str, float]]:
        return sorted(
            (m["kind"], t) for m in timeline(case.treatments) for t in m["times"] if t < 0
        )

    if all(past(case) == past(cases[0]) for case in cases):
        return []
    return ["The two schedules differ before the last scan; the fit goes by the first alone."]

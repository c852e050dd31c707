"""The time loop: adapt the mesh, try steps until one stands, and report.

A switch is a time at which a term jumps. The fine band is the mesh's strip of small cells around
the interface. The robust solver is a kept LU factorization in 2D, and the preset `balanced` in 3D.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, fields, replace
from time import perf_counter
from typing import NamedTuple

import numpy as np

from ..accuracy.choice import Setting, too_coarse
from ..models.base import SIGMA, U
from ..parameters import Box, MeshLimits, TimeStepping, check_growth_limit, growth_rate
from ..shapes import Shape
from ..solvers.failures import LinearFailure
from ..solvers.newton import Iterations
from ..support.data import Grid, Report, State
from ..support.errors import SolveError, StepFailure
from ..treatments import Calendar
from .adaptivity import Adaptivity
from .history import History
from .log import RunLog
from .marking import Marking
from .monitor import Monitor
from .operations import Restart, TimeStep
from .resolution import fastest_growing, with_mean_parameters
from .solution import Solution
from .stepsize import StepControl, first_step, next_step
from .strategy import FALLBACK, SolverStrategy
from .subproblems import Subproblem, sweeps_to_settle

_CONTINUATION_STEPS = 5  # after a start, in which the obstacle's penalty is lowered gradually
_MOST_REDUCTIONS = 10  # of one step, each by at least a half
_MOST_WIDENINGS = 4  # of the fine band within one step
_FIELD_CHECK = 4  # steps between looks at σ and the species, each of which costs part of a step
_ROUNDING = 1e-12  # of a time: three steps of 0.3 end just short of 0.9


class _AcceptedStep(NamedTuple):
    step: TimeStep
    history: History
    next_tau: float


class Integrator:
    """Advances a solution in time. `start` or `restore` comes first. All is collective.

    Args:
        recover: whether a failed step is tried again, with the robust solver and then shorter.

    Attributes:
        report: that of the last step.
        setting: the model with its parameters' means, on its domain.
    """

    report: Report
    setting: Setting

    def __init__(
        self,
        solution: Solution,
        stepping: TimeStepping,
        strategy: SolverStrategy,
        limits: MeshLimits,
        log: RunLog,
        *,
        recover: bool,
    ) -> None:
        model = solution.model
        self._solution = solution
        self._domain = solution.domain
        self._stepping = stepping
        self._strategy = strategy
        self._limits = limits
        self._log = log
        self._recover = recover
        self._control = StepControl(model, stepping)
        self._calendar = Calendar(model.switches, model.treatments)
        self._marking = Marking(model, solution.domain, limits.nodes, log.warn)
        self._adaptivity = Adaptivity(solution, self._marking)
        self._next_tau = stepping.step

    def has_reached(self, time: float) -> bool:
        """Whether the run is at a time or beyond, up to rounding."""
        return self.report.time >= time * (1 - _ROUNDING)

    # One step

    def step(self, until: float) -> TimeStep:
        """Take one step, which ends at `until` or at a switch rather than pass it."""
        started = perf_counter()
        solution = self._solution
        mesh = solution.nodes.part
        if self._calendar.jumps_at(self.report.time):
            self.restart()
        if self.report.step:
            self._adapt_mesh()
        if solution.nodes.part is not mesh:
            self._domain.between_stages()

        step, after, self._next_tau = self._find_step(min(until, self._next_switch()))
        before = solution.history
        solution.accept(step, after)
        self._watch(before, after)
        if self.resect():
            self.restart()

        remeshed = solution.nodes.part is not mesh
        self._report(self.report.step + 1, step.tau, step.iterations, remeshed, started)
        change = self._strategy.review(step.tau, step.iterations["phase"])
        if change:
            self._log.say(f"Step {self.report.step}: {change}")
        return step

    def _adapt_mesh(self) -> None:
        """Renew the mesh if `Refinement.aim` calls for another level, or a field outgrows it."""
        report = self.report
        if self._monitor.needs_level(report.time, report.nodes):
            self._adaptivity.add_level(self._stepping.end)
            self.restart()  # the profile settles anew, unlike at the history's earlier times
            size = self._domain.fine_size / float(self._solution.model.epsilon)
            self._log.say(f"Step {report.step + 1}: refining to cells of {size:.2g} ε.")
        elif self._adaptivity.is_outgrown(fields_too=report.step % _FIELD_CHECK == 0):
            self._adaptivity.remesh(self._stepping.end)

    def _find_step(self, until: float) -> _AcceptedStep:
        """Try steps until one is solved, accurate enough, and inside the fine band."""
        solution = self._solution
        stepping = self._stepping
        now = self.report.time
        wanted = min(self._next_tau, self._longest_step())
        shortest = min(wanted, until - now) / 2**_MOST_REDUCTIONS
        continuation = len(solution.history.times) <= _CONTINUATION_STEPS
        factor = self._monitor.tolerance_factor(now)
        self._strategy.scale_tolerance(factor)
        has_failed = False
        widenings = 0
        while True:
            tau, time = next_step(stepping, now, wanted, until)
            if time == now:
                raise self._give_up("the steps have become too short to advance the time", tau)
            if self._adaptivity.data_outgrow(time * (1 - 2 * _ROUNDING)):
                self._adaptivity.remesh(stepping.end)
            choice = FALLBACK if has_failed else self._strategy.choice(continuation=continuation)
            step = TimeStep(
                solution.discretization,
                solution.history,
                tau,
                time,
                self._control.order,
                solution.suited(choice),
                self._adaptivity.band_test(),
            )

            try:
                after = solution.attempt(step)
            except StepFailure as failure:
                was_robust = choice.phase == "robust" and not solution.model.continuation()
                halve = has_failed or was_robust
                wanted = tau / 2 if halve else wanted
                if not self._recover or wanted < shortest:
                    raise self._give_up(str(failure), tau) from failure
                remedy = f"τ = {wanted:.3g}" if halve else "the robust solver"
                self._say_trouble(f"{failure}; trying {remedy}")
                if isinstance(failure, LinearFailure):
                    self._strategy.note_failure(tau)
                has_failed = True
                del step  # it holds the mesh, which the next attempt may replace
                continue

            judgement = self._control.judge(
                solution.history, after, solution.nodes, tau, wanted, factor
            )
            if not judgement.accepted:
                self._control.order = judgement.order
                wanted = judgement.step
                trouble = "the error estimate stayed above time.tolerance"
            elif not step.leaves_band(after.latest):
                self._control.order = judgement.order
                return _AcceptedStep(step, after, judgement.step)
            elif widenings < _MOST_WIDENINGS:
                del step  # it holds the old mesh
                self._adaptivity.remesh(stepping.end, after)
                widenings += 1
                continue
            else:
                wanted = tau / 2
                widenings = 0
                trouble = "the interface outran the fine band"
                self._say_trouble(f"{trouble}; halving τ")
            if wanted < shortest / 2**_MOST_REDUCTIONS:  # a sudden event may need far more
                raise self._give_up(trouble, tau)

    def _longest_step(self) -> float:
        """Adaptive steps keep τ(Pσ − A) at most a half; fixed ones were checked at the start.

        Any step is shortened so that a treatment kills at most a quarter of the tumor in it.
        """
        longest = self._calendar.longest_step(self.report.time, self._stepping.end)
        if self._stepping.tolerance is None:
            return longest
        rate = growth_rate(self._fastest_growing, self._most_nutrient())
        return min(longest, 0.5 / rate) if rate > 0 else longest

    def _next_switch(self) -> float:
        now = self._solution.history.time
        return next((t for t in self._calendar.stops if now < t * (1 - _ROUNDING)), math.inf)

    def _watch(self, before: History, after: History) -> None:
        """Show an accepted step to the monitor."""
        nodes = self._solution.nodes
        self._monitor.observe(nodes, before, after)
        has_aim = self._domain.given_refinement.aim and self.setting.simplicial
        if has_aim and self.report.step % _FIELD_CHECK == 0:
            gradients = self._marking.gradient_sizes(nodes, after.latest[U])
            self._monitor.check_profile(nodes, after, gradients)

    def _say_trouble(self, text: str) -> None:
        self._log.say(f"Step {self.report.step + 1}: {text}.", logging.WARNING)

    def _give_up(self, trouble: str, tau: float) -> SolveError:
        return SolveError(
            f"Step {self.report.step + 1} from t = {self.report.time:g} failed: {trouble}, last at "
            f"τ = {tau:.3g}. Try a smaller time.step or other solver options; or start again with "
            "lower rates, a mesh that resolves epsilon, or checked model terms and switches."
        )

    # Jumps in the fields

    def assign(self, shapes: Mapping[str, Shape], where: Shape | None) -> None:
        """Put shapes into the named fields. A `restart` must follow."""
        self._adaptivity.assign(shapes, where)
        nodes = self._solution.nodes
        latest = self._solution.history.latest
        self._monitor.expect(nodes, latest)
        if "u" in shapes:
            self._monitor.check_given(nodes, latest[U])

    def follow_jump(self) -> None:
        """Go on from fields that a user has overwritten."""
        self._adaptivity.follow_jump()
        self.restart()

    def resect(self) -> bool:
        """Carry out the resections of the present time. Returns whether there are any."""
        regions = self._calendar.resections_at(self._solution.history.time)
        for region in regions:
            self._adaptivity.resect(region)
        return bool(regions)

    def restart(self, *, nutrient: bool = True) -> dict[str, Iterations]:
        """Start the scheme afresh after a jump, with w and the steady fields found anew.

        Without `nutrient`, a quasi-steady σ stays as it is.
        """
        solution = self._solution
        model = solution.model
        time = solution.history.time
        self._check_rates()
        self._control.restart()
        self._next_tau = first_step(self._stepping, self._next_tau, self._next_switch() - time)

        kept = {*model.transient_names} if nutrient else {*model.transient_names, "sigma"}
        scalars = solution.discretization.scalars
        steady = [one for one in scalars if model.field_names[one.fields[0]] not in kept]
        subproblems = [*steady, solution.discretization.chemical_potential]
        for _ in range(sweeps_to_settle(subproblems)):
            iterations = self._solve_at_rest(subproblems)
        self.report = self._measured(self.report)
        return iterations

    def _solve_at_rest(self, subproblems: Sequence[Subproblem]) -> dict[str, Iterations]:
        """Apply a `Restart`, with the robust solver if the usual one fails."""
        solution = self._solution
        choice = self._strategy.choice()
        while True:
            time = solution.history.time
            restart = Restart(subproblems, time, self._stepping.step, solution.suited(choice))
            try:
                solution.apply(restart)
            except StepFailure as failure:
                if choice is FALLBACK or not self._recover:
                    raise SolveError(
                        f"At the start from t = {self.report.time:g} {failure}. "
                        "Check its terms and options."
                    ) from failure
                self._log.say(f"At the start {failure}; trying the robust solver.", logging.WARNING)
                choice = FALLBACK
            else:
                return restart.iterations

    def _check_rates(self) -> None:
        self._fastest_growing = fastest_growing(self._solution)
        check_growth_limit(self._fastest_growing, self._stepping, self._most_nutrient())

    def _most_nutrient(self) -> float:
        return self._solution.nodes.max(self._solution.history.latest[SIGMA])

    # Starting and resuming

    def start(self, shapes: Mapping[str, Shape], domain: Box | Grid, started: float) -> None:
        """Start from initial data, on the domain as it was given. `started` is a `perf_counter`."""
        self._adaptivity.start(shapes)
        self.resect()
        self.report = Report(*[0] * len(fields(Report)))
        # The paper's scheme takes its first step with the initial σ as it is given.
        iterations = self.restart(nutrient=self._stepping.scheme != "paper")
        self._report(0, 0.0, iterations, False, started)
        self._start_monitor(shapes["u"], domain)
        self._monitor.check_given(self._solution.nodes, self._solution.history.latest[U])

    def restore(self, state: State, initial: Shape, domain: Box | Grid) -> None:
        """Go on from what `state` returned. Keys that an earlier release lacks have defaults."""
        arrays = state.arrays
        strategy = self._strategy
        if self._domain.given_refinement.aim:
            self._domain.add_levels(int(arrays.get("extra_levels", 0)))
        carried = self._adaptivity.restore(state)
        highest_order = self._solution.model.order(self._stepping.scheme)
        self._control.resume(int(arrays.get("order", highest_order)))
        row = zip(fields(Report), arrays["report"].tolist(), strict=True)
        self.report = Report(*(int(x) if column.type is int else x for column, x in row))
        self._next_tau = float(arrays["next_step"])
        strategy.robust_above = float(arrays["robust_above"])
        self._check_rates()
        if carried:
            self.restart()
            self._log.say("The state is from another mesh; it has been carried over.")
        self._start_monitor(initial, domain)
        self._monitor.restore(arrays.get("outline_error"))

    def state_rows(self) -> State:
        """This rank's rows of the state that `restore` needs; see `State.rows`."""
        report = self.report
        arrays = self._adaptivity.arrays() | {
            "report": np.array(astuple(report), dtype=float),
            "next_step": np.array(self._next_tau),
            "robust_above": np.array(self._strategy.robust_above),
            "order": np.array(self._control.order),
            "extra_levels": np.array(self._domain.extra_levels),
            "tolerance_factor": np.array(self._monitor.tolerance_factor(report.time)),
            "outline_error": self._monitor.error.array(),
        }
        return State(report.step, report.time, self._solution.nodes.rows(), arrays)

    def _start_monitor(self, initial: Shape, domain: Box | Grid) -> None:
        """Begin to watch the run, and warn of what is doubtful from the start."""
        solution = self._solution
        refinement = self._domain.requested
        model = with_mean_parameters(solution)
        self.setting = Setting(model, domain, initial)
        self._monitor = Monitor(
            model,
            self._domain,
            self.setting.interface_size(refinement),
            self.setting.cell_pattern(refinement),
            self._stepping.end,
            self._limits,
            self._log.warn,
        )
        self._monitor.expect(solution.nodes, solution.history.latest)
        coarse_mesh = too_coarse(self.setting, refinement)
        if coarse_mesh:
            self._log.warn(coarse_mesh.kind, str(coarse_mesh))
        for text in solution.discretization.void_conditions():
            self._log.warn_again("boundary", text)
        for name in solution.discretization.unread_parameters():
            self._log.warn_again(
                "unread",
                f"{name} has no effect: your term replaces the model's own, and does not name it.",
            )

    # Reporting

    def _report(
        self,
        step: int,
        tau: float,
        iterations: Mapping[str, Iterations],
        remeshed: bool,
        started: float,
    ) -> None:
        phase = iterations.get("phase", Iterations())
        nutrient = iterations.get("nutrient", Iterations())
        self.report = replace(
            self._measured(self.report),
            step=step,
            tau=tau,
            newton=phase.newton,
            krylov=phase.krylov,
            nutrient_krylov=nutrient.krylov,
            remeshed=int(remeshed),
            seconds=perf_counter() - started,
        )

    def _measured(self, report: Report) -> Report:
        """The report with the columns that describe the present state."""
        solution = self._solution
        nodes = solution.nodes
        time = solution.history.time
        latest = solution.history.latest
        return replace(
            report,
            time=time,
            nodes=nodes.count,
            u_min=nodes.min(latest[U]),
            u_max=nodes.max(latest[U]),
            tumor_volume=nodes.integrate((1 + latest[U]) / 2),
            nutrient_mass=nodes.integrate(latest[SIGMA]),
            energy=solution.discretization.energy(latest, time),
        )

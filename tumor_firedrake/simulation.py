"""The one time loop: step, adapt, report."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import astuple, fields, replace
from time import perf_counter
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .accuracy import too_coarse
from .meshing.adapt import OUTSIDE
from .meshing.domain import Domain
from .models import Model
from .models.base import SIGMA
from .parameters import (
    PRESETS,
    MeshLimits,
    Refinement,
    TimeStepping,
    check_growth_limit,
    growth_rate,
)
from .shapes import Shape
from .solvers.newton import Counts, LinearFailure
from .solvers.options import database
from .stepping.boundary import Boundary
from .stepping.history import History
from .stepping.initial import as_shape, starting_shapes
from .stepping.marking import Marking
from .stepping.monitor import Monitor
from .stepping.operations import Operation, TimeStep
from .stepping.origin import Assignment, Origin
from .stepping.resolution import chosen_for, in_numbers, setting_of
from .stepping.solution import Solution
from .stepping.stepsize import StepControl, first_step, next_step
from .stepping.strategy import RESCUE, Method, Strategy
from .support import checks
from .support.data import Report, Snapshot, State
from .support.errors import InputError, SolveError, StepFailure
from .support.ranks import holding_interrupts
from .treatments import Calendar

logger = logging.getLogger("tumor_firedrake")

_CONTINUATION_STEPS = 5
_MOST_REDUCTIONS = 10  # of one step, each by at least a half
_MOST_WIDENINGS = 4  # of the fine band within one step
_FIELD_CHECK = 4  # steps between looks at σ and the species, each of which costs part of a step
_ROUNDING = 1e-12  # of a time: three steps of 0.3 end just short of 0.9


class Simulation:
    """A model on a domain, advanced step by step. Under MPI every method is collective.

    While pyadjoint is recording, the run goes on its tape.

    Args:
        model: `GLSS(...)`, `HKNZ(...)` or your own `Model`.
        domain: a `Box`, a Firedrake mesh or an `Organ.mesh`; with `refinement`, the coarse mesh.
        initial: u at time 0: a `Shape`, a `Map`, an array over the domain's box, UFL, a Firedrake
            function, or a Python function from the coordinates x to UFL.
        time: the step, the end time and the scheme.
        nutrient: σ at time 0, as a number or like `initial`.
        refinement: makes the mesh follow the interface.
        accuracy: `standard` or `high`, to have the mesh, scheme and tolerance chosen.
        supply: the boundary tags where a quasi-steady σ is σ_B, or `[]` for none; by default all
            without a mirror plane or an inflow of σ.
        preset: `auto`, `paper`, `balanced` or `direct`.
        solver_parameters: PETSc options laid over the preset.
        nutrient_parameters: likewise for the quasi-steady nutrient.
        recover: whether a failed step is tried again with the robust solver and smaller steps.
        comm: the communicator, unless the domain is a Firedrake mesh and so has one.
        state: what `state()` returned, to go on from there instead of from `initial`.
        limits: the `nodes` and `levels` up to which the run refines of its own accord.

    Attributes:
        report: the last step's row of history.csv.
        warnings: what has been found doubtful so far. Each is logged too.
    """

    _precise = False  # whether it solves as precisely as a taped run does

    def __init__(
        self,
        model: Model,
        domain: Any,
        initial: Any,
        time: TimeStepping,
        *,
        nutrient: Any = 1.0,
        refinement: Refinement | None = None,
        accuracy: str | None = None,
        supply: Sequence[int] | None = None,
        preset: str = "auto",
        solver_parameters: Mapping[str, Any] | None = None,
        nutrient_parameters: Mapping[str, Any] | None = None,
        recover: bool = True,
        comm: MPI.Comm | None = None,
        state: State | None = None,
        limits: MeshLimits | None = None,
    ) -> None:
        started = perf_counter()
        checks.instance("model", model, Model)
        checks.instance("time", time, TimeStepping)
        for name, value, kind in [
            ("refinement", refinement, Refinement),
            ("solver_parameters", solver_parameters, Mapping),
            ("nutrient_parameters", nutrient_parameters, Mapping),
            ("state", state, State),
            ("limits", limits, MeshLimits),
        ]:
            if value is not None:
                checks.instance(name, value, kind)
        preset = checks.choice("preset", preset, PRESETS)
        unused = [*(nutrient_parameters or ()), *(f"-nutrient_{k}" for k in database("nutrient_"))]
        if unused and not model.quasi_steady:
            raise InputError(
                f"the nutrient solver's option {unused[0]} has no effect on {type(model).__name__},"
                " whose nutrient is solved for with the phase field; use solver_parameters"
            )
        data = 0.0 if initial is None and state else initial
        if accuracy is not None:
            domain, refinement, time = chosen_for(
                accuracy, model, domain, data, time, refinement, comm
            )
        self.model, self.domain, self.stepping, self.refinement = model, domain, time, refinement
        self._domain, self._recover = Domain(domain, refinement, comm), recover
        self.comm, self._order = self._domain.comm, model.order(time.scheme)
        self._control = StepControl(model, time)
        options = {one.name: one.solver_parameters for one in model.species}
        options |= {"phase": solver_parameters, "nutrient": nutrient_parameters}
        error = time.leeway * (time.tolerance or 0.0)
        method = Method(preset, preset, options, precise=self._precise, error=error)
        self._strategy = Strategy(method, self._domain.coarse.dimension, bool(time.tolerance))
        self._calendar = Calendar(model.switches, model.treatments)
        boundary = Boundary(model, self._domain, supply)
        self.warnings: list[str] = []
        self._kinds_of_warning: set[str] = set()
        limits = limits or MeshLimits()
        self._origin = Origin(
            {
                "model": model,
                "initial": initial,
                "nutrient": nutrient,
                "supply": supply,
                "preset": preset,
                "solver_parameters": solver_parameters,
                "nutrient_parameters": nutrient_parameters,
                "recover": recover,
                "comm": self.comm,
                "limits": limits,
            },
            hindrance="it was given a state, and no initial" if initial is None else None,
        )
        self._marking = Marking(model, self._domain, limits.nodes, self._warn)
        self._solution = Solution(
            model, self._domain, time.scheme, boundary, self._marking, self._witness
        )
        with self._solution.taped():
            shapes = starting_shapes(model, data, nutrient, self._domain.coarse)
            if state is None:
                self._start(shapes, started)
            else:
                self._restore(state)
            self._start_monitor(shapes["u"], limits, state)

    @property
    def time(self) -> float:
        return self.report.time

    @property
    def steps(self) -> int:
        return self.report.step

    @property
    def finished(self) -> bool:
        return self._has_reached(self.stepping.end)

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The current mesh. A remesh replaces it, and the fields with it."""
        with self._solution.taped():
            return self._solution.mesh

    @property
    def u(self) -> fd.Function:
        """The phase field: `field("u")`. Likewise `w` and `sigma`."""
        return self.field("u")

    @property
    def w(self) -> fd.Function:
        return self.field("w")

    @property
    def sigma(self) -> fd.Function:
        return self.field("sigma")

    @property
    def solver(self) -> fd.NonlinearVariationalSolver:
        """The phase field's solver for the next step on the current mesh, for inspection."""
        with self._solution.taped():
            return self._solution.solver(self._strategy.method())

    def field(self, name: str) -> fd.Function:
        """A field on the current mesh.

        What you write to one with a time derivative is where the next step starts. Writing to any
        other, or to one from before a remesh, makes that step raise.
        """
        names = self.model.field_names
        if name not in names:
            raise InputError(f"there is no field {name!r}; the fields are {', '.join(names)}")
        with self._solution.taped():
            return self._solution.function(names.index(name))

    def assign(self, *, where: Any = None, **values: Any) -> None:
        """Change fields now, refining the mesh for a new interface: `assign(u=-1, where=ball)`.

        Args:
            where: the region to change, given as `initial` is; by default everywhere.
            values: by field, given as `initial` is. With none the scheme only starts afresh.
        """
        grid, writable = self._domain.coarse, self.model.transient_names
        for name in values:
            if name not in writable:
                raise InputError(f"only {', '.join(writable)} can be assigned, not {name}")
        with self._changing():
            shapes = {name: as_shape(name, data, grid) for name, data in values.items()}
            self._solution.assign(shapes, None if where is None else as_shape("where", where, grid))
            self._origin.assignments.append(Assignment(self.time, where, values))
            self._monitor.expect(self._solution.nodes, self._solution.levels.latest)
            self._restart()

    def step(self, until: float | None = None) -> Report:
        """Take one step, which ends at `until`, a switch or the end time rather than pass it.

        After a SolveError or an interrupt the simulation is at a good step, and can go on.
        """
        started, solution, until = perf_counter(), self._solution, self._limit(until)
        if self._has_reached(until):
            raise InputError(f"until is {until:g}, but the run is already at t = {self.time:g}")
        grid = solution.nodes.grid
        with self._changing():
            if self._calendar.jumps_at(self.time):
                self._restart()
            if self.steps:
                self._adapt_mesh()
            step, levels, self._wanted = self._attempt(min(until, self._next_switch()))
            before = solution.levels
            solution.accept(step, levels)
            self._origin.watch(step.sources)
            self._monitor.observe(solution.nodes, before, levels)
            aimed = self._domain.settings.aim and self._setting.simplicial
            if aimed and self.steps % _FIELD_CHECK == 0:
                self._monitor.check_profile(solution.nodes, levels, solution.phase_slopes())
            if self._resect():
                self._restart()
            remeshed = solution.nodes.grid is not grid
            self._measure(self.steps + 1, step.tau, step.counts, remeshed, started)
            if note := self._strategy.review(step.tau, step.counts["phase"]):
                self._log(logging.INFO, f"Step {self.steps}: {note}")
        return self.report

    def run(self, until: float | None = None, steps: int | None = None) -> list[Report]:
        """Step to the end time, or to `until`, or for at most `steps` steps."""
        until, reports = self._limit(until), list[Report]()
        most = math.inf if steps is None else checks.integer("steps", steps, at_least=0)
        with self._changing():
            pass  # what was written counts even if no step is left to take
        while not self._has_reached(until) and len(reports) < most:
            reports.append(self.step(until))
        return reports

    def snapshot(self) -> Snapshot:
        """The whole mesh and its fields as arrays, on every rank."""
        with self._changing():
            return self._solution.snapshot(self.steps)

    def state(self) -> State:
        """All that is needed to go on, on any number of ranks."""
        with self._changing():
            arrays = self._solution.arrays() | {
                "report": np.array(astuple(self.report), dtype=float),
                "next_step": np.array(self._wanted),
                "robust_above": np.array(self._strategy.robust_above),
                "solve_error": np.array(self._strategy.error),
                "order": np.array(self._control.order),
                "extra_levels": np.array(self._domain.extra_levels),
                "tolerance_factor": np.array(self._monitor.tolerance_factor(self.time)),
                "outline_error": self._monitor.error.array(),
            }
        return State(self.steps, self.time, self._solution.nodes.grid, arrays)

    def _release(self) -> None:
        """Free the mesh and solvers, which PETSc would hold on to. They return when needed."""
        self._solution.discard_mesh()

    def _witness(self, move: Operation) -> None:
        """Called with each move of the run, for a subclass that would take them again."""

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Tape the block, shield it from signals, and first take up what a user has written."""
        with holding_interrupts(self.comm), self._solution.taped():
            if self._solution.take_writes():
                self._origin.hindrance = "its fields were written to; use assign instead"
                self._restart()
            yield

    def _start(self, shapes: Mapping[str, Shape], started: float) -> None:
        self._solution.start(shapes)
        self._resect()
        self._wanted = self.stepping.step
        self.report = Report(*[0] * len(fields(Report)))
        # The paper's scheme takes its first step with the initial σ as it is given.
        counts = self._restart(nutrient=self.stepping.scheme != "paper")
        self._measure(0, 0.0, counts, False, started)

    def _start_monitor(self, initial: Shape, limits: MeshLimits, state: State | None) -> None:
        """Begin to watch the run, and warn of what is doubtful from the start."""
        in_means = in_numbers(self.model, self._solution)
        self._setting = setting_of(in_means, self.domain, self._domain, initial)
        size = self._setting.interface_size(self.refinement)
        pattern = self._setting.cell_pattern(self.refinement)
        self._monitor = Monitor(
            in_means, self._domain, size, pattern, self.stepping.end, limits, self._warn
        )
        self._monitor.expect(self._solution.nodes, self._solution.levels.latest)
        if state is not None:
            self._monitor.restore(state.arrays.get("outline_error"))
        if warning := too_coarse(self._setting, self.refinement):
            self._warn("outline", warning)
        for warning in self._solution.void_conditions():
            self._warn(warning, warning)

    def _restore(self, state: State) -> None:
        if self._domain.settings.aim:
            self._domain.add_levels(int(state.arrays.get("extra_levels", 0)))
            error = float(state.arrays.get("solve_error", 1))
            self._strategy.error = min(self._strategy.error, error)
        carried = self._solution.restore(state)
        self._control.resume(int(state.arrays.get("order", self._order)))
        row = zip(fields(Report), state.arrays["report"].tolist(), strict=True)
        self.report = Report(*(int(x) if column.type is int else x for column, x in row))
        self._wanted = float(state.arrays["next_step"])
        self._strategy.robust_above = float(state.arrays["robust_above"])
        self._check_rates()
        if carried:
            self._restart()
            self._log(logging.INFO, "The state is from another mesh; it has been carried over.")

    def _restart(self, *, nutrient: bool = True) -> dict[str, Counts]:
        """Start the scheme afresh from the latest level, after a jump in the fields or a term."""
        self._check_rates()
        self._control.restart()
        time = self._solution.levels.time
        self._wanted = first_step(self.stepping, self._wanted, self._next_switch() - time)
        for method in (self._strategy.method(), RESCUE):
            try:
                counts = self._solution.restart(self.stepping.step, method, nutrient=nutrient)
            except StepFailure as failure:
                if method is RESCUE or not self._recover:
                    raise SolveError(
                        f"At the start from t = {self.time:g} {failure}. "
                        "Check its terms and options."
                    ) from failure
                self._log(logging.WARNING, f"At the start {failure}; trying the robust solver.")
            else:
                break
        self.report = replace(self.report, **self._solution.measures())
        return counts

    def _resect(self) -> bool:
        """Carry out the resections of the latest level's time. Returns whether there are any."""
        regions = self._calendar.resections_at(self._solution.levels.time)
        for region in regions:
            self._solution.resect(region)
        return bool(regions)

    def _check_rates(self) -> None:
        self._fastest = in_numbers(self.model, self._solution, fastest=True)
        check_growth_limit(self._fastest, self.stepping, self._most_nutrient())

    def _most_nutrient(self) -> float:
        return self._solution.nodes.max(self._solution.levels.latest[SIGMA])

    def _limit(self, until: float | None) -> float:
        end = self.stepping.end
        return end if until is None else min(end, checks.number("until", until))

    def _next_switch(self) -> float:
        now = self._solution.levels.time
        return next((t for t in self._calendar.stops if now < t * (1 - _ROUNDING)), math.inf)

    def _has_reached(self, time: float) -> bool:
        return self.time >= time * (1 - _ROUNDING)

    def _adapt_mesh(self) -> None:
        """Remesh if the aim calls for a further level, or a field has outgrown the mesh."""
        domain, solution = self._domain, self._solution
        if self._monitor.needs_level(self.time, self.report.nodes):
            domain.add_levels(domain.extra_levels + 1)
            try:
                solution.remesh(self.stepping.end)
            except BaseException:
                domain.add_levels(domain.extra_levels - 1)
                raise
            self._marking.forget()
            self._restart()  # the profile settles anew, unlike in the earlier time levels
            size = domain.fine_size / float(self.model.epsilon)
            self._log(logging.INFO, f"Step {self.steps + 1}: refining to cells of {size:.2g} ε.")
        elif solution.is_outgrown(fields_too=self.steps % _FIELD_CHECK == 0):
            solution.remesh(self.stepping.end)

    def _attempt(self, until: float) -> tuple[TimeStep, History, float]:
        """Try steps until one is solved, accurate enough, and inside the fine band.

        Returns it, the levels after it, and the length to try next.
        """
        solution, stepping, strategy = self._solution, self.stepping, self._strategy
        wanted, rescue, widenings = min(self._wanted, self._longest_step()), False, 0
        shortest = min(wanted, until - self.time) / 2**_MOST_REDUCTIONS
        young = len(solution.levels.times) <= _CONTINUATION_STEPS
        scale = self._monitor.tolerance_factor(self.time)
        strategy.tighten(stepping.leeway * scale * (stepping.tolerance or 0.0))
        while True:
            tau, time = next_step(stepping, self.time, wanted, until)
            if solution.data_outgrow(time * (1 - 2 * _ROUNDING)):
                solution.remesh(stepping.end)
            method = RESCUE if rescue else strategy.method(continuation=young)
            try:
                step, after = solution.try_step(tau, time, self._control.order, method)
            except StepFailure as failure:
                trouble, remedy = str(failure), "the robust solver"
                if rescue or method.phase == "robust" and not self.model.continuation():
                    wanted, remedy = tau / 2, f"τ = {tau / 2:.3g}"
                if not self._recover or wanted < shortest:
                    raise self._give_up(trouble, tau) from failure
                self._log(logging.WARNING, f"Step {self.steps + 1}: {trouble}; trying {remedy}.")
                if isinstance(failure, LinearFailure):
                    strategy.failed(tau)
                rescue = True
                continue

            verdict = self._control.judge(
                solution.levels, after, solution.nodes, tau, wanted, scale
            )
            if not verdict.accepted:
                self._control.order = verdict.order
                wanted, trouble = verdict.step, "the error estimate stayed above time.tolerance"
            elif solution.reach(after.latest) < OUTSIDE:
                self._control.order = verdict.order
                return step, after, verdict.step
            elif widenings < _MOST_WIDENINGS:
                del step  # it holds the old mesh
                solution.remesh(stepping.end, after)
                widenings += 1
                continue
            else:
                wanted, trouble, widenings = tau / 2, "the interface outran the fine band", 0
                self._log(logging.WARNING, f"Step {self.steps + 1}: {trouble}; halving τ.")
            if wanted < shortest / 2**_MOST_REDUCTIONS:  # a sudden event may need far more
                raise self._give_up(trouble, tau)

    def _longest_step(self) -> float:
        """Adaptive steps keep τ(Pσ − A) at most a half; fixed ones were checked at the start.

        Any step is shortened so that a treatment kills at most a quarter of the tumor in it.
        """
        rate = 2 * self._calendar.rate(self.time)
        if self.stepping.tolerance is not None:
            rate = max(rate, growth_rate(self._fastest, self._most_nutrient()))
        return 0.5 / rate if rate > 0 else math.inf

    def _give_up(self, trouble: str, tau: float) -> SolveError:
        return SolveError(
            f"Step {self.steps + 1} from t = {self.time:g} failed: {trouble}, last at "
            f"τ = {tau:.3g}. Try a smaller time.step or other solver options; or start again with "
            "lower rates, a mesh that resolves epsilon, or checked model terms and switches."
        )

    def _measure(
        self, step: int, tau: float, counts: Mapping[str, Counts], remeshed: bool, started: float
    ) -> None:
        phase, nutrient = (counts.get(name, Counts()) for name in ("phase", "nutrient"))
        self.report = Report(
            step=step,
            tau=tau,
            newton=phase.newton,
            krylov=phase.krylov,
            nutrient_krylov=nutrient.krylov,
            remeshed=int(remeshed),
            **self._solution.measures(),
            seconds=perf_counter() - started,
        )

    def _warn(self, kind: str, text: str) -> None:
        """Say the first warning of each kind."""
        if kind not in self._kinds_of_warning:
            self._kinds_of_warning.add(kind)
            self.warnings.append(text)
            self._log(logging.WARNING, text)

    def _log(self, level: int, message: str) -> None:
        if self.comm.rank == 0:
            logger.log(level, message)

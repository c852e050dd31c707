"""`Simulation`: a run as its user sees it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from time import perf_counter
from typing import TypeAlias

import firedrake as fd
import pyadjoint
from mpi4py import MPI

from .accuracy.choice import Setting, choose
from .adjoint.tape import TapeWriter
from .meshing.domain import Domain
from .models import Model
from .parameters import PRESETS, Box, MeshLimits, Refinement, TimeStepping
from .solvers.options import UserOptions, database
from .stepping.boundary import Boundary
from .stepping.fields import FieldFunctions
from .stepping.initial import FieldData, as_shape, starting_shapes
from .stepping.integrator import Integrator
from .stepping.log import RunLog
from .stepping.origin import Assignment, Origin
from .stepping.solution import Observer, Solution
from .stepping.strategy import SolverChoice, SolverStrategy
from .support import checks
from .support.data import Grid, Report, Snapshot, State
from .support.errors import InputError
from .support.ranks import holding_interrupts

AnyDomain: TypeAlias = Box | Grid | fd.MeshGeometry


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
        limits: a `MeshLimits`, up to which the run refines of its own accord.

    Attributes:
        report: the last step's row of history.csv.
        warnings: what has been found doubtful so far. Each is a string with a `kind`, and is
            logged too.
    """

    # For subclasses that record a run: whether it logs nothing, whether it solves as precisely as a
    # taped run does, and who else is told of its operations.
    _silent = False
    _precise = False
    _observers: Sequence[Observer] = ()

    def __init__(
        self,
        model: Model,
        domain: AnyDomain,
        initial: FieldData | None,
        time: TimeStepping,
        *,
        nutrient: FieldData = 1.0,
        refinement: Refinement | None = None,
        accuracy: str | None = None,
        supply: Sequence[int] | None = None,
        preset: str = "auto",
        solver_parameters: UserOptions | None = None,
        nutrient_parameters: UserOptions | None = None,
        recover: bool = True,
        comm: MPI.Comm | None = None,
        state: State | None = None,
        limits: MeshLimits | None = None,
    ) -> None:
        started = perf_counter()
        checks.instance("model", model, Model)
        checks.instance("time", time, TimeStepping)
        checks.optional("refinement", refinement, Refinement)
        checks.optional("solver_parameters", solver_parameters, Mapping)
        checks.optional("nutrient_parameters", nutrient_parameters, Mapping)
        checks.optional("state", state, State)
        checks.optional("limits", limits, MeshLimits)
        preset = checks.choice("preset", preset, PRESETS)
        _check_nutrient_options(model, nutrient_parameters)
        limits = limits or MeshLimits()
        tumor = 0.0 if initial is None and state else initial
        if accuracy is not None:
            domain, refinement, time = _chosen(
                accuracy, model, domain, tumor, time, refinement, comm
            )
        self.model = model
        self.domain = domain
        self.stepping = time
        self.refinement = refinement
        self._domain = Domain(domain, refinement, comm)
        self.comm = self._domain.comm

        options = {species.name: species.solver_parameters for species in model.species}
        options |= {"phase": solver_parameters, "nutrient": nutrient_parameters}
        tolerance = time.leeway * (time.tolerance or 0.0)
        choice = SolverChoice(
            preset, preset, options, for_gradient=self._precise, tolerance=tolerance
        )
        dimension = self._domain.coarse.dimension
        self._strategy = SolverStrategy(choice, dimension, adaptive=bool(time.tolerance))

        boundary = Boundary(model, self._domain, supply)
        self._solution = Solution(model, self._domain, time.scheme, boundary)
        self._tape = TapeWriter(depth=model.order(time.scheme))
        self._fields = FieldFunctions(self._solution, self._tape.link)
        self._solution.observers += [*self._observers, self._tape, self._fields]
        log = RunLog(self.comm, silent=self._silent)
        self.warnings = log.warnings
        self._integrator = Integrator(
            self._solution, time, self._strategy, limits, log, recover=recover
        )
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

        with self._taping():
            shapes = starting_shapes(model, tumor, nutrient, self._domain.coarse)
            if state is None:
                self._integrator.start(shapes, self._domain.box_or_grid, started)
            else:
                self._integrator.restore(state, shapes["u"], self._domain.box_or_grid)

    @property
    def report(self) -> Report:
        """The last step's row of history.csv."""
        return self._integrator.report

    @property
    def time(self) -> float:
        """The time that has been reached."""
        return self.report.time

    @property
    def steps(self) -> int:
        """The number of steps that have been taken."""
        return self.report.step

    @property
    def finished(self) -> bool:
        """Whether the end time has been reached."""
        return self._integrator.has_reached(self.stepping.end)

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The current mesh. A remesh replaces it, and the fields with it."""
        with self._taping():
            return self._solution.discretization.space.mesh

    @property
    def u(self) -> fd.Function:
        """The phase field: `field("u")`. Likewise `w` and `sigma`."""
        return self.field("u")

    @property
    def w(self) -> fd.Function:
        """The chemical potential."""
        return self.field("w")

    @property
    def sigma(self) -> fd.Function:
        """The nutrient."""
        return self.field("sigma")

    @property
    def solver(self) -> fd.NonlinearVariationalSolver:
        """The phase field's solver for the next step on the current mesh, for inspection."""
        with self._taping():
            return self._solution.discretization.phase.newton(self._strategy.choice()).lend()

    def field(self, name: str) -> fd.Function:
        """A field on the current mesh.

        What you write to one with a time derivative is where the next step starts. Writing to any
        other, or to one from before a remesh, makes that step raise.
        """
        names = self.model.field_names
        if name not in names:
            raise InputError(f"there is no field {name!r}; the fields are {', '.join(names)}")
        with self._taping():
            return self._fields.get(names.index(name))

    def assign(self, *, where: FieldData | None = None, **values: FieldData) -> None:
        """Change fields now, refining the mesh for a new interface: `assign(u=-1, where=ball)`.

        Args:
            where: the region to change, given as `initial` is; by default everywhere.
            values: by field, given as `initial` is. With none the scheme only starts afresh.
        """
        grid = self._domain.coarse
        writable = self.model.transient_names
        for name in values:
            if name not in writable:
                raise InputError(f"only {', '.join(writable)} can be assigned, not {name}")
        with self._changing():
            shapes = {name: as_shape(name, data, grid) for name, data in values.items()}
            region = None if where is None else as_shape("where", where, grid)
            self._integrator.assign(shapes, region)
            self._origin.assignments.append(Assignment(self.time, where, values))
            self._integrator.restart()

    def step(self, until: float | None = None) -> Report:
        """Take one step, which ends at `until`, a switch or the end time rather than pass it.

        After a SolveError or an interrupt the simulation is at a good step, and can go on.
        """
        until = self._at_most_end(until)
        if self._integrator.has_reached(until):
            raise InputError(f"until is {until:g}, but the run is already at t = {self.time:g}")
        with self._changing():
            step = self._integrator.step(until)
            self._origin.watch(step.sources)
        return self.report

    def run(self, until: float | None = None, steps: int | None = None) -> list[Report]:
        """Step to the end time, or to `until`, or for at most `steps` steps."""
        until = self._at_most_end(until)
        most = math.inf if steps is None else checks.integer("steps", steps, at_least=0)
        with self._changing():
            pass  # what was written counts even if no step is left to take
        reports: list[Report] = []
        while not self._integrator.has_reached(until) and len(reports) < most:
            reports.append(self.step(until))
        return reports

    def snapshot(self) -> Snapshot:
        """The whole mesh and its fields as arrays, on every rank."""
        with self._changing():
            solution = self._solution
            return solution.history.snapshot(self.steps, solution.nodes, self.model.field_names)

    def state(self) -> State:
        """All that is needed to go on, on any number of ranks. Every rank gets the whole of it."""
        with self._changing():
            rows = self._integrator.state_rows()
            nodes = self._solution.nodes
            nodal = {name: nodes.gather(rows.arrays[name]) for name in State.NODAL}
            return State(rows.step, rows.time, nodes.whole_grid(), rows.arrays | nodal)

    def _state_rows(self) -> State:
        """This rank's rows of `state()`, in an order of their own."""
        with self._changing():
            return self._integrator.state_rows()

    def _own_snapshot(self) -> Snapshot:
        """The fields on this rank's cells."""
        with self._changing():
            nodes = self._solution.nodes
            values = nodes.at_vertices(self._solution.history.latest)
            return Snapshot.of(
                self.steps, self.time, nodes.part.grid, self.model.field_names, values
            )

    def _root_snapshot(self) -> Snapshot | None:
        """`snapshot()` on rank 0 alone."""
        with self._changing():
            whole = self._solution.nodes.on_root(self._solution.history.latest)
        if whole is None:
            return None
        grid, values = whole
        return Snapshot.of(self.steps, self.time, grid, self.model.field_names, values)

    @property
    def _setting(self) -> Setting:
        """The model with its parameters' means, on its domain, for the choice of a finer repeat."""
        return self._integrator.setting

    def _release(self) -> None:
        """Free the mesh and solvers, which PETSc would hold on to. They return when needed."""
        self._solution.discard_mesh()

    def _at_most_end(self, until: float | None) -> float:
        end = self.stepping.end
        return end if until is None else min(end, checks.number("until", until))

    @contextmanager
    def _checking_in_remesh(self, check: Callable[[], None]) -> Iterator[None]:
        """Call `check` between the stages of a remesh. All ranks may raise there together."""
        usual = self._domain.between_stages
        self._domain.between_stages = check
        try:
            yield
        finally:
            self._domain.between_stages = usual

    @contextmanager
    def _taping(self) -> Iterator[None]:
        """Within this, pyadjoint records our operations if it is recording, and nothing else."""
        was_on = self._tape.is_on
        self._tape.is_on = self._solution.for_gradient = was_on or pyadjoint.annotate_tape()
        try:
            with pyadjoint.stop_annotating():
                yield
        finally:
            self._tape.is_on = self._solution.for_gradient = was_on

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Take up what a user has written to the fields, and show them the result afterwards.

        The block is taped, and shielded from signals.
        """
        with holding_interrupts(self.comm), self._taping():
            try:
                if self._fields.take_writes():
                    self._origin.hindrance = "its fields were written to; use assign instead"
                    self._integrator.follow_jump()
                yield
            finally:
                self._fields.update()


def _check_nutrient_options(model: Model, given: UserOptions | None) -> None:
    """Refuse options for a solver that the model does not have."""
    options = [*(given or ()), *(f"-nutrient_{key}" for key in database("nutrient_"))]
    if options and not model.quasi_steady:
        raise InputError(
            f"the nutrient solver's option {options[0]} has no effect on {type(model).__name__},"
            " whose nutrient is solved for with the phase field; use solver_parameters"
        )


@pyadjoint.no_annotations
def _chosen(
    accuracy: str,
    model: Model,
    given: AnyDomain,
    initial: FieldData | None,
    time: TimeStepping,
    refinement: Refinement | None,
    comm: MPI.Comm | None,
) -> tuple[AnyDomain, Refinement, TimeStepping]:
    """The domain, refinement and time stepping that an accuracy starts with."""
    domain = Domain(given, None, comm)
    setting = Setting(model, domain.box_or_grid, as_shape("initial", initial, domain.coarse))
    chosen, refinement, time = choose(accuracy, setting, refinement, time)
    return given if chosen is domain.coarse else chosen, refinement, time

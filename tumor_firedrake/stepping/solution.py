"""The time levels of a run, together with the mesh that carries them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import scipy.sparse as sp

from ..meshing import adapt
from ..meshing.ahead import path_ahead
from ..meshing.cells import lumped_masses
from ..meshing.demand import Demand
from ..meshing.domain import Domain
from ..meshing.geometry import Interpolation
from ..meshing.refine import Band, Phases, interface_points
from ..meshing.space import Nodes
from ..meshing.transfer import Spread, Transfer, along_interface, in_proportion
from ..models import Model
from ..models.base import SIGMA, U
from ..parameters import Refinement
from ..shapes import Shape
from ..solvers.newton import Counts
from ..support.data import Array, Grid, Snapshot, State
from ..support.errors import InputError, StepFailure
from .boundary import Boundary
from .garbage import Garbage
from .history import History
from .initial import Blend, profile, share_of, taped_expression
from .marking import Marking
from .operations import Cut, Operation, Overwrite, Remesh, Restart, TimeStep, cut
from .stepper import Stepper
from .strategy import Method
from .tape import Taping
from .views import Views

_LOOKAHEAD = 4  # steps


class Solution:
    """Changes only by moves, each of which happens wholly or not at all.

    `levels` are arrays over `nodes`. They outlive the Firedrake mesh, which is dropped early in a
    remesh to save memory, and is built again if that remesh is interrupted.
    """

    nodes: Nodes
    levels: History

    def __init__(
        self,
        model: Model,
        domain: Domain,
        scheme: str,
        boundary: Boundary,
        marking: Marking,
        witness: Callable[[Operation], object],
    ) -> None:
        self._model, self._domain, self._scheme, self._boundary = model, domain, scheme, boundary
        self._witness, self._taping = witness, Taping(model.order(scheme))
        self._marking = marking
        names, transient = model.field_names, model.transient_names
        self._views = Views(names, transient, self._taping)
        spreads: dict[str, Spread] = dict.fromkeys(transient, in_proportion)
        self._spreads = [along_interface, *map(spreads.get, names[U + 1 :])]
        self._built: Stepper | None = None
        self._sides, self._garbage = np.empty(0, dtype=np.int8), Garbage()

    @contextmanager
    def taped(self) -> Iterator[None]:
        """Within this, pyadjoint records our moves if it is recording, and nothing else."""
        before = self._taping.on
        self._taping.on = before or pyadjoint.annotate_tape()
        try:
            with pyadjoint.stop_annotating():
                yield
        finally:
            self._taping.on = before

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self._stepper.space.mesh

    def function(self, row: int) -> fd.Function:
        return self._views.get(row, self._stepper.space, self.levels.latest)

    def solver(self, method: Method) -> fd.NonlinearVariationalSolver:
        return self._stepper.phase.newton(method).lend()

    def measures(self) -> dict[str, Any]:
        """The columns of a `Report` that describe the latest level."""
        nodes, fields, time = self.nodes, self.levels.latest, self.levels.time
        return {
            "time": time,
            "nodes": len(nodes.grid.points),
            "u_min": -nodes.max(-fields[U]),
            "u_max": nodes.max(fields[U]),
            "tumor_volume": nodes.integrate((1 + fields[U]) / 2),
            "nutrient_mass": nodes.integrate(fields[SIGMA]),
            "energy": self._stepper.energy(fields, time),
        }

    def snapshot(self, step: int) -> Snapshot:
        return self.levels.snapshot(step, self.nodes, self._model.field_names)

    def phase_slopes(self) -> Array:
        """|∇u| about each of this rank's nodes."""
        nodes = self.nodes
        return nodes.own(self._marking.slopes(nodes.grid, nodes.gather(self.levels.latest[U])))

    def parameter(self, name: str) -> Array:
        return self._stepper.parameter(name, self.levels.latest, self.levels.time)

    def void_conditions(self) -> list[str]:
        return self._stepper.void_conditions()

    def start(self, shapes: Mapping[str, Shape]) -> None:
        """Mesh the initial fields and the data, and make the shapes the only level."""
        domain = self._domain
        epsilon = float(self._model.epsilon)
        seeds = shapes["u"].seeds(domain.coarse.dimension) if domain.refinement else np.empty(0)
        demand = self._marking.of_shapes(shapes)

        def place(marks: Phases | None = None) -> Band:
            def phases(points: Array) -> Array:
                u = profile("initial", shapes["u"], points, epsilon)
                return np.vstack([u, marks(points)]) if marks else u[None]

            band = domain.band_around(phases, seeds, demand)
            self.discard_mesh()
            empty = np.zeros((1, len(self._model.field_names), len(band.grid.points)))
            sides = np.zeros(empty.shape[-1], np.int8)
            self._place(band.grid, sides, np.zeros(1), empty, named=False)
            return band

        # The data are read from the forms, and those need a mesh.
        band = place()
        self._marking.read_data(self._stepper)
        demand = Demand.union([demand, self._marking.of_data(0.0)], band.grid.dimension)
        if self._marking.outgrows(band.grid, demand):
            band = place()
        if domain.refinement and domain.refinement.mark is not None:
            for _ in range(2):  # the first pass refines whole coarse cells
                band = place(self._marks_of(shapes))
        self._blend(shapes, None, band)

    def restore(self, state: State) -> bool:
        """Take up a state. Returns whether it had to be carried over to another kind of mesh."""
        domain, grid = self._domain, state.grid
        sides, times, levels = _checked_arrays(state, self._model)
        domain.check_region(grid)
        carried = not domain.could_make(grid, sides)
        if carried or not domain.refinement:
            demand = self._marking.of_fields(grid, levels[0]) if domain.refinement else None
            band, matrix = domain.band_following(grid, levels[:1, U], None, demand)
            if carried:
                levels = _transfer(grid, band.grid, matrix).apply(levels, self._spreads)
            else:
                levels = levels[..., matrix.indices]
            grid, sides = band.grid, band.sides(levels[0, U])
        self._place(grid, sides, times, levels, named=bool(domain.refinement and state.step))
        self._marking.read_data(self._stepper)
        self._marking.of_data(state.time)
        return carried

    def arrays(self) -> dict[str, Array]:
        """What `restore` needs besides the grid."""
        return {
            "names": np.array(self._model.field_names),
            "times": self.levels.times,
            "levels": self.nodes.gather(np.array(self.levels.values)),
            "sides": self.nodes.gather(self._sides),
        }

    def try_step(
        self, tau: float, time: float, order: int, method: Method
    ) -> tuple[TimeStep, History]:
        """A step and the levels after it, to be passed to `accept`; or StepFailure."""
        stepper = self._stepper
        reach = partial(_reach, self.nodes, self._sides, self._domain.refinement)
        step = TimeStep(stepper, self.levels, tau, time, order, self._fit(method), reach)
        return step, self._outcome(step)

    def accept(self, move: Operation, after: History) -> None:
        before, self.levels = self.levels, after
        self._note(move, before)

    def restart(self, tau: float, method: Method, *, nutrient: bool = True) -> dict[str, Counts]:
        """Drop the older levels, and make w and the steady fields fit the latest."""
        stepper, model = self._stepper, self._model
        kept = {*model.transient_names, *(() if nutrient else ("sigma",))}
        steady = [s for s in stepper.scalars if model.field_names[s.rows[0]] not in kept]
        move = Restart([*steady, stepper.potential], self.levels.time, tau, self._fit(method))
        self.accept(move, self._outcome(move))
        return move.counts

    def take_writes(self) -> bool:
        """Take the fields from their functions. Returns whether a user has changed any."""
        written = self._views.written(self.nodes, self.levels.latest)
        if written or self._taping.on:  # the tape must see a write that changed no value, too
            for row, function in self._views.writable().items():
                move, before = Overwrite(row, function), self.levels
                self.levels = move.forward(before, {})
                self._note(move, before, show=False)
        if written and self.reach(self.levels.latest):
            self._follow(self.nodes.gather(self.levels.latest[[U]]))
        return written

    def assign(self, shapes: Mapping[str, Shape], where: Shape | None) -> None:
        """Put shapes into fields, on a mesh that is fine at the old interface and at the new."""
        epsilon, band = float(self._model.epsilon), None

        def changed(u: Array, points: Array) -> Array:
            share = 1.0 if where is None else share_of(where, points, epsilon)
            return share * profile("u", shapes["u"], points, epsilon) + (1 - share) * u

        demand = self._marking.of_shapes(shapes if where is None else {**shapes, "where": where})
        if "u" in shapes:
            band = self._make_room(changed, [shapes["u"], *([where] if where else [])], demand)
        elif self._marking.outgrows(self.nodes.grid, demand):
            band = self._make_room(lambda u, points: u, [], demand)
        self._blend(shapes, where, band)

    def resect(self, region: Shape) -> None:
        """Make a region healthy, on a mesh that is fine at the old interface and at the new."""
        share = partial(share_of, region, epsilon=float(self._model.epsilon))
        band = self._make_room(lambda u, points: cut(u, share(points)), [region])
        move = Cut(self.nodes.own(share(self.nodes.grid.points)))
        self.accept(move, move.forward(self.levels, {}))
        self._take_sides(band)

    def reach(self, fields: Array) -> int:
        """0 while the interface is well inside the fine band; else NEAR or OUTSIDE."""
        return _reach(self.nodes, self._sides, self._domain.refinement, fields)

    def is_outgrown(self, *, fields_too: bool) -> bool:
        """Whether the interface, a marked node or one of the other fields needs a new mesh."""
        refinement, latest = self._domain.refinement, self.levels.latest
        if refinement is None:
            return False
        if refinement.every_step or self.reach(latest):
            return True
        if refinement.mark is not None:
            marked = self._stepper.marked(refinement.mark, latest, self.levels.time)
            if self.nodes.max(1.0 * marked * (np.abs(self._sides) == adapt.OUTSIDE)) > 0:
                return True
        if not (fields_too and refinement.tolerance):
            return False
        return self._marking.fields_outgrow(self.nodes.grid, self.nodes.gather(latest))

    def data_outgrow(self, time: float) -> bool:
        """Whether the data of a step that ends at a time need a new mesh."""
        return self._marking.data_outgrow(self.nodes.grid, time)

    def remesh(self, end: float, trial: History | None = None) -> None:
        """Build a mesh around the interface, and that of a `trial` step, to last until `end`."""
        refinement, levels = self._domain.refinement, trial or self.levels
        assert refinement is not None
        u = self.nodes.gather(np.array([fields[U] for fields in levels.values]))
        phases, path = [u[0], *([u[1]] if trial else [])], None
        if not refinement.every_step and len(u) > 1:
            if refinement.ahead:
                grid, steps = self.nodes.grid, len(u) - 1
                left = (end - levels.time) / (levels.time - levels.times[-1]) * steps
                points = interface_points(grid, u[:1], refinement.threshold)
                path = path_ahead(grid, points, u[0], u[-1], steps, left, self._domain.fine_size)
            # Where the bulk drifts across the threshold, a padding by distance is no help.
            phases.append(u[0] + _LOOKAHEAD * (u[0] - u[1]))
        self._follow(np.array(phases), path)

    @property
    def _stepper(self) -> Stepper:
        if self._built is None:
            levels = self.nodes.gather(np.array(self.levels.values))
            self._place(self.nodes.grid, self.nodes.gather(self._sides), self.levels.times, levels)
        assert self._built is not None
        return self._built

    def _place(
        self, grid: Grid, sides: Array, times: Array, levels: Array, *, named: bool = True
    ) -> None:
        """Build the mesh of a grid, given arrays over all its points."""
        space = self._domain.space(grid, time=float(times[0]) if named else None)
        stepper = Stepper(self._model, space, self._scheme, self._boundary)
        own = History(times, tuple(space.own(levels))), space.own(sides)
        self._built, self.nodes, (self.levels, self._sides) = stepper, space.nodes, own

    def _follow(self, phases: Array, path: Array | None = None) -> None:
        phases = np.vstack([phases, self._marks(self.levels.latest)])
        self.discard_mesh()  # first, so that netgen can have its memory
        self._move_to(*self._domain.band_following(self.nodes.grid, phases, path, self._demand()))

    def _demand(self, *more: Demand) -> Demand:
        """All that the present fields and data ask for."""
        grid = self.nodes.grid
        demands = [self._marking.in_force(), *more]
        if self._domain.settings.tolerance:  # else the fields need not be gathered
            demands.insert(0, self._marking.of_fields(grid, self.nodes.gather(self.levels.latest)))
        return Demand.union(demands, grid.dimension)

    def _marks(self, fields: Array) -> Array:
        """A user's marks on the whole grid, as a phase field that is 0 there and 1 elsewhere.

        The result has one row, or none if there are no marks.
        """
        mark = self._domain.settings.mark
        if mark is None:
            return np.empty((0, len(self.nodes.grid.points)))
        return self.nodes.gather(1.0 - self._stepper.marked(mark, fields, self.levels.time))[None]

    def _marks_of(self, shapes: Mapping[str, Shape]) -> Phases:
        """The marks for fields that have the given shapes, as a function of points."""
        grid = self.nodes.grid
        fields = np.zeros((len(self._model.field_names), len(grid.points)))
        for name, shape in shapes.items():
            values = profile(
                _LABELS.get(name, name), shape, grid.points, float(self._model.epsilon)
            )
            fields[self._model.field_names.index(name)] = values
        marks = self._marks(self.nodes.own(fields))
        interpolation = Interpolation(grid)
        return lambda points: marks @ interpolation(points).T

    def _move_to(self, band: Band, matrix: sp.csr_array) -> None:
        self.discard_mesh()
        old, before = self.nodes, self.levels
        transfer = _transfer(old.grid, band.grid, matrix)
        levels = transfer.apply(old.gather(np.array(before.values)), self._spreads)
        self._place(band.grid, band.sides(levels[0, U]), before.times, levels)
        self._note(Remesh(old, self.nodes, transfer, self._spreads), before)

    def _make_room(
        self, changed: Callable[[Array, Array], Array], shapes: Sequence[Shape], *more: Demand
    ) -> Band | None:
        """Refine for what u at some points is to be `changed` to, and about the shapes."""
        domain, grid = self._domain, self.nodes.grid
        if not domain.refinement:
            return None
        u, interpolation = self.nodes.gather(self.levels.latest[U]), Interpolation(grid)

        marks = self._marks(self.levels.latest)

        def phases(points: Array) -> Array:
            matrix = interpolation(points)
            old = matrix @ u
            return np.vstack([old, changed(old, points), marks @ matrix.T])

        seeds = [shape.seeds(grid.dimension) for shape in shapes]
        seeds.append(interface_points(grid, u[None], domain.refinement.threshold))
        band = domain.band_around(phases, np.concatenate(seeds), self._demand(*more))
        self._move_to(band, interpolation(band.grid.points))
        return band

    def discard_mesh(self) -> None:
        stepper, self._built = self._built, None
        if stepper is None:
            return
        self._views.retire()
        stepper.close()
        del stepper
        self._garbage.add(len(self.nodes.grid.cells), self.nodes.comm)

    def _blend(self, shapes: Mapping[str, Shape], where: Shape | None, band: Band | None) -> None:
        stepper, model, moves = self._stepper, self._model, []
        for name, shape in shapes.items():
            row, label = model.field_names.index(name), _LABELS.get(name, name)
            expression = taped_expression(shape) if self._taping.on else None
            formula = None if expression is None else stepper.nodal(label, row, expression)
            moves.append(Blend(row, label, shape, where, stepper.space, model.epsilon, formula))
        outcomes = [self.levels]
        for move in moves:  # all of them first, since one may be refused
            outcomes.append(move.forward(outcomes[-1], {}))
        least = -self.nodes.max(-outcomes[-1].latest[SIGMA])
        if "sigma" in shapes and where is None and least < 0:
            raise InputError(f"nutrient must be at least 0, not {least:g}")
        for move, after in zip(moves, outcomes[1:], strict=True):
            self.accept(move, after)
        self._take_sides(band)

    def _take_sides(self, band: Band | None) -> None:
        if band is not None:
            self._sides = self.nodes.own(band.sides(self.nodes.gather(self.levels.latest[U])))

    def _fit(self, method: Method) -> Method:
        return replace(method, precise=True) if self._taping.on else method

    def _outcome(self, move: Operation) -> History:
        stepper = self._stepper
        try:
            return move.forward(self.levels, {})
        except StepFailure:
            raise
        except BaseException:  # a solver that was left halfway cannot be trusted
            stepper.close(destroy=False)
            raise

    def _note(self, move: Operation, before: History, *, show: bool = True) -> None:
        self._witness(move)
        self._taping.note(move, before, self.levels)
        if show:
            self._views.show(self.levels.latest)


_LABELS = {"u": "initial", "sigma": "nutrient"}


def _reach(nodes: Nodes, sides: Array, refinement: Refinement | None, fields: Array) -> int:
    if refinement is None:
        return 0
    return int(nodes.max(1.0 * adapt.reach(sides, fields[U], refinement.threshold)))


def _transfer(old: Grid, new: Grid, matrix: sp.csr_array) -> Transfer:
    return Transfer(matrix, lumped_masses(old), lumped_masses(new))


def _checked_arrays(state: State, model: Model) -> tuple[Array, Array, Array]:
    """A state's sides, times and levels, with the fields in the model's order."""
    saved = state.arrays.get("names", np.array(["u", "w", "sigma"])).tolist()
    if sorted(saved) != sorted(model.field_names):
        raise InputError(
            f"state has the fields {', '.join(saved)}, but the model has "
            f"{', '.join(model.field_names)}"
        )
    sides, times, levels = (state.arrays[name] for name in ("sides", "times", "levels"))
    if levels.shape != (len(times), len(saved), len(state.grid.points)):
        raise InputError("state has fields that do not fit its mesh")
    if not np.isfinite(levels).all():
        raise InputError("state has values that are not finite; start again from an earlier one")
    return sides, times, levels[:, [saved.index(name) for name in model.field_names]]

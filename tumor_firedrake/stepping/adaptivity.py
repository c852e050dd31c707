"""When a run gets a new mesh, and which (the paper's section 7).

The mesh has a band of fine cells around the interface. The band is padded, so that it lasts for
many steps, and is made again when the interface nears its edge or `Marking` asks for more.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from ..meshing.ahead import path_ahead
from ..meshing.balance import balanced
from ..meshing.band import Zone, farthest_zone
from ..meshing.demand import Demand
from ..meshing.nodes import Nodes
from ..meshing.part import Part
from ..meshing.refine import Phases, interface_points
from ..meshing.transfer import Locator
from ..models import Model
from ..models.base import U
from ..shapes import Shape
from ..support.data import Array, State
from ..support.errors import InputError
from ..support.ranks import rows_of_rank
from ..treatments import Resection
from .history import History
from .initial import argument_name, check_region, indicator, own_seeds, profile
from .marking import Marking
from .operations import Resect, resected
from .solution import Solution

_LOOKAHEAD = 4  # steps


class Adaptivity:
    """Keeps a solution on a mesh that suits it. On a fixed mesh it only places the solution.

    Every method is collective, and each rank works on its own part of the mesh.
    """

    def __init__(self, solution: Solution, marking: Marking) -> None:
        self._solution = solution
        self._domain = solution.domain
        self._marking = marking
        self._zones = np.empty(0, dtype=np.int8)  # of the own nodes, with the sign of u there

    @property
    def _epsilon(self) -> float:
        return float(self._solution.model.epsilon)

    # The first mesh

    def start(self, shapes: Mapping[str, Shape]) -> None:
        """Mesh the initial fields and the data, and put the shapes into the fields."""
        domain = self._domain
        marking = self._marking
        demand = marking.of_shapes(shapes)
        seeds = self._seeds(shapes["u"]) if domain.refinement else np.empty(0)

        # The data are read from the forms, and those need a mesh.
        self._place_initial(shapes["u"], seeds, demand)
        self._check_resections()
        marking.read_data(self._solution.discretization)
        demand = Demand.union([demand, marking.of_data(0.0)], domain.coarse.dimension)
        if marking.outgrows(self._solution.nodes, demand):
            self._place_initial(shapes["u"], seeds, demand)
        if domain.refinement and domain.refinement.mark is not None:
            for _ in range(2):  # the first pass refines whole coarse cells
                self._place_initial(shapes["u"], seeds, demand, self._marks_of(shapes))
        self._solution.assign(shapes, None)
        self._take_zones()

    def _check_resections(self) -> None:
        nodes = self._solution.nodes
        for treatment in self._solution.model.treatments:
            if isinstance(treatment, Resection):
                check_region("a resection's region", treatment.region, nodes, self._epsilon)

    def restore(self, state: State) -> bool:
        """Take up a state. Returns whether it had to be carried over to another kind of mesh."""
        domain = self._domain
        solution = self._solution
        saved, zones, history = self._read(state)
        domain.check_region(saved)
        carried = not domain.could_make(saved, zones)
        named = bool(domain.refinement and state.step)
        if domain.refinement and not carried:
            solution.take_over(saved.nodes.part, saved, history, named=named)
            interpolation = saved.interpolation(solution.nodes.points, nodes_only=True)
            self._zones = interpolation.apply(zones).astype(np.int8)
        else:
            latest = history.latest
            demand = self._marking.of_fields(saved.nodes, latest) if domain.refinement else None
            part = domain.band_following(saved, latest[[U]], None, demand)
            place = solution.carry_over if carried else solution.take_over
            place(part, saved, history, named=named)
            self._take_zones()
        self._marking.read_data(solution.discretization)
        self._marking.of_data(state.time)
        return carried

    def _read(self, state: State) -> tuple[Locator, Array, History]:
        """A state's mesh, and its zones and history at this rank's rows of the points."""
        comm = self._domain.comm
        grid = state.grid
        order = _checked_order(state, self._solution.model)
        self._domain.check_cells(grid)
        rows = state.rows(rows_of_rank(len(grid.points), comm), rows_of_rank(len(grid.cells), comm))
        nodes = Nodes.in_rows(balanced(Part.of_rows(rows.grid, comm)), len(rows.grid.points))
        values = np.asarray(rows.arrays["levels"])[:, order]
        if nodes.any(~np.isfinite(values)):
            raise InputError(
                "state has values that are not finite; start again from an earlier one"
            )
        history = History(rows.arrays["times"], tuple(values))
        return Locator(nodes), np.asarray(rows.arrays["sides"]), history

    def arrays(self) -> dict[str, Array]:
        """What `restore` needs besides the mesh, under the names that checkpoints give it."""
        return {
            "names": np.array(self._solution.model.field_names),
            "times": self._solution.history.times,
            "levels": np.array(self._solution.history.values),
            "sides": self._zones,
        }

    # Whether the mesh still serves

    def zone_of(self, fields: Array) -> Zone:
        """The farthest zone of the present band to which the interface of some fields has come."""
        return self._zone_finder()(fields)

    def band_test(self) -> Callable[[Array], bool]:
        """A test of whether the interface has left the present band. It outlasts a remesh."""
        zone_of = self._zone_finder()
        return lambda fields: zone_of(fields) == Zone.OUTSIDE

    def is_outgrown(self, *, fields_too: bool) -> bool:
        """Whether the interface, a marked node or one of the other fields needs a new mesh."""
        refinement = self._domain.refinement
        solution = self._solution
        history = solution.history
        if refinement is None:
            return False
        if refinement.every_step or self.zone_of(history.latest) != Zone.CORE:
            return True
        if refinement.mark is not None:
            marked = solution.discretization.marked(refinement.mark, history.latest, history.time)
            if solution.nodes.any(marked & (np.abs(self._zones) == Zone.OUTSIDE)):
                return True
        if not (fields_too and refinement.tolerance):
            return False
        return self._marking.fields_outgrow(solution.nodes, history.latest)

    def data_outgrow(self, time: float) -> bool:
        """Whether the data of a step that ends at a time need a new mesh."""
        return self._marking.data_outgrow(self._solution.nodes, time)

    # New meshes

    def remesh(self, end: float, trial: History | None = None) -> None:
        """Build a mesh around the interface, and that of a `trial` step, to last until `end`."""
        refinement = self._domain.refinement
        assert refinement is not None
        history = trial or self._solution.history
        u = np.array([fields[U] for fields in history.values])
        phases = [u[0], u[1]] if trial else [u[0]]
        path = None
        if not refinement.every_step and len(u) > 1:
            if refinement.ahead:
                path = self._path_ahead(u, history, end)
            # Where the bulk drifts across the threshold, a padding by distance is no help.
            phases.append(u[0] + _LOOKAHEAD * (u[0] - u[1]))
        self._follow(np.array(phases), path)

    def add_level(self, end: float) -> None:
        """Halve the cells at the interface, now and on all later meshes."""
        domain = self._domain
        domain.add_levels(domain.extra_levels + 1)
        try:
            self.remesh(end)
        except BaseException:
            domain.add_levels(domain.extra_levels - 1)
            raise
        self._marking.forget()

    def follow_jump(self) -> None:
        """Remesh if a user's change has moved the interface towards the band's edge."""
        latest = self._solution.history.latest
        if self.zone_of(latest) != Zone.CORE:
            self._follow(latest[[U]])

    def assign(self, shapes: Mapping[str, Shape], where: Shape | None) -> None:
        """Put shapes into fields, on a mesh that is fine at the old interface and at the new."""

        def assigned(u: Array, points: Array) -> Array:
            chi = 1.0 if where is None else self._indicator(where, points)
            return chi * self._profile("u", shapes["u"], points) + (1 - chi) * u

        if where is not None:
            check_region("where", where, self._solution.nodes, self._epsilon)
        demand = self._marking.of_shapes(shapes if where is None else {**shapes, "where": where})
        remeshed = "u" in shapes or self._marking.outgrows(self._solution.nodes, demand)
        if "u" in shapes:
            outlines = [shapes["u"]] if where is None else [shapes["u"], where]
            self._refine_for(assigned, outlines, demand)
        elif remeshed:
            self._refine_for(lambda u, points: u, [], demand)
        self._solution.assign(shapes, where)
        if remeshed:
            self._take_zones()

    def resect(self, region: Shape) -> None:
        """Make a region healthy, on a mesh that is fine at the old interface and at the new."""
        solution = self._solution
        fraction = partial(self._indicator, region)
        self._refine_for(lambda u, points: resected(u, fraction(points)), [region])
        solution.apply(Resect(fraction(solution.nodes.points)))
        self._take_zones()

    def _place_initial(
        self, tumor: Shape, seeds: Array, demand: Demand, marks: Phases | None = None
    ) -> None:
        """Build a mesh for the initial tumor, with all fields 0."""

        def phases(points: Array) -> Array:
            u = self._profile("initial", tumor, points)
            return np.vstack([u, marks(points)]) if marks else u[None]

        self._solution.start_on(self._domain.band_around(phases, seeds, demand))

    def _path_ahead(self, u: Array, history: History, end: float) -> Array:
        """Where the interface is going, from u at all times of a history."""
        steps = len(u) - 1
        steps_left = (end - history.time) / (history.time - history.times[-1]) * steps
        points = self._interface_points(u[0])
        nodes = self._solution.nodes
        return path_ahead(nodes, points, u[0], u[-1], steps, steps_left, self._domain.fine_size)

    def _follow(self, phases: Array, path: Array | None = None) -> None:
        """Move to a mesh around some phase fields on the present one, and around a path."""
        solution = self._solution
        phases = np.vstack([phases, self._marks(solution.history.latest)])
        solution.discard_mesh()  # first, so that netgen can have its memory
        present = Locator(solution.nodes)
        solution.move_to(
            self._domain.band_following(present, phases, path, self._demand()), present
        )
        self._take_zones()

    def _refine_for(
        self, changed: Callable[[Array, Array], Array], outlines: Sequence[Shape], *more: Demand
    ) -> None:
        """Move to a mesh that also suits what u is about to be `changed` to, and some outlines."""
        if self._domain.refinement is None:
            return
        solution = self._solution
        latest = solution.history.latest
        fields = np.vstack([latest[U], self._marks(latest)])
        present = Locator(solution.nodes)

        def phases(points: Array) -> Array:
            old = present.interpolation(points).apply(fields)
            return np.vstack([old, changed(old[0], points)])

        seeds = np.concatenate([*map(self._seeds, outlines), self._interface_points(latest[U])])
        solution.move_to(self._domain.band_around(phases, seeds, self._demand(*more)), present)
        self._take_zones()

    def _demand(self, *more: Demand) -> Demand:
        """All that the present fields and data ask for."""
        solution = self._solution
        of_fields = self._marking.of_fields(solution.nodes, solution.history.latest)
        return Demand.union([of_fields, self._marking.in_force(), *more], solution.nodes.dimension)

    def _marks(self, fields: Array) -> Array:
        """A user's marks, as a phase field that is 0 there and 1 elsewhere.

        The result has one row, or none if there are no marks.
        """
        solution = self._solution
        mark = self._domain.given_refinement.mark
        if mark is None:
            return fields[:0]
        return 1.0 - solution.discretization.marked(mark, fields, solution.history.time)[None]

    def _marks_of(self, shapes: Mapping[str, Shape]) -> Phases:
        """The marks for fields that have the given shapes, as a function of points."""
        nodes = self._solution.nodes
        names = self._solution.model.field_names
        fields = np.zeros((len(names), len(nodes.points)))
        for name, shape in shapes.items():
            fields[names.index(name)] = self._profile(argument_name(name), shape, nodes.points)
        marks = self._marks(fields)
        present = Locator(nodes)
        return lambda points: present.interpolation(points).apply(marks)

    def _interface_points(self, u: Array) -> Array:
        nodes = self._solution.nodes
        assert self._domain.refinement is not None
        threshold = self._domain.refinement.threshold
        return interface_points(nodes.part.grid, nodes.at_vertices(u)[None], threshold)

    def _profile(self, name: str, shape: Shape, points: Array) -> Array:
        return profile(name, shape, points, self._epsilon, self._domain.comm)

    def _indicator(self, region: Shape, points: Array) -> Array:
        return indicator(region, points, self._epsilon, self._domain.comm)

    def _seeds(self, shape: Shape) -> Array:
        return own_seeds(shape, self._domain.coarse.dimension, self._domain.comm)

    def _take_zones(self) -> None:
        """Note the zones of the mesh on which the solution now lies, with the signs of its u."""
        solution = self._solution
        signs = np.sign(solution.history.latest[U])
        self._zones = (signs * self._domain.zones(solution.nodes)).astype(np.int8)

    def _zone_finder(self) -> Callable[[Array], Zone]:
        refinement = self._domain.refinement
        if refinement is None:
            return lambda fields: Zone.CORE
        zone_of = partial(farthest_zone, self._solution.nodes, self._zones, refinement.threshold)
        return lambda fields: zone_of(fields[U])


def _checked_order(state: State, model: Model) -> list[int]:
    """For each of the model's fields, its place among those of a state."""
    saved = state.arrays.get("names", np.array(["u", "w", "sigma"])).tolist()
    if sorted(saved) != sorted(model.field_names):
        raise InputError(
            f"state has the fields {', '.join(saved)}, but the model has "
            f"{', '.join(model.field_names)}"
        )
    shape = len(state.arrays["times"]), len(saved), len(state.grid.points)
    if state.arrays["levels"].shape != shape:
        raise InputError("state has fields that do not fit its mesh")
    return [saved.index(name) for name in model.field_names]

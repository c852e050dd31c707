"""When a run gets a new mesh, and which (the paper's section 7).

The mesh has a band of fine cells around the interface. The band is padded, so that it lasts for
many steps, and is made again when the interface nears its edge or `Marking` asks for more.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from ..meshing.ahead import path_ahead
from ..meshing.demand import Demand
from ..meshing.geometry import Interpolation
from ..meshing.refine import Band, Phases, Zone, farthest_zone, interface_points
from ..meshing.space import Nodes
from ..models import Model
from ..models.base import U
from ..shapes import Shape
from ..support.data import Array, State
from ..support.errors import InputError
from .history import History
from .initial import argument_name, indicator, profile
from .marking import Marking
from .operations import Resect, resected
from .solution import Solution

_LOOKAHEAD = 4  # steps


class Adaptivity:
    """Keeps a solution on a mesh that suits it. On a fixed mesh it only places the solution."""

    def __init__(self, solution: Solution, marking: Marking) -> None:
        self._solution = solution
        self._domain = solution.domain
        self._marking = marking
        self._zones = np.empty(0, dtype=np.int8)  # `Band.zones`, at all points of the grid
        self._own_zones = self._zones

    @property
    def _epsilon(self) -> float:
        return float(self._solution.model.epsilon)

    # The first mesh

    def start(self, shapes: Mapping[str, Shape]) -> None:
        """Mesh the initial fields and the data, and put the shapes into the fields."""
        domain = self._domain
        marking = self._marking
        demand = marking.of_shapes(shapes)
        seeds = shapes["u"].seeds(domain.coarse.dimension) if domain.refinement else np.empty(0)

        # The data are read from the forms, and those need a mesh.
        band = self._place_initial(shapes["u"], seeds, demand)
        marking.read_data(self._solution.discretization)
        demand = Demand.union([demand, marking.of_data(0.0)], band.grid.dimension)
        if marking.outgrows(band.grid, demand):
            band = self._place_initial(shapes["u"], seeds, demand)
        if domain.refinement and domain.refinement.mark is not None:
            for _ in range(2):  # the first pass refines whole coarse cells
                band = self._place_initial(shapes["u"], seeds, demand, self._marks_of(shapes))
        self._solution.assign(shapes, None)
        self._take_zones(band)

    def restore(self, state: State) -> bool:
        """Take up a state. Returns whether it had to be carried over to another kind of mesh."""
        domain = self._domain
        solution = self._solution
        grid = state.grid
        zones, times, values = _checked_arrays(state, solution.model)
        domain.check_region(grid)
        carried = not domain.could_make(grid, zones)
        if carried or not domain.refinement:
            demand = self._marking.of_fields(grid, values[0]) if domain.refinement else None
            band, interpolation = domain.band_following(grid, values[:1, U], None, demand)
            if carried:
                values = solution.transfer(grid, band.grid, interpolation).apply(values)
            else:  # the same points, perhaps in another order
                values = values[..., interpolation.indices]
            grid = band.grid
            zones = band.zones(values[0, U])
        solution.place(grid, times, values, named=bool(domain.refinement and state.step))
        self._set_zones(zones)
        self._marking.read_data(solution.discretization)
        self._marking.of_data(state.time)
        return carried

    def arrays(self) -> dict[str, Array]:
        """What `restore` needs besides the grid, under the names that checkpoints give it."""
        return {
            "names": np.array(self._solution.model.field_names),
            "times": self._solution.history.times,
            "levels": self._solution.whole_history(),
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
            if solution.nodes.any(marked & (np.abs(self._own_zones) == Zone.OUTSIDE)):
                return True
        if not (fields_too and refinement.tolerance):
            return False
        return self._marking.fields_outgrow(solution.grid, solution.nodes.gather(history.latest))

    def data_outgrow(self, time: float) -> bool:
        """Whether the data of a step that ends at a time need a new mesh."""
        return self._marking.data_outgrow(self._solution.grid, time)

    # New meshes

    def remesh(self, end: float, trial: History | None = None) -> None:
        """Build a mesh around the interface, and that of a `trial` step, to last until `end`."""
        refinement = self._domain.refinement
        assert refinement is not None
        history = trial or self._solution.history
        u = self._solution.nodes.gather(np.array([fields[U] for fields in history.values]))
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
            self._follow(self._solution.nodes.gather(latest[[U]]))

    def assign(self, shapes: Mapping[str, Shape], where: Shape | None) -> None:
        """Put shapes into fields, on a mesh that is fine at the old interface and at the new."""

        def assigned(u: Array, points: Array) -> Array:
            chi = 1.0 if where is None else indicator(where, points, self._epsilon)
            return chi * profile("u", shapes["u"], points, self._epsilon) + (1 - chi) * u

        demand = self._marking.of_shapes(shapes if where is None else {**shapes, "where": where})
        band = None
        if "u" in shapes:
            outlines = [shapes["u"]] if where is None else [shapes["u"], where]
            band = self._refine_for(assigned, outlines, demand)
        elif self._marking.outgrows(self._solution.grid, demand):
            band = self._refine_for(lambda u, points: u, [], demand)
        self._solution.assign(shapes, where)
        self._take_zones(band)

    def resect(self, region: Shape) -> None:
        """Make a region healthy, on a mesh that is fine at the old interface and at the new."""
        solution = self._solution
        fraction = partial(indicator, region, epsilon=self._epsilon)
        band = self._refine_for(lambda u, points: resected(u, fraction(points)), [region])
        solution.apply(Resect(solution.nodes.own(fraction(solution.grid.points))))
        self._take_zones(band)

    def _place_initial(
        self, tumor: Shape, seeds: Array, demand: Demand, marks: Phases | None = None
    ) -> Band:
        """Build a mesh for the initial tumor, with all fields 0."""

        def phases(points: Array) -> Array:
            u = profile("initial", tumor, points, self._epsilon)
            return np.vstack([u, marks(points)]) if marks else u[None]

        solution = self._solution
        band = self._domain.band_around(phases, seeds, demand)
        solution.discard_mesh()
        zeros = np.zeros((1, len(solution.model.field_names), len(band.grid.points)))
        solution.place(band.grid, np.zeros(1), zeros, named=False)
        return band

    def _path_ahead(self, u: Array, history: History, end: float) -> Array:
        """Where the interface is going, from u at all times of a history."""
        assert self._domain.refinement is not None
        grid = self._solution.grid
        steps = len(u) - 1
        steps_left = (end - history.time) / (history.time - history.times[-1]) * steps
        points = interface_points(grid, u[:1], self._domain.refinement.threshold)
        return path_ahead(grid, points, u[0], u[-1], steps, steps_left, self._domain.fine_size)

    def _follow(self, phases: Array, path: Array | None = None) -> None:
        """Move to a mesh around some phase fields on the present one, and around a path."""
        solution = self._solution
        phases = np.vstack([phases, self._marks(solution.history.latest)])
        solution.discard_mesh()  # first, so that netgen can have its memory
        demand = self._demand()
        band, interpolation = self._domain.band_following(solution.grid, phases, path, demand)
        solution.move_to(band.grid, interpolation)
        self._take_zones(band)

    def _refine_for(
        self, changed: Callable[[Array, Array], Array], outlines: Sequence[Shape], *more: Demand
    ) -> Band | None:
        """Move to a mesh that also suits what u is about to be `changed` to, and some outlines."""
        refinement = self._domain.refinement
        if refinement is None:
            return None
        solution = self._solution
        grid = solution.grid
        u = solution.nodes.gather(solution.history.latest[U])
        marks = self._marks(solution.history.latest)
        interpolation = Interpolation(grid)

        def phases(points: Array) -> Array:
            matrix = interpolation(points)
            old = matrix @ u
            return np.vstack([old, changed(old, points), marks @ matrix.T])

        seeds = [shape.seeds(grid.dimension) for shape in outlines]
        seeds.append(interface_points(grid, u[None], refinement.threshold))
        band = self._domain.band_around(phases, np.concatenate(seeds), self._demand(*more))
        solution.move_to(band.grid, interpolation(band.grid.points))
        self._take_zones(band)
        return band

    def _demand(self, *more: Demand) -> Demand:
        """All that the present fields and data ask for."""
        solution = self._solution
        demands = [self._marking.in_force(), *more]
        if self._domain.given_refinement.tolerance:  # else the fields need not be gathered
            fields = solution.nodes.gather(solution.history.latest)
            demands.insert(0, self._marking.of_fields(solution.grid, fields))
        return Demand.union(demands, solution.grid.dimension)

    def _marks(self, fields: Array) -> Array:
        """A user's marks on the whole grid, as a phase field that is 0 there and 1 elsewhere.

        The result has one row, or none if there are no marks.
        """
        solution = self._solution
        mark = self._domain.given_refinement.mark
        if mark is None:
            return np.empty((0, len(solution.grid.points)))
        marked = solution.discretization.marked(mark, fields, solution.history.time)
        return solution.nodes.gather(1.0 - marked)[None]

    def _marks_of(self, shapes: Mapping[str, Shape]) -> Phases:
        """The marks for fields that have the given shapes, as a function of points."""
        grid = self._solution.grid
        names = self._solution.model.field_names
        fields = np.zeros((len(names), len(grid.points)))
        for name, shape in shapes.items():
            values = profile(argument_name(name), shape, grid.points, self._epsilon)
            fields[names.index(name)] = values
        marks = self._marks(self._solution.nodes.own(fields))
        interpolation = Interpolation(grid)
        return lambda points: marks @ interpolation(points).T

    def _take_zones(self, band: Band | None) -> None:
        """Note the zones of the band on which the solution now lies, with the signs of its u."""
        if band is not None:
            solution = self._solution
            self._set_zones(band.zones(solution.nodes.gather(solution.history.latest[U])))

    def _set_zones(self, zones: Array) -> None:
        self._zones = zones
        self._own_zones = self._solution.nodes.own(zones)

    def _zone_finder(self) -> Callable[[Array], Zone]:
        refinement = self._domain.refinement
        if refinement is None:
            return lambda fields: Zone.CORE
        return partial(_zone_of, self._solution.nodes, self._own_zones, refinement.threshold)


def _zone_of(nodes: Nodes, zones: Array, threshold: float, fields: Array) -> Zone:
    return Zone(max(nodes.comm.allgather(farthest_zone(zones, fields[U], threshold))))


def _checked_arrays(state: State, model: Model) -> tuple[Array, Array, Array]:
    """A state's zones, times and history, with the fields in the model's order."""
    saved = state.arrays.get("names", np.array(["u", "w", "sigma"])).tolist()
    if sorted(saved) != sorted(model.field_names):
        raise InputError(
            f"state has the fields {', '.join(saved)}, but the model has "
            f"{', '.join(model.field_names)}"
        )
    times = state.arrays["times"]
    values = state.arrays["levels"]
    if values.shape != (len(times), len(saved), len(state.grid.points)):
        raise InputError("state has fields that do not fit its mesh")
    if not np.isfinite(values).all():
        raise InputError("state has values that are not finite; start again from an earlier one")
    order = [saved.index(name) for name in model.field_names]
    return state.arrays["sides"], times, values[:, order]

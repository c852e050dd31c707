"""What the mesh follows beside the interface: the other fields, the data, and a user's own term."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..maps import Map
from ..meshing.demand import Demand, GradientJumps, Scan
from ..meshing.domain import Domain
from ..meshing.nodes import Nodes
from ..meshing.refine import oversized_cells
from ..meshing.space import Space, part_of
from ..models import Model
from ..models.base import SIGMA, U
from ..shapes import Shape
from ..shapes.base import point_text
from ..support.data import Array
from ..support.errors import InputError
from ..support.forms import lumped
from ..support.functions import flat
from ..support.ranks import concatenated
from .discretization import Discretization
from .initial import data_of
from .spatial_data import Datum, Formula

_OVERSIZE = 1.5  # a cell may have about twice the allowed error before the mesh is made again
_MARK_TOLERANCE = 0.1  # enough to find the edges of a marked region
_DATA_FRACTION = 0.25  # of the limit on the nodes, which one datum may ask for
_SPINODAL = 0.4  # about the distance of u from a well at which a bulk separates


@dataclass(eq=False)
class _Watched:
    """A datum, and what it asked for when its inputs last changed."""

    datum: Datum
    on_boundary: bool = False
    is_mark: bool = False
    inputs: object = None
    demand: Demand | None = None


class Marking:
    """The demands on the mesh of one run. Every method is collective, and all ranks agree.

    `warn` gets a kind and a sentence for whatever the mesh cannot be made to resolve.
    """

    def __init__(
        self, model: Model, domain: Domain, most_nodes: int, warn: Callable[[str, str], None]
    ) -> None:
        self._model = model
        self._domain = domain
        self._most_nodes = most_nodes
        self._warn = warn
        self._time = fd.Constant(0.0)
        self._watched: list[_Watched] = []
        self._in_force: list[Demand] = []
        self._jumps: tuple[Nodes, GradientJumps] | None = None

    @property
    def _tolerance(self) -> float | None:
        return (self._domain.refinement or self._domain.given_refinement).tolerance

    def read_data(self, discretization: Discretization) -> None:
        """Find the data in the model's forms, once for a run."""
        if self._tolerance:
            found = discretization.spatial_data(self._time)
            self._watched += [_Watched(datum, on_boundary) for datum, on_boundary in found]
        if self._domain.given_refinement.mark is not None:
            formulas = discretization.formulas_of_mark(
                self._domain.given_refinement.mark, self._time
            )
            self._watched += [_Watched(formula, is_mark=True) for formula in formulas]

    def of_shapes(self, shapes: Mapping[str, Shape]) -> Demand:
        """What values that are about to be put into fields ask for."""
        demands = []
        for name, shape in shapes.items() if self._tolerance else ():
            datum = data_of(shape, float(self._model.epsilon), is_phase=name == "u")
            if datum is not None:
                demand = self._demand_of(_Watched(datum))
                demands.append(demand.at_least(self._domain.fine_size) if name == "u" else demand)
        return self._union(demands)

    def of_data(self, time: float) -> Demand:
        """What the data ask for at a time. That stays in force until the next look."""
        self._in_force = self._active_demands(time)
        return self.in_force()

    def in_force(self) -> Demand:
        """What the data asked for at the last look."""
        return self._union(self._in_force)

    def of_fields(self, nodes: Nodes, fields: Array) -> Demand:
        """What σ, the species and the bulk of u ask for, given at the own nodes."""
        if not self._tolerance:
            return self._union([])
        sizes = self._sizes_for(nodes, fields)
        return Demand(nodes.points, sizes).where(sizes < self._domain.coarse_size)

    def fields_outgrow(self, nodes: Nodes, fields: Array) -> bool:
        """Whether σ, a species or the bulk of u needs finer cells than the mesh has."""
        sizes = self._sizes_for(nodes, fields)
        return nodes.any(self._jumps_on(nodes).sizes > _OVERSIZE * sizes)

    def data_outgrow(self, nodes: Nodes, time: float) -> bool:
        """Whether a datum has switched on or changed, and needs finer cells than the mesh has."""
        before = self._in_force
        self._in_force = self._active_demands(time)
        new = [one for one in self._in_force if not any(one is old for old in before)]
        return bool(new) and self.outgrows(nodes, self._union(new))

    def outgrows(self, nodes: Nodes, demand: Demand) -> bool:
        """Whether the mesh is to be refined for a demand. A fixed one gets a warning instead."""
        smallest = demand.smallest(nodes.comm)
        if smallest == np.inf:
            return False
        if self._domain.refinement:
            return nodes.any(oversized_cells(nodes.part, demand, _OVERSIZE))
        if _OVERSIZE * smallest < self._domain.fine_size:
            place = concatenated(nodes.comm, demand.points[demand.sizes == smallest][:1])[0]
            self._warn(
                "data",
                f"A source, coefficient or initial value near {point_text(place)} needs cells of "
                f"{smallest:.2g}, and this mesh is fixed. Its integral may be wrong. "
                "Give a coarser mesh of triangles or tetrahedra, which is then refined.",
            )
        return False

    def gradient_sizes(self, nodes: Nodes, values: Array) -> Array:
        """The size of a field's gradient about each own node."""
        return self._jumps_on(nodes).gradient_sizes(values)

    def forget(self) -> None:
        """Drop all that was found for the former tolerance and sizes."""
        for watched in self._watched:
            watched.demand = None

    def _sizes_for(self, nodes: Nodes, fields: Array) -> Array:
        """The fields keep cells that are finer than the interface's, but call for no new ones."""
        assert self._tolerance is not None
        jumps = self._jumps_on(nodes)
        floors = [0.0, *(species.floor for species in self._model.species)]
        fine_size = self._domain.fine_size
        sizes = _sizes_in_bulk(fields[U], fine_size)
        for values, floor in zip(fields[SIGMA:], floors, strict=True):
            allowed = self._tolerance * max(nodes.max(np.abs(values)), floor)
            sizes = np.minimum(sizes, jumps.sizes_for(values, allowed))
        further_levels = np.floor(np.log2(fine_size / jumps.sizes) + 0.01).clip(0)
        return np.asarray(np.maximum(sizes, fine_size / 2**further_levels))

    def _active_demands(self, time: float) -> list[Demand]:
        demands = []
        if self._watched:
            self._time.assign(time)
        for watched in self._watched:
            datum = watched.datum
            if isinstance(datum, Formula) and not datum.is_active():
                continue
            inputs = self._inputs_of(datum)
            if watched.demand is None or self._domain.comm.allreduce(inputs != watched.inputs):
                watched.inputs = inputs
                watched.demand = self._demand_of(watched)
            demands.append(watched.demand)
        return demands

    @staticmethod
    def _inputs_of(datum: Datum) -> bytes | None:
        if isinstance(datum, fd.Function):
            return flat(datum).tobytes()
        return datum.inputs() if isinstance(datum, Formula) else None

    def _demand_of(self, watched: _Watched) -> Demand:
        datum = watched.datum
        fine_size = self._domain.fine_size
        if isinstance(datum, fd.Function):
            demand = self._of_function(datum)
        else:
            demand = self._scanned(datum, _MARK_TOLERANCE if watched.is_mark else self._tolerance)
        demand = demand.where(demand.sizes < self._domain.coarse_size)
        if watched.is_mark:
            demand = demand.at_least(fine_size)
        if watched.on_boundary:
            demand = demand.where(self._domain.near_boundary(demand.points, 2 * demand.sizes))
        return self._affordable(demand)

    def _scanned(self, datum: Datum, tolerance: float | None) -> Demand:
        epsilon = float(self._model.epsilon)
        width = self._domain.given_refinement.feature or epsilon
        lower, upper = self._domain.bounds
        function = datum.at if isinstance(datum, Formula) else datum
        if isinstance(datum, Map):  # it holds nothing narrower than its own grid
            width = max(width, float(np.linalg.norm(datum.affine[:-1, :-1], axis=0).min()))
        scan = Scan(lower, upper, width, self._domain.comm)
        if scan.width > max(width, epsilon):
            self._warn(
                "scan",
                f"The domain is so large that its data were searched only for features that are "
                f"{scan.width / epsilon:.2g} ε wide or more. Mark any narrower one with "
                "Refinement(mark=...).",
            )
        functions = [function]
        if isinstance(datum, Map):
            functions = [partial(datum.component_at, i) for i in np.ndindex(datum.value_shape)]
        assert tolerance is not None
        return self._union([scan.demand(f, tolerance, self._domain.fine_size) for f in functions])

    def _of_function(self, function: fd.Function) -> Demand:
        """A Firedrake function is judged on its own mesh, by its means about the vertices."""
        mesh = function.function_space().mesh()
        try:
            part = part_of(mesh) if len(function.function_space()) == 1 else None
        except InputError:
            part = None
        if part is None or not part.grid.simplicial:
            self._warn(
                "function",
                f"The mesh is not adapted to {function.name()}, which is not a plain function on "
                "straight triangles or tetrahedra. Mark its features with Refinement(mark=...).",
            )
            return self._union([])
        assert self._tolerance is not None
        space = Space(part, mesh)
        nodes = space.nodes
        jumps = GradientJumps(nodes)
        sizes = np.full(len(nodes.points), np.inf)
        for index in np.ndindex(function.ufl_shape):
            moments = (function[index] if index else function) * fd.TestFunction(space.V)
            values = fd.assemble(moments * lumped(mesh)).dat.data_ro / nodes.mass
            mean = nodes.integrate(np.abs(values)) / nodes.integrate(np.ones_like(values))
            allowed = self._tolerance * min(nodes.max(np.abs(values)), 10 * mean)
            sizes = np.minimum(sizes, jumps.sizes_for(values, allowed))
        # Cells as fine as its own lose nothing of it.
        sizes = np.maximum(sizes, np.minimum(jumps.sizes, self._domain.fine_size))
        if MPI.Comm.Compare(mesh.comm, self._domain.comm) in (MPI.IDENT, MPI.CONGRUENT):
            return Demand(nodes.points, sizes)
        return Demand(concatenated(mesh.comm, nodes.points), concatenated(mesh.comm, sizes))

    def _affordable(self, demand: Demand) -> Demand:
        """The demand, with its smallest cells made larger until its nodes are within the limit."""
        comm = self._domain.comm
        wanted = demand
        while demand.nodes(comm) > _DATA_FRACTION * self._most_nodes:
            smallest = demand.smallest(comm)
            if smallest > self._domain.coarse_size:
                break
            demand = demand.at_least(2 * smallest)
        if demand is not wanted:
            self._warn(
                "data",
                "A source, coefficient or initial value needs cells of "
                f"{wanted.smallest(comm):.2g} and gets {demand.smallest(comm):.2g}, to stay within "
                "limits.nodes. Its integral may be wrong. Smooth it, or raise that limit.",
            )
        return demand

    def _jumps_on(self, nodes: Nodes) -> GradientJumps:
        if self._jumps is None or self._jumps[0] is not nodes:
            self._jumps = None  # first, to free its memory
            self._jumps = nodes, GradientJumps(nodes)
        return self._jumps[1]

    def _union(self, demands: list[Demand]) -> Demand:
        return Demand.union(demands, self._domain.coarse.dimension)


def _sizes_in_bulk(u: Array, fine_size: float) -> Array:
    """The largest cell size at each node: h max((δₛ/δ)², 2), with h that at the interface.

    δ = 1 − |u| is the distance from a well, and δₛ ≈ 1 − 1/√3 that of the double well's spinodal.
    A bulk that drifts to the spinodal separates there, wherever the discretization error first
    perturbs it. So it needs finer cells on the way, however smooth it is.
    """
    distances = np.maximum(1 - np.abs(u), 1e-6)
    return np.asarray(fine_size * np.maximum((_SPINODAL / distances) ** 2, 2.0))

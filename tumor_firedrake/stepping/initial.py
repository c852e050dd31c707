"""Data for a field, of any kind: as a `Shape`, which can be evaluated at any points."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from finat.ufl import VectorElement
from mpi4py import MPI
from scipy.ndimage import binary_erosion
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.domain import extract_domains

from ..maps import Map
from ..meshing.nodes import Nodes
from ..meshing.refine import interface_points
from ..meshing.space import Space, part_of
from ..models import Model
from ..shapes import Shape
from ..support.data import Array, Grid
from ..support.errors import InputError
from ..support.forms import Expr
from ..support.functions import is_real
from ..support.pointwise import Nodal, NotNodalError
from ..support.ranks import concatenated, rows_of_rank, together
from .spatial_data import Datum, Formula

# What a field can be given as. A function takes the coordinates x and returns UFL.
FieldData: TypeAlias = Shape | Map | Array | float | Expr | Callable[[Expr], Expr]

_SAMPLES = 1e6
_NEARLY_ZERO = 0.01  # as the tails of a smoothed indicator are


def as_shape(name: str, data: FieldData | None, grid: Grid) -> Shape:
    """Accept a Shape, a Map, an array, a number, UFL, or a function from x to UFL."""
    if isinstance(data, Shape):
        return data
    if isinstance(data, np.ndarray) and data.ndim:
        data = Map(data, grid.points.min(axis=0), grid.points.max(axis=0))
    if isinstance(data, Map) and not data.value_shape:
        return _Formula(data, grid.points)
    if callable(data) and not isinstance(data, Expr):
        cell = ufl.triangle if grid.dimension == 2 else ufl.tetrahedron
        data = data(ufl.SpatialCoordinate(ufl.Mesh(VectorElement("Lagrange", cell, 1))))
    if not (isinstance(data, Real) or isinstance(data, Expr) and not data.ufl_shape):
        raise InputError(
            f"{name} must be a shape, a map, a number, a scalar UFL expression or Firedrake "
            f"function, or a function that takes the coordinates x and returns one, not {data!r}"
        )
    expression = ufl.as_ufl(data)
    fields = [f for f in extract_coefficients(expression) if not is_real(f)]
    if not fields:
        try:
            Nodal(expression, grid.points)
            return _Formula(expression, grid.points)
        except NotNodalError as error:
            if not any(isinstance(mesh, fd.MeshGeometry) for mesh in extract_domains(expression)):
                raise InputError(f"{name} cannot be evaluated: {error}") from error
    return _FiniteElement(name, expression, extract_domains(fields[0] if fields else expression)[0])


def starting_shapes(
    model: Model, initial: FieldData | None, nutrient: FieldData, grid: Grid
) -> dict[str, Shape]:
    """The initial data by field."""
    shapes = {
        "u": as_shape("initial", initial, grid),
        "sigma": as_shape("nutrient", nutrient, grid),
    }
    if isinstance(initial, Shape):
        initial.check(grid.points.min(axis=0), grid.points.max(axis=0))
    return shapes | {s.name: as_shape(f"{s.name}.initial", s.initial, grid) for s in model.species}


def profile(name: str, shape: Shape, points: Array, epsilon: float, comm: MPI.Comm) -> Array:
    """A shape's values at this rank's points. All ranks raise, naming it, unless all are finite."""
    with together(comm):
        is_collective = isinstance(shape, _FiniteElement)
        values = shape.profile(points, epsilon) if len(points) or is_collective else np.empty(0)
        if not np.isfinite(values).all():
            raise InputError(f"{name} is not finite at {points[~np.isfinite(values)][0].tolist()}")
    return values


def nodal_profile(name: str, shape: Shape, space: Space, epsilon: float) -> Array:
    """A shape's values at the own nodes. A function on the same mesh needs no search for them."""
    if isinstance(shape, _FiniteElement) and shape.mesh is space.mesh:
        values = fd.Function(space.V).interpolate(shape.function).dat.data_ro.copy()
        if not space.nodes.any(~np.isfinite(values)):
            return values
    return profile(name, shape, space.nodes.points, epsilon, space.comm)


def own_seeds(shape: Shape, dimension: int, comm: MPI.Comm) -> Array:
    """This rank's share of the points on a shape's outline."""
    seeds = shape.seeds(dimension)
    return seeds[rows_of_rank(len(seeds), comm)].copy()


def data_of(shape: Shape, epsilon: float, *, is_phase: bool) -> Datum | None:
    """What to search for a shape's features; None if it is uniform, or finds them by its seeds."""
    if isinstance(shape, _FiniteElement):
        return shape.function
    if not isinstance(shape, _Formula):
        return None if is_phase else partial(shape.profile, epsilon=epsilon)
    if isinstance(shape.data, Map):
        return shape.data
    return Formula(shape.data, ()) if extract_type(shape.data, ufl.SpatialCoordinate) else None


def differentiable_expression(shape: Shape) -> Expr | None:
    """The UFL behind a shape if it holds a Firedrake function, which may be a control."""
    data = shape.data if isinstance(shape, _Formula | _FiniteElement) else None
    return data if isinstance(data, Expr) and extract_coefficients(data) else None


def indicator(region: Shape, points: Array, epsilon: float, comm: MPI.Comm) -> Array:
    """A smooth step from 0 outside a region to 1 inside, of the interface's width."""
    return np.clip((1 + profile("where", region, points, epsilon, comm)) / 2, 0, 1)


def check_region(name: str, region: Shape, nodes: Nodes, epsilon: float) -> None:
    """Refuse a region that is 0 outside. Its `indicator` would be a half there."""
    least = nodes.min(profile(name, region, nodes.points, epsilon, nodes.comm))
    if 0 <= least < _NEARLY_ZERO:
        raise InputError(
            f"{name} must be −1 outside the region and 1 inside, as u is, but it is nowhere "
            "negative; give an indicator c as 2c − 1"
        )


def argument_name(field: str) -> str:
    """The argument of `Simulation` that gives a field's initial data, for messages."""
    return {"u": "initial", "sigma": "nutrient"}.get(field, field)


class _Formula(Shape):
    """A map, or a UFL expression of the coordinates alone."""

    def __init__(self, data: Map | Expr, domain: Array) -> None:
        self.data = data
        self._box = (domain.min(axis=0), domain.max(axis=0))

    def profile(self, points: Array, epsilon: float) -> Array:
        if isinstance(self.data, Map):
            return self.data.at(points)
        return Nodal(self.data, points)().copy()

    def seeds(self, dimension: int) -> Array:
        """The changes of sign on a regular grid over the domain."""
        axes = np.linspace(*self._box, round(_SAMPLES ** (1 / dimension))).T
        samples = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        inside = self.profile(samples.reshape(-1, dimension), 0.0).reshape(samples.shape[:-1]) > 0
        return samples[inside & ~binary_erosion(inside, border_value=1)]


class _FiniteElement(Shape):
    """A Firedrake function, or an expression of some, on any mesh that covers the domain."""

    def __init__(self, name: str, data: Expr, mesh: fd.MeshGeometry) -> None:
        self.data = data
        self._name = name
        self.mesh = mesh
        self.function = data
        if not isinstance(data, fd.Function):
            x = dict.fromkeys(extract_type(data, ufl.SpatialCoordinate), fd.SpatialCoordinate(mesh))
            space = fd.FunctionSpace(mesh, "CG", 2)
            self.function = fd.Function(space).interpolate(ufl.replace(data, x))

    def profile(self, points: Array, epsilon: float) -> Array:
        try:
            evaluator = fd.PointEvaluator(self.mesh, points, redundant=False)
            return np.array(evaluator.evaluate(self.function))
        except fd.VertexOnlyMeshMissingPointsError as error:
            raise InputError(f"the mesh of {self._name} does not cover the domain") from error

    def seeds(self, dimension: int) -> Array:
        """The vertices of its own cells in which it changes sign."""
        space = Space(part_of(self.mesh), self.mesh)
        nodes = space.nodes
        values = fd.Function(space.V).interpolate(self.function).dat.data_ro
        found = interface_points(nodes.part.grid, np.sign(nodes.at_vertices(values))[None], 0.5)
        return concatenated(nodes.comm, found)

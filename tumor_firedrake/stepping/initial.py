"""Data for a field, of any kind: as a Shape, and as the move that puts it into the field."""

from collections.abc import Collection
from functools import partial
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from finat.ufl import VectorElement
from scipy.ndimage import binary_erosion
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.domain import extract_domains

from ..maps import Map
from ..meshing.refine import interface_points
from ..meshing.space import Space, grid_of
from ..models import Model
from ..shapes import Shape
from ..support.data import Array, Grid
from ..support.errors import InputError
from ..support.forms import Nodal, NotNodalError
from .coefficients import ControlValues, flat
from .history import History
from .operations import Gradient, Operation
from .spatial_data import Datum, Formula
from .stages import Explicit

_SAMPLES = 1e6


def as_shape(name: str, data: Any, grid: Grid) -> Shape:
    """Accept a Shape, a Map, an array, a number, UFL, or a function from x to UFL."""
    if isinstance(data, Shape):
        return data
    if isinstance(data, np.ndarray) and data.ndim:
        data = Map(data, grid.points.min(axis=0), grid.points.max(axis=0))
    if isinstance(data, Map) and not data.value_shape:
        return _Formula(data, grid.points)
    if callable(data) and not isinstance(data, ufl.core.expr.Expr):
        cell = ufl.triangle if grid.dimension == 2 else ufl.tetrahedron
        data = data(ufl.SpatialCoordinate(ufl.Mesh(VectorElement("Lagrange", cell, 1))))
    if not (isinstance(data, Real) or isinstance(data, ufl.core.expr.Expr) and not data.ufl_shape):
        raise InputError(
            f"{name} must be a shape, a map, a number, a scalar UFL expression or Firedrake "
            f"function, or a function that takes the coordinates x and returns one, not {data!r}"
        )
    expression = ufl.as_ufl(data)
    fields = [f for f in extract_coefficients(expression) if f.ufl_element().family() != "Real"]
    if not fields:
        try:
            Nodal(expression, grid.points)
            return _Formula(expression, grid.points)
        except NotNodalError as error:
            if not any(isinstance(mesh, fd.MeshGeometry) for mesh in extract_domains(expression)):
                raise InputError(f"{name} cannot be evaluated: {error}") from error
    return _FiniteElement(name, expression, extract_domains(fields[0] if fields else expression)[0])


def starting_shapes(model: Model, initial: Any, nutrient: Any, grid: Grid) -> dict[str, Shape]:
    """The initial data by field."""
    shapes = {
        "u": as_shape("initial", initial, grid),
        "sigma": as_shape("nutrient", nutrient, grid),
    }
    if isinstance(initial, Shape):
        initial.check(grid.points.min(axis=0), grid.points.max(axis=0))
    return shapes | {s.name: as_shape(f"{s.name}.initial", s.initial, grid) for s in model.species}


def profile(name: str, shape: Shape, points: Array, epsilon: float) -> Array:
    values = shape.profile(points, epsilon)
    if not np.isfinite(values).all():
        raise InputError(f"{name} is not finite at {points[~np.isfinite(values)][0].tolist()}")
    return values


def data_of(shape: Shape, epsilon: float, *, is_phase: bool) -> Datum | None:
    """What to search for a shape's features; None if it is uniform, or finds them by its seeds."""
    if isinstance(shape, _FiniteElement):
        return shape.function
    if not isinstance(shape, _Formula):
        return None if is_phase else partial(shape.profile, epsilon=epsilon)
    if isinstance(shape.data, Map):
        return shape.data
    return Formula(shape.data, ()) if extract_type(shape.data, ufl.SpatialCoordinate) else None


def taped_expression(shape: Shape) -> Any:
    """The UFL behind a shape if it holds a Firedrake function, which may be a control."""
    data = shape.data if isinstance(shape, _Formula | _FiniteElement) else None
    return data if isinstance(data, ufl.core.expr.Expr) and extract_coefficients(data) else None


class Blend(Operation):
    """Put a shape's profile into one field of the latest level, as far as `share` says.

    Args:
        epsilon: the model's, which is a source if it is a function in R.
        where: the region, by default everywhere. The share rises with its profile.
        formula: the stage that evaluates the shape's `taped_expression`, if it has one.
    """

    def __init__(
        self,
        row: int,
        name: str,
        shape: Shape,
        where: Shape | None,
        space: Space,
        epsilon: Any,
        formula: Explicit | None,
    ) -> None:
        self._row, self._name, self._shape, self._where = row, name, shape, where
        self._space, self._epsilon, self._formula = space, epsilon, formula
        self._twins = formula.twins if formula else []
        self.sources = [twin.source for twin in self._twins]
        if isinstance(epsilon, fd.Function | fd.Constant) and epsilon not in set(self.sources):
            self.sources.append(epsilon)

    def forward(self, levels: History, values: ControlValues) -> History:
        fields = levels.latest.copy()
        fields[self._row] = self._blend(fields[self._row], values, self._width(values))
        return levels.with_latest(fields)

    def backward(
        self,
        before: History,
        after: History,
        adjoint: Array,
        values: ControlValues,
        wanted: Collection[Any],
    ) -> tuple[Array, Gradient]:
        seed, epsilon, rest = adjoint[0, self._row], self._width(values), adjoint.copy()
        share, gradient = self._share(epsilon), {}
        rest[0, self._row] *= 1 - share
        if twins := [twin for twin in self._twins if twin.source in wanted]:
            assert self._formula is not None
            for twin in self._twins:
                twin.load(values)
            slopes = self._formula.slopes(share * seed, [twin.local for twin in twins])
            gradient = {t.source: t.pull_back(s) for t, s in zip(twins, slopes, strict=True)}
        if isinstance(self._epsilon, fd.Function) and self._epsilon in wanted:
            # Profiles are NumPy's work, so this one derivative is a central difference.
            old, change = before.latest[self._row], 1e-5 * epsilon
            ahead, behind = (self._blend(old, values, epsilon + d) for d in (change, -change))
            slope = self._space.comm.allreduce(seed @ (ahead - behind)) / (2 * change)
            gradient[self._epsilon] = gradient.get(self._epsilon, 0) + np.array([slope])
        return rest, gradient

    def _width(self, values: ControlValues) -> float:
        epsilon = self._epsilon
        if isinstance(epsilon, Real):
            return float(epsilon)
        return float((values[epsilon] if epsilon in values else flat(epsilon))[0])

    def _share(self, epsilon: float) -> Any:
        return (
            1.0
            if self._where is None
            else self._space.own(share_of(self._where, self._space.grid.points, epsilon))
        )

    def _blend(self, old: Array, values: ControlValues, epsilon: float) -> Array:
        for twin in self._twins:
            twin.load(values)
        if self._formula:
            new = self._formula.values()
        else:
            new = self._space.own(
                profile(self._name, self._shape, self._space.grid.points, epsilon)
            )
        share = self._share(epsilon)
        return share * new + (1 - share) * old


def share_of(where: Shape, points: Array, epsilon: float) -> Array:
    """1 inside a region and 0 outside."""
    return np.clip((1 + profile("where", where, points, epsilon)) / 2, 0, 1)


class _Formula(Shape):
    """A map, or a UFL expression of the coordinates alone."""

    def __init__(self, data: Any, domain: Array) -> None:
        self.data, self._box = data, (domain.min(axis=0), domain.max(axis=0))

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

    def __init__(self, name: str, data: Any, mesh: fd.MeshGeometry) -> None:
        self.data, self._name, self._mesh, self.function = data, name, mesh, data
        if not isinstance(data, fd.Function):
            x = dict.fromkeys(extract_type(data, ufl.SpatialCoordinate), fd.SpatialCoordinate(mesh))
            space = fd.FunctionSpace(mesh, "CG", 2)
            self.function = fd.Function(space).interpolate(ufl.replace(data, x))

    def profile(self, points: Array, epsilon: float) -> Array:
        try:
            return np.array(fd.PointEvaluator(self._mesh, points).evaluate(self.function))
        except fd.VertexOnlyMeshMissingPointsError as error:
            raise InputError(f"the mesh of {self._name} does not cover the domain") from error

    def seeds(self, dimension: int) -> Array:
        """The vertices of its own cells in which it changes sign."""
        grid = grid_of(self._mesh)
        return interface_points(grid, np.sign(self.profile(grid.points, 0.0))[None], 0.5)

"""The coefficients that a user gives to a model, brought onto the current mesh.

A user's functions and constants never enter our forms. Each has a proxy there, which is filled
before every step. So they may live on another mesh, and a replay can try other values.
"""

from collections.abc import Mapping
from numbers import Real
from typing import TypeAlias, TypeVar

import firedrake as fd
import numpy as np
import ufl
from finat.ufl import VectorElement
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from ufl.algorithms.analysis import extract_type
from ufl.classes import GeometricQuantity
from ufl.domain import extract_unique_domain

from ..maps import ByTissue, Map
from ..meshing.space import Space
from ..models.terms import Value
from ..support.data import Array
from ..support.errors import InputError
from ..support.forms import Expr
from ..support.functions import Coefficient, fill, flat, is_real
from ..support.ranks import together

# Values that stand in for those of some of a user's coefficients, as `flat` would give them.
ControlValues: TypeAlias = Mapping[Coefficient, Array]
FormOrExpr = TypeVar("FormOrExpr", ufl.Form, Expr)


class Proxy:
    """The function or constant on the current mesh that stands for one of the user's.

    Attributes:
        source: the user's.
        local: ours.
        interpolation: the matrix from the one to the other, if the source is on another mesh.
    """

    def __init__(self, source: Coefficient, space: Space) -> None:
        self.source = source
        self.interpolation: fd.PETSc.Mat | None = None
        self._comm = space.comm
        self._loaded: Array | None = None
        if isinstance(source, fd.Constant):
            self.local = fd.Constant(np.zeros(source.ufl_shape))
        elif is_real(source):
            self.local = fd.Function(space.of("R", 0, source.ufl_shape))
        elif extract_unique_domain(source) is space.mesh:
            self.local = fd.Function(source.function_space())
        else:
            self._interpolate_to(space)

    @property
    def is_uniform(self) -> bool:
        """Whether the source is the same everywhere."""
        return isinstance(self.source, fd.Constant) or is_real(self.source)

    def load(self, controls: ControlValues) -> None:
        """Take the source's values from `controls`, or else from the source itself."""
        given = controls[self.source] if self.source in controls else flat(self.source)
        same = self._loaded is not None and np.array_equal(given, self._loaded)
        if self._comm.allreduce(not same, op=MPI.LOR):
            self._loaded = None
            fill(self.local, self._interpolated(given))
            self._loaded = given

    def _interpolate_to(self, space: Space) -> None:
        """To P1; or to discontinuous elements if the source has jumps, which no node can hold."""
        V = self.source.function_space()
        name = self.source.name()
        if len(V) > 1 or MPI.Comm.Compare(V.comm, space.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError(
                f"{name} is on another mesh than the run, so it must have a space that is not "
                "mixed, on the run's communicator"
            )
        element = V.ufl_element()
        kind = ("CG", 1) if element in ufl.H1 else ("DG", min(element.embedded_superdegree, 1))
        self.local = fd.Function(space.of(*kind, self.source.ufl_shape))
        try:
            operator = fd.interpolate(fd.TrialFunction(V), self.local.function_space())
            self.interpolation = fd.assemble(operator).petscmat
        except fd.DofNotDefinedError as error:
            raise InputError(f"the mesh of {name} does not cover the domain") from error

    def _interpolated(self, values: Array) -> Array:
        if self.interpolation is None:
            return values
        given, result = self.interpolation.createVecs()
        given.array_w[:] = values
        self.interpolation.mult(given, result)
        return result.array_r.copy()


class MeshCoefficients:
    """Makes any value into UFL on one mesh, and tells our own coefficients from the user's."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.x = fd.SpatialCoordinate(space.mesh)
        self._own: set[Coefficient] = set()
        self._proxies: dict[Coefficient, Proxy] = {}  # by their sources and by their local ones
        self._sampled: dict[int, tuple[Map | ByTissue | Array, Expr]] = {}

    def own(self, coefficient: Coefficient) -> Coefficient:
        """Declare a function or constant to be ours, so that it gets no proxy. Returns it."""
        self._own.add(coefficient)
        return coefficient

    def constant(self, value: float | Array) -> fd.Constant:
        """A new constant of our own."""
        return self.own(fd.Constant(value))

    def function(self, V: WithGeometry | None = None) -> fd.Function:
        """A new function of our own, by default in the space of the fields."""
        return self.own(fd.Function(self.space.V if V is None else V))

    def local(self, name: str, value: Value) -> Expr:
        """A number, an array over the domain's box, a `Map`, a `ByTissue` or UFL, as UFL here."""
        if isinstance(value, Real):
            return self.constant(float(value))
        if not isinstance(value, np.ndarray | Map | ByTissue):
            return self.localized(ufl.as_ufl(value))
        if id(value) not in self._sampled:
            try:
                self._sampled[id(value)] = value, self._sample(value)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        return self._sampled[id(value)][1]

    def localized(self, form: FormOrExpr) -> FormOrExpr:
        """A form or expression with proxies for the user's coefficients, and with this mesh's x."""
        mesh = self.space.mesh
        replacements: dict[Expr, Expr] = {}
        for terminal in _terminals(form):
            if isinstance(terminal, GeometricQuantity):
                if extract_unique_domain(terminal) is not mesh:
                    replacements[terminal] = type(terminal)(mesh)
            elif terminal not in self._own:
                replacements[terminal] = self._proxy_of(terminal).local
        return ufl.replace(form, replacements) if replacements else form

    def proxies_in(self, form: ufl.Form) -> list[Proxy]:
        """Those in a localized form, in an order that all ranks share."""
        found = _terminals(form) if self._proxies else ()
        return [self._proxies[terminal] for terminal in found if terminal in self._proxies]

    def without_mesh(self) -> dict[Expr, Expr]:
        """For x and each uniform proxy, what stands for it on no mesh in particular."""
        cell = self.space.mesh.ufl_cell()
        x = ufl.SpatialCoordinate(ufl.Mesh(VectorElement("Lagrange", cell, 1)))
        uniform = [proxy for proxy in self._proxies.values() if proxy.is_uniform]
        return {self.x: x} | {proxy.local: proxy.source for proxy in uniform}

    def varying_sources(self) -> list[Map | fd.Function]:
        """The maps and the user's functions that vary in space, of all that has been made local."""
        proxies = dict.fromkeys(self._proxies.values())
        found = [proxy.source for proxy in proxies if not proxy.is_uniform]
        for value, _ in self._sampled.values():
            if isinstance(value, ByTissue):
                found += value.shares.values()
            else:
                found.append(self._as_map(value))
        return list({id(one): one for one in found}.values())

    def _proxy_of(self, source: Coefficient) -> Proxy:
        if source not in self._proxies:
            proxy = Proxy(source, self.space)
            self._proxies[source] = proxy
            self._proxies[self.own(proxy.local)] = proxy
        return self._proxies[source]

    def _as_map(self, value: Map | Array) -> Map:
        if isinstance(value, Map):
            return value
        nodes = self.space.nodes
        axes = nodes.points.T
        return Map(value, [nodes.min(x) for x in axes], [nodes.max(x) for x in axes])

    def _sample(self, value: Map | ByTissue | Array) -> Expr:
        points = self.space.nodes.points
        if not isinstance(value, ByTissue):
            image = self._as_map(value)
            with together(self.space.comm):
                values = image.at(points)
            return self._nodal_function(values)
        with together(self.space.comm):
            fractions = value.weights(points)
        total = sum(
            self.local(tissue, value.values[tissue]) * self._nodal_function(fraction)
            for tissue, fraction in fractions.items()
        )
        tensor = 1 if value.tensor is None else self.local("tensor", value.tensor)
        return ufl.as_ufl(total * tensor)

    def _nodal_function(self, values: Array) -> fd.Function:
        function = self.function(self.space.of("CG", 1, values.shape[1:]))
        return fill(function, values.ravel())


def _terminals(form: ufl.Form | Expr) -> list[Expr]:
    """Its functions, constants and geometric quantities, in an order that all ranks share."""
    found = extract_type(form, (fd.Function, fd.Constant, GeometricQuantity))
    return sorted(found, key=lambda t: (type(t).__name__, t.count() if hasattr(t, "count") else 0))

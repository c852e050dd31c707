"""What a model takes from outside the run, brought onto the current mesh.

A user's functions and constants never enter our forms. Each has a twin there, which is filled
before every step. So they may live on another mesh, and a replay can try other values.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from finat.ufl import VectorElement
from mpi4py import MPI
from ufl.algorithms.analysis import extract_type
from ufl.classes import GeometricQuantity
from ufl.domain import extract_unique_domain

from ..maps import ByTissue, Map
from ..meshing.space import Space
from ..models.terms import Expr
from ..support.data import Array
from ..support.errors import InputError

ControlValues = Mapping[Any, Array]


def flat(function: Any) -> Array:
    """A copy of this rank's values of a function, cofunction or constant."""
    return np.concatenate([dat.data_ro.ravel() for dat in function.dat])


def fill(function: Any, values: Array) -> Any:
    """The inverse of `flat`."""
    start = 0
    for dat in function.dat:
        data = dat.data
        data[...] = values[start : start + data.size].reshape(data.shape)
        start += data.size
    return function


class Twin:
    """The `local` stand-in for a user's `source`, a function or a constant."""

    def __init__(self, source: Any, space: Space) -> None:
        self.source, self._comm, shape = source, space.comm, source.ufl_shape
        self._seen: Array | None = None
        self._matrix = None
        if isinstance(source, fd.Constant):
            self.local = fd.Constant(np.zeros(shape))
        elif source.ufl_element().family() == "Real":
            self.local = fd.Function(space.of("R", 0, shape))
        elif extract_unique_domain(source) is space.mesh:
            self.local = fd.Function(source.function_space())
        else:
            self._interpolate(source.function_space(), space)

    @property
    def is_uniform(self) -> bool:
        return isinstance(self.source, fd.Constant) or self.source.ufl_element().family() == "Real"

    def _interpolate(self, V: Any, space: Space) -> None:
        name, element = self.source.name(), V.ufl_element()
        if len(V) > 1 or MPI.Comm.Compare(V.comm, space.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError(
                f"{name} is on another mesh than the run, so it must have a space that is not "
                "mixed, on the run's communicator"
            )
        # A jump has no value at a node.
        kind = ("CG", 1) if element in ufl.H1 else ("DG", min(element.embedded_superdegree, 1))
        self.local = fd.Function(space.of(*kind, self.source.ufl_shape))
        try:
            operator = fd.interpolate(fd.TrialFunction(V), self.local.function_space())
            self._matrix = fd.assemble(operator).petscmat
        except fd.DofNotDefinedError as error:
            raise InputError(f"the mesh of {name} does not cover the domain") from error

    def load(self, values: ControlValues) -> None:
        """Take the source's value from `values`, or else from the source itself."""
        given = values[self.source] if self.source in values else flat(self.source)
        same = self._seen is not None and np.array_equal(given, self._seen)
        if self._comm.allreduce(not same, op=MPI.LOR):
            self._seen = None
            fill(self.local, given if self._matrix is None else self._times(given))
            self._seen = given

    def pull_back(self, seed: Array) -> Array:
        """A derivative with respect to the twin's values as one with respect to the source's."""
        if self._matrix is None:
            return seed
        result, right = self._matrix.createVecs()
        right.array_w[:] = seed
        self._matrix.multTranspose(right, result)
        return result.array_r.copy()

    def _times(self, values: Array) -> Array:
        assert self._matrix is not None
        right, result = self._matrix.createVecs()
        right.array_w[:] = values
        self._matrix.mult(right, result)
        return result.array_r.copy()


class Surroundings:
    """Makes any value into UFL on one mesh, and knows our own functions from the user's."""

    def __init__(self, space: Space) -> None:
        self.space, self.x = space, fd.SpatialCoordinate(space.mesh)
        self._own: set[Any] = set()
        self._twins: dict[Any, Twin] = {}  # by their sources and by their local functions
        self._sampled: dict[int, tuple[Any, Expr]] = {}

    def own(self, terminal: Any) -> Any:
        """Declare a function or constant to be ours."""
        self._own.add(terminal)
        return terminal

    def local(self, name: str, value: Any) -> Expr:
        """A number, an array over the domain's box, a `Map`, a `ByTissue` or UFL, as UFL here."""
        if isinstance(value, Real):
            return self.own(fd.Constant(float(value)))
        if not isinstance(value, np.ndarray | Map | ByTissue):
            return self.localized(value)
        if id(value) not in self._sampled:
            try:
                self._sampled[id(value)] = value, self._sample(value)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        return self._sampled[id(value)][1]

    def localized(self, form: Any) -> Any:
        """A form or expression with twins for the user's terminals, and this mesh's geometry."""
        mesh, replacements = self.space.mesh, {}
        for terminal in _terminals(form):
            if isinstance(terminal, GeometricQuantity):
                if extract_unique_domain(terminal) is not mesh:
                    replacements[terminal] = type(terminal)(mesh)
            elif terminal not in self._own:
                if terminal not in self._twins:
                    twin = Twin(terminal, self.space)
                    self._twins[terminal] = self._twins[self.own(twin.local)] = twin
                replacements[terminal] = self._twins[terminal].local
        return ufl.replace(form, replacements) if replacements else form

    def twins(self, form: ufl.Form) -> list[Twin]:
        """The twins in a localized form, in an order that all ranks share."""
        found = _terminals(form) if self._twins else ()
        return [self._twins[terminal] for terminal in found if terminal in self._twins]

    def outside(self) -> dict[Any, Any]:
        """For x and each uniform twin, what stands for it on no mesh in particular."""
        cell = self.space.mesh.ufl_cell()
        x = ufl.SpatialCoordinate(ufl.Mesh(VectorElement("Lagrange", cell, 1)))
        twins = [twin for twin in self._twins.values() if twin.is_uniform]
        return {self.x: x} | {twin.local: twin.source for twin in twins}

    def varying_sources(self) -> list[Map | fd.Function]:
        """The maps and the user's functions that vary in space, of all that has been made local."""
        twins = dict.fromkeys(self._twins.values())
        found = [twin.source for twin in twins if not twin.is_uniform]
        points = self.space.grid.points
        for value, _ in self._sampled.values():
            if isinstance(value, ByTissue):
                found += value.shares.values()
            elif isinstance(value, Map):
                found.append(value)
            else:
                found.append(Map(value, points.min(axis=0), points.max(axis=0)))
        return list({id(one): one for one in found}.values())

    def _sample(self, value: Map | ByTissue | Array) -> Expr:
        points = self.space.grid.points  # All of them on all ranks, so that none raises alone.
        if isinstance(value, ByTissue):
            weights = value.weights(points).items()
            total = sum(self.local(n, value.values[n]) * self._function(w) for n, w in weights)
            return total if value.tensor is None else total * self.local("tensor", value.tensor)
        if isinstance(value, np.ndarray):
            value = Map(value, points.min(axis=0), points.max(axis=0))
        return self._function(value.at(points))

    def _function(self, values: Array) -> fd.Function:
        function = fd.Function(self.space.of("CG", 1, values.shape[1:]))
        return self.own(fill(function, values[self.space.index].ravel()))


def _terminals(form: Any) -> list[Any]:
    kinds = (fd.Function, fd.Constant, GeometricQuantity)
    found = extract_type(form, kinds)
    return sorted(found, key=lambda t: (type(t).__name__, t.count() if hasattr(t, "count") else 0))

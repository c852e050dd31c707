"""The state of a run: its history, and the mesh that carries it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..meshing.domain import Domain
from ..meshing.space import Nodes
from ..meshing.transfer import Transfer
from ..models import Model
from ..models.base import SIGMA
from ..shapes import Shape
from ..support.conservation import CorrectionWeight, along_interface, in_proportion
from ..support.data import Array, Grid
from ..support.errors import InputError, StepFailure
from .boundary import Boundary
from .discretization import Discretization
from .garbage import Garbage
from .history import History
from .initial import argument_name, differentiable_expression
from .operations import Assign, Operation, Remesh
from .strategy import SolverChoice


class Observer:
    """Is told what happens to a `Solution`. pyadjoint's tape is one."""

    def applied(self, operation: Operation, before: History, after: History) -> None:
        """An operation has been accepted."""

    def mesh_discarded(self) -> None:
        """The Firedrake mesh is about to be dropped."""


class Solution:
    """The fields of a run. They change only by operations, each of which happens wholly or not.

    The history is held in arrays, which outlive the Firedrake mesh. That is dropped early in a
    remesh to save memory, and is built again if the remesh is interrupted.

    Attributes:
        history: the fields at the latest times.
        nodes: the nodes at which they are given.
        observers: those who are told of each operation.
        for_gradient: whether the operations are going to be differentiated.
    """

    history: History
    nodes: Nodes

    def __init__(self, model: Model, domain: Domain, scheme: str, boundary: Boundary) -> None:
        self.model = model
        self.domain = domain
        self.observers: list[Observer] = []
        self.for_gradient = False
        self._scheme = scheme
        self._boundary = boundary
        self._discretization: Discretization | None = None
        self._garbage = Garbage()

    @property
    def grid(self) -> Grid:
        """The whole mesh as arrays."""
        return self.nodes.grid

    @property
    def discretization(self) -> Discretization:
        """The model on the current mesh."""
        if self._discretization is None:
            self.place(self.grid, self.history.times, self.whole_history())
        assert self._discretization is not None
        return self._discretization

    def whole_history(self) -> Array:
        """The history at all points of the grid, in the shape (times, fields, points)."""
        return self.nodes.gather(np.array(self.history.values))

    def attempt(self, operation: Operation) -> History:
        """The history that an operation would leave; or StepFailure."""
        discretization = self.discretization
        try:
            return operation.apply(self.history, {})
        except StepFailure:
            raise
        except BaseException:  # a solver that was left halfway cannot be trusted
            discretization.close(destroy=False)
            raise

    def accept(self, operation: Operation, after: History) -> None:
        """Make the result of an operation the present state."""
        before = self.history
        self.history = after
        self._tell(operation, before)

    def apply(self, operation: Operation) -> None:
        """Attempt an operation, and accept it."""
        self.accept(operation, self.attempt(operation))

    def suited(self, choice: SolverChoice) -> SolverChoice:
        """The choice of solvers, made precise enough for a gradient if one is wanted."""
        return replace(choice, for_gradient=True) if self.for_gradient else choice

    def assign(self, shapes: Mapping[str, Shape], where: Shape | None) -> None:
        """Put shapes into the named fields, within a region or everywhere."""
        operations = [self._assignment(name, shape, where) for name, shape in shapes.items()]
        histories = [self.history]
        for operation in operations:  # all of them first, since one may be refused
            histories.append(operation.apply(histories[-1], {}))
        least = self.nodes.min(histories[-1].latest[SIGMA])
        if "sigma" in shapes and where is None and least < 0:
            raise InputError(f"nutrient must be at least 0, not {least:g}")
        for operation, after in zip(operations, histories[1:], strict=True):
            self.accept(operation, after)

    def place(self, grid: Grid, times: Array, values: Array, *, named: bool = True) -> None:
        """Build the mesh of a grid, and take a history that is given at all its points.

        A mesh that is not `named` has Firedrake's default name.
        """
        space = self.domain.space(grid, time=float(times[0]) if named else None)
        discretization = Discretization(self.model, space, self._scheme, self._boundary)
        history = History(times, tuple(space.own(values)))
        self._discretization = discretization
        self.nodes = space.nodes
        self.history = history

    def move_to(self, grid: Grid, interpolation: sp.csr_array) -> None:
        """Carry the history to a new grid, given the interpolation to its points."""
        self.discard_mesh()
        old = self.nodes
        before = self.history
        transfer = self.transfer(old.grid, grid, interpolation)
        self.place(grid, before.times, transfer.apply(self.whole_history()))
        self._tell(Remesh(old, self.nodes, transfer), before)

    def transfer(self, old: Grid, new: Grid, interpolation: sp.csr_array) -> Transfer:
        """The transfer that keeps the integral of each field with a time derivative."""
        weights: dict[str, CorrectionWeight]
        weights = dict.fromkeys(self.model.transient_names, in_proportion)
        weights["u"] = along_interface
        by_field = [weights.get(name) for name in self.model.field_names]
        return Transfer.between(old, new, interpolation, by_field)

    def discard_mesh(self) -> None:
        """Free the Firedrake mesh and its solvers. They are built again when needed."""
        discretization = self._discretization
        self._discretization = None
        if discretization is None:
            return
        for observer in self.observers:
            observer.mesh_discarded()
        discretization.close()
        del discretization
        self._garbage.add(len(self.grid.cells), self.nodes.comm)

    def _assignment(self, name: str, shape: Shape, where: Shape | None) -> Assign:
        discretization = self.discretization
        field = self.model.field_names.index(name)
        label = argument_name(name)
        value = differentiable_expression(shape) if self.for_gradient else None
        expression = None if value is None else discretization.projection(label, field, value)
        epsilon = self.model.epsilon
        return Assign(field, label, shape, where, discretization.space, epsilon, expression)

    def _tell(self, operation: Operation, before: History) -> None:
        for observer in self.observers:
            observer.applied(operation, before, self.history)

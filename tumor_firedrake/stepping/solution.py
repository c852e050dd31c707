"""The state of a run: its history, and the mesh that carries it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..meshing.domain import Domain
from ..meshing.nodes import Nodes
from ..meshing.part import Part
from ..meshing.space import Space
from ..meshing.transfer import Locator, Transfer
from ..models import Model
from ..models.base import SIGMA
from ..shapes import Shape
from ..support.conservation import CorrectionWeight, along_interface, in_proportion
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
    def discretization(self) -> Discretization:
        """The model on the current mesh."""
        if self._discretization is None:
            self.take_over(self.nodes.part, Locator(self.nodes), self.history)
        assert self._discretization is not None
        return self._discretization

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

    def start_on(self, part: Part) -> None:
        """Build a first mesh, which has Firedrake's default name, with all fields 0."""
        self.discard_mesh()
        space = self.domain.space(part)
        fields = np.zeros((len(self.model.field_names), len(space.nodes.mass)))
        self._install(space, History.single(0.0, fields))

    def take_over(self, part: Part, old: Locator, history: History, *, named: bool = True) -> None:
        """Build a mesh that has the same nodes as an old one, and take the history from there.

        A mesh that is not `named` has Firedrake's default name.
        """
        space = self.domain.space(part, time=history.time if named else None)
        interpolation = old.interpolation(space.nodes.points, nodes_only=True)
        values = interpolation.apply(np.array(history.values))
        self._install(space, History(history.times, tuple(values)))

    def carry_over(
        self, part: Part, old: Locator, history: History, *, named: bool = True
    ) -> Remesh:
        """Likewise for other nodes. Each field with a time derivative keeps its integral."""
        space = self.domain.space(part, time=history.time if named else None)
        weights: dict[str, CorrectionWeight]
        weights = dict.fromkeys(self.model.transient_names, in_proportion)
        weights["u"] = along_interface
        by_field = [weights.get(name) for name in self.model.field_names]
        interpolation = old.interpolation(space.nodes.points)
        remesh = Remesh(Transfer(interpolation, old.nodes, space.nodes, by_field))
        self._install(space, remesh.apply(history, {}))
        return remesh

    def move_to(self, part: Part, present: Locator) -> None:
        """Carry the history from the present mesh to a new one."""
        self.discard_mesh()
        before = self.history
        self._tell(self.carry_over(part, present, before), before)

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
        self._garbage.add(len(self.nodes.part.grid.cells), self.nodes.comm)

    def _install(self, space: Space, history: History) -> None:
        self._discretization = Discretization(self.model, space, self._scheme, self._boundary)
        self.nodes = space.nodes
        self.history = history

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

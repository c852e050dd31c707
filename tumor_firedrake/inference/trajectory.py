"""A simulation that can be taken again with other values of its controls, and differentiated."""

from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np

from ..adjoint.operations import Gradient
from ..adjoint.replay import Recording, checkpoints_for, gradient, replay
from ..meshing.nodes import Nodes
from ..shapes import Shape
from ..simulation import Simulation
from ..stepping.coefficients import ControlValues
from ..stepping.history import History
from ..stepping.operations import Operation, TimeStep
from ..support.data import Array, Report
from ..support.functions import Coefficient

_SPARE_BYTES = 64 * 2**20  # states that fit in this are not worth computing twice


class SilentSimulation(Simulation):
    """A `Simulation` that logs nothing, since its owner says what matters."""

    _silent = True


class Trajectory(SilentSimulation):
    """A simulation on a fixed mesh that keeps its operations. A replay may raise StepFailure.

    It takes the arguments of `Simulation`. If it is `precise`, it solves as a taped run does.

    Attributes:
        operations: all that has happened to it.
        checkpoints: how many states a gradient keeps; by default as many as fit the memory.
        after_step: is called after each step, be it taken, replayed or reversed. It may raise.
    """

    def __init__(self, *arguments: Any, precise: bool = True, **named: Any) -> None:
        recording = Recording()
        self.operations = recording.operations
        self.checkpoints: int | None = None
        self.after_step: Callable[[], None] = lambda: None
        self._observers = [recording]
        self._precise = precise
        super().__init__(*arguments, **named)
        self._empty = History.single(0.0, np.zeros_like(self._solution.history.latest))

    @property
    def nodes(self) -> Nodes:
        """Those of its mesh."""
        return self._solution.nodes

    def step(self, until: float | None = None) -> Report:
        report = super().step(until)
        self.after_step()
        return report

    def run_from(self, shape: Shape, until: float) -> list[Operation]:
        """Run from a shape, and return the operations that do not depend on it."""
        self.assign(u=shape)
        first = len(self.operations)
        with self._changing():
            self._integrator.resect()
            self._integrator.restart()
        self.run(until)
        return self.operations[first:]

    def replay(self, controls: ControlValues) -> Iterator[History]:
        """The history after each step."""
        history = self._empty
        for operation in self.operations:
            history = replay(operation, history, controls)
            if isinstance(operation, TimeStep):
                self.after_step()
                yield history

    def gradient(
        self,
        controls: ControlValues,
        wanted: Collection[Coefficient],
        seed: Callable[[History], Array],
    ) -> Gradient:
        """One run forwards and one backwards; see `adjoint.replay.gradient`."""

        def watched_seed(history: History) -> Array:
            self.after_step()
            return seed(history)

        return gradient(
            self.operations,
            self._empty,
            controls,
            wanted,
            watched_seed,
            order=self.model.order(self.stepping.scheme),
            checkpoints=self.checkpoints or self._affordable_checkpoints(),
        )

    def _affordable_checkpoints(self) -> int:
        count = len(self.operations)
        state_bytes = 8 * len(self.model.field_names) * self.report.nodes / self.comm.size
        return count if count * state_bytes <= _SPARE_BYTES else checkpoints_for(count)

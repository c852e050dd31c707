"""A simulation that can be taken again with other values, and differentiated, in little memory."""

import math
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
from checkpoint_schedules import Copy, Forward, MultistageCheckpointSchedule, Reverse
from checkpoint_schedules import Move as Take

from ..meshing.space import Nodes
from ..shapes import Shape
from ..simulation import Simulation
from ..stepping.coefficients import ControlValues
from ..stepping.history import History
from ..stepping.operations import Gradient, Operation, TimeStep
from ..support.data import Array

_SPARE_BYTES = 64 * 2**20  # levels that fit in this are not worth computing twice


def checkpoints_for(steps: int) -> int:
    """Enough for the binomial schedule to solve no step more than twice."""
    return max(32, math.ceil(math.sqrt(2 * steps)))


class SilentSimulation(Simulation):
    def _log(self, level: int, message: str) -> None:
        """Its owner says what matters."""


class Trajectory(SilentSimulation):
    """A silent `Simulation` that keeps its moves. Taking them again may raise StepFailure."""

    def __init__(self, *arguments: Any, precise: bool = True, **named: Any) -> None:
        self._precise = precise
        self.operations: list[Operation] = []
        self.checkpoints: int | None = None  # the states to keep; by default as fits the memory
        super().__init__(*arguments, **named)
        self._empty = History.single(0.0, np.zeros_like(self._solution.levels.latest))

    @property
    def nodes(self) -> Nodes:
        return self._solution.nodes

    def run_from(self, shape: Shape, until: float) -> list[Operation]:
        """Run from a shape, and return the operations that do not depend on it."""
        self.assign(u=shape)
        first = len(self.operations)
        with self._changing():
            self._resect()
            self._restart()
        self.run(until)
        return self.operations[first:]

    def replay(self, values: ControlValues) -> Iterator[History]:
        """The levels after each step."""
        levels = self._empty
        for move in self.operations:
            levels = move.replay(levels, values)
            if isinstance(move, TimeStep):
                yield levels

    def gradient(
        self, values: ControlValues, wanted: Collection[Any], seed: Callable[[History], Array]
    ) -> Gradient:
        """One run forwards and one backwards, for a sum of terms in the fields after each step.

        `seed` is called once a step, and gives its term's derivative in the latest fields.
        """
        moves, levels, after, stored = self.operations, self._empty, None, dict[int, History]()
        adjoint = np.zeros((self._order, *self._solution.levels.latest.shape))
        gradient: Gradient = {}
        for action in MultistageCheckpointSchedule(len(moves), self._checkpoints(), 0):
            if isinstance(action, Forward) and not action.write_adj_deps:
                if action.write_ics:
                    stored[action.n0] = levels
                for move in moves[action.n0 : action.n1]:
                    levels = move.replay(levels, values)
            elif isinstance(action, Copy | Take):
                levels = stored.pop(action.n) if isinstance(action, Take) else stored[action.n]
            elif isinstance(action, Reverse):
                move = moves[action.n0]
                after = after or move.replay(levels, values)  # or where the move just undone began
                if isinstance(move, TimeStep):
                    adjoint[0] += seed(after)
                adjoint, shares = move.backward(levels, after, adjoint, values, wanted)
                gradient |= {f: gradient.get(f, 0) + share for f, share in shares.items()}
                after = levels
        return gradient

    def _checkpoints(self) -> int:
        count = len(self.operations)
        level_bytes = 8 * len(self.model.field_names) * self.report.nodes / self.comm.size
        fits = count * level_bytes <= _SPARE_BYTES
        return self.checkpoints or (count if fits else checkpoints_for(count))

    def _witness(self, move: Operation) -> None:
        self.operations.append(move)

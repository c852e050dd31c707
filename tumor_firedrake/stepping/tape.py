"""A run's moves as blocks on pyadjoint's tape."""

from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint

from ..support.errors import InputError, SolveError, StepFailure
from .coefficients import fill, flat
from .history import History
from .operations import Operation


class _Taped(pyadjoint.OverloadedType):
    """The levels between two moves. Their adjoint is an array, as in `moves`."""

    def __init__(self, levels: History) -> None:
        super().__init__()
        self.levels: History | None = levels
        self.variable = self.create_block_variable()
        self.variable.save_output()
        self.levels = None  # a replay replaces the checkpoint, and these would stay for good

    def _ad_create_checkpoint(self) -> History:
        return self.levels or self.variable.checkpoint

    def _ad_restore_at_checkpoint(self, checkpoint: History) -> History:
        return checkpoint


class _MoveBlock(pyadjoint.Block):
    def __init__(self, move: Operation, before: _Taped, after: _Taped) -> None:
        super().__init__()
        self._move = move
        self._functions = [s for s in move.sources if isinstance(s, fd.Function)]
        self._constants = {s: flat(s) for s in move.sources if isinstance(s, fd.Constant)}
        for dependency in (before, *self._functions, *self._constants):
            self.add_dependency(dependency)
        self.add_output(after.variable)

    def _is_function(self, index: int) -> bool:
        return 0 < index <= len(self._functions)

    def _values(self, inputs: list[Any]) -> dict[Any, Any]:
        if any(v.is_control_dependent for v in self.get_dependencies()[1 + len(self._functions) :]):
            raise InputError("a Constant cannot be a control; take a Function in the space R")
        return self._constants | dict(zip(self._functions, map(flat, inputs[1:]), strict=False))

    def recompute_component(self, inputs: list[Any], variable: Any, index: int, _: Any) -> History:
        try:
            return self._move.replay(inputs[0], self._values(inputs))
        except StepFailure as failure:
            raise SolveError(
                f"With these controls {failure}, in the taped step from t = {inputs[0].time:g}. "
                "Bound the controls, or tape the run with shorter steps."
            ) from failure

    def prepare_evaluate_adj(self, inputs: list[Any], adjoints: list[Any], relevant: Any) -> Any:
        wanted = {self._functions[index - 1] for index, _ in relevant if self._is_function(index)}
        (after,) = self.get_outputs()
        after.adj_value = None  # or the tape would hold every step's
        try:
            values = self._values(inputs)
            return self._move.backward(inputs[0], after.saved_output, adjoints[0], values, wanted)
        except StepFailure as failure:
            raise SolveError(f"In the adjoint run {failure}.") from failure

    def evaluate_adj_component(
        self, inputs: list[Any], adjoints: list[Any], variable: Any, index: int, prepared: Any
    ) -> Any:
        adjoint, gradient = prepared
        if not self._is_function(index):
            return None if index else adjoint
        function = self._functions[index - 1]
        result = fd.Cofunction(function.function_space().dual())
        return fill(result, gradient[function]) if function in gradient else result


class _ShowBlock(pyadjoint.Block):
    """From the levels to a function that holds one field of the latest."""

    def __init__(self, levels: _Taped, row: int, function: fd.Function, depth: int) -> None:
        super().__init__()
        self._row, self._depth = row, depth
        self.add_dependency(levels)
        self.add_output(function.create_block_variable())

    def recompute_component(self, inputs: list[Any], variable: Any, index: int, _: Any) -> Any:
        if variable.checkpoint is None:  # no block has read it
            return None
        return fill(fd.Function(variable.output.function_space()), inputs[0].latest[self._row])

    def evaluate_adj_component(
        self, inputs: list[Any], adjoints: list[Any], variable: Any, index: int, _: Any
    ) -> Any:
        adjoint = np.zeros((self._depth, *inputs[0].latest.shape))
        adjoint[0, self._row] = flat(adjoints[0])
        return adjoint


class Taping:
    """Puts a run on the working tape while `on`. Untaped moves make the levels a constant.

    `depth` is the number of levels that a step reads.
    """

    def __init__(self, depth: int) -> None:
        self.on, self._depth = False, depth
        self._latest: _Taped | None = None

    def note(self, move: Operation, before: History, after: History) -> None:
        earlier, self._latest = self._latest, _Taped(after) if self.on else None
        if self._latest is not None:
            block = _MoveBlock(move, earlier or _Taped(before), self._latest)
            pyadjoint.get_working_tape().add_block(block)

    def show(self, row: int, function: fd.Function) -> None:
        """Tell the tape that a function now holds a field of the latest level."""
        if self.on and self._latest is not None:
            block = _ShowBlock(self._latest, row, function, self._depth)
            pyadjoint.get_working_tape().add_block(block)
        else:
            function.clear_block_variable()

"""A run on pyadjoint's tape: one block for each operation.

The methods that begin with `_ad_`, `recompute_` and `evaluate_` are those by which pyadjoint lets a
package add its own types and blocks.
"""

from typing import TypeAlias

import firedrake as fd
import numpy as np
import pyadjoint
from pyadjoint.block_variable import BlockVariable

from ..stepping.coefficients import ControlValues
from ..stepping.history import History
from ..stepping.operations import Operation
from ..stepping.solution import Observer
from ..support.data import Array
from ..support.errors import InputError, SolveError, StepFailure
from ..support.functions import fill, flat
from .operations import ForwardPass, Gradient, reverse
from .replay import replay

# The values of a block's dependencies: a history, then functions, then constants.
Inputs: TypeAlias = list[History | fd.Function | fd.Constant]


class _TapedHistory(pyadjoint.OverloadedType):
    """The history between two operations. Its adjoint is an array, as in `operations`."""

    def __init__(self, history: History) -> None:
        super().__init__()
        self._history: History | None = history
        self.variable = self.create_block_variable()
        self.variable.save_output()
        self._history = None  # a replay replaces the checkpoint, and this would stay for good

    def _ad_create_checkpoint(self) -> History:
        return self._history or self.variable.checkpoint

    def _ad_restore_at_checkpoint(self, checkpoint: History) -> History:
        return checkpoint


class _OperationBlock(pyadjoint.Block):
    """From one history and the operation's sources to the next history."""

    def __init__(self, operation: Operation, before: _TapedHistory, after: _TapedHistory) -> None:
        super().__init__()
        self._operation = operation
        self._functions = [one for one in operation.sources if isinstance(one, fd.Function)]
        self._constants = {c: flat(c) for c in operation.sources if isinstance(c, fd.Constant)}
        for dependency in (before, *self._functions, *self._constants):
            self.add_dependency(dependency)
        self.add_output(after.variable)

    def recompute_component(
        self, inputs: Inputs, variable: BlockVariable, index: int, prepared: None
    ) -> History:
        try:
            return replay(self._operation, inputs[0], self._controls(inputs))
        except StepFailure as failure:
            raise SolveError(
                f"With these controls {failure}, in the taped step from t = {inputs[0].time:g}. "
                "Bound the controls, or tape the run with shorter steps."
            ) from failure

    def prepare_evaluate_adj(
        self, inputs: Inputs, adjoints: list[Array], relevant: list[tuple[int, BlockVariable]]
    ) -> tuple[Array, Gradient]:
        wanted = {self._functions[index - 1] for index, _ in relevant if self._is_function(index)}
        (after,) = self.get_outputs()
        after.adj_value = None  # or the tape would hold every step's
        at = ForwardPass(inputs[0], after.saved_output, self._controls(inputs), wanted)
        try:
            return reverse(self._operation, at, adjoints[0])
        except StepFailure as failure:
            raise SolveError(f"In the adjoint run {failure}.") from failure

    def evaluate_adj_component(
        self,
        inputs: Inputs,
        adjoints: list[Array],
        variable: BlockVariable,
        index: int,
        prepared: tuple[Array, Gradient],
    ) -> Array | fd.Cofunction | None:
        adjoint, gradient = prepared
        if index == 0:
            return adjoint
        if not self._is_function(index):
            return None
        function = self._functions[index - 1]
        result = fd.Cofunction(function.function_space().dual())
        return fill(result, gradient[function]) if function in gradient else result

    def _is_function(self, index: int) -> bool:
        return 0 < index <= len(self._functions)

    def _controls(self, inputs: Inputs) -> ControlValues:
        constants = self.get_dependencies()[1 + len(self._functions) :]
        if any(variable.is_control_dependent for variable in constants):
            raise InputError("a Constant cannot be a control; take a Function in the space R")
        return self._constants | dict(zip(self._functions, map(flat, inputs[1:]), strict=False))


class _FieldBlock(pyadjoint.Block):
    """From a history to the function that holds one of its latest fields."""

    def __init__(
        self, history: _TapedHistory, field: int, function: fd.Function, depth: int
    ) -> None:
        super().__init__()
        self._field = field
        self._depth = depth
        self.add_dependency(history)
        self.add_output(function.create_block_variable())

    def recompute_component(
        self, inputs: list[History], variable: BlockVariable, index: int, prepared: None
    ) -> fd.Function | None:
        if variable.checkpoint is None:  # no block has read it
            return None
        return fill(fd.Function(variable.output.function_space()), inputs[0].latest[self._field])

    def evaluate_adj_component(
        self,
        inputs: list[History],
        adjoints: list[fd.Cofunction],
        variable: BlockVariable,
        index: int,
        prepared: None,
    ) -> Array:
        adjoint = np.zeros((self._depth, *inputs[0].latest.shape))
        adjoint[0, self._field] = flat(adjoints[0])
        return adjoint


class TapeWriter(Observer):
    """Puts a run on the working tape while it `is_on`. What happens otherwise counts as constant.

    `depth` is the number of times that a step reads.
    """

    def __init__(self, depth: int) -> None:
        self.is_on = False
        self._depth = depth
        self._latest: _TapedHistory | None = None

    def applied(self, operation: Operation, before: History, after: History) -> None:
        earlier = self._latest
        self._latest = None
        if self.is_on:
            self._latest = _TapedHistory(after)
            block = _OperationBlock(operation, earlier or _TapedHistory(before), self._latest)
            pyadjoint.get_working_tape().add_block(block)

    def link(self, field: int, function: fd.Function) -> None:
        """Tell the tape that a function now holds one of the latest fields."""
        if self.is_on and self._latest is not None:
            block = _FieldBlock(self._latest, field, function, self._depth)
            pyadjoint.get_working_tape().add_block(block)
        else:
            function.clear_block_variable()

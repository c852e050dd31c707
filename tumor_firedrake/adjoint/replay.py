"""A recorded run, taken again with other values of its controls, and differentiated.

The gradient needs the states in reverse order. A binomial schedule of checkpoints gives them in
little memory, by solving some steps a second time.
"""

import math
import warnings
from collections.abc import Callable, Collection, Sequence

import numpy as np
from checkpoint_schedules import Copy, Forward, Move, MultistageCheckpointSchedule, Reverse

from ..stepping.coefficients import ControlValues
from ..stepping.history import History
from ..stepping.operations import Operation, Sweep, TimeStep
from ..stepping.solution import Observer
from ..stepping.strategy import FALLBACK
from ..support.data import Array
from ..support.errors import StepFailure
from ..support.functions import Coefficient
from .operations import ForwardPass, Gradient, accumulate, reverse


class Recording(Observer):
    """Keeps the `operations` of a run."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []

    def applied(self, operation: Operation, before: History, after: History) -> None:
        self.operations.append(operation)


def replay(operation: Operation, history: History, controls: ControlValues) -> History:
    """Apply an operation again. A failed solve gets the robust solver, but no new step or mesh."""
    try:
        after = operation.apply(history, controls)
    except StepFailure:
        if not isinstance(operation, Sweep):
            raise
        usual = operation.choice
        operation.choice = FALLBACK
        try:
            after = operation.apply(history, controls)
        finally:
            operation.choice = usual
    if isinstance(operation, TimeStep) and operation.leaves_band(after.latest):
        warnings.warn(
            "With these controls the interface leaves the fine part of the taped meshes. "
            "Tape the run again with them, or raise the refinement's padding.",
            stacklevel=1,
        )
    return after


def checkpoints_for(steps: int) -> int:
    """Enough for the binomial schedule to solve no step more than twice."""
    return max(32, math.ceil(math.sqrt(2 * steps)))


def gradient(
    operations: Sequence[Operation],
    start: History,
    controls: ControlValues,
    wanted: Collection[Coefficient],
    seed: Callable[[History], Array],
    *,
    order: int,
    checkpoints: int,
) -> Gradient:
    """The gradient of a sum of terms in the fields after each step, on one mesh.

    Args:
        start: the history to which the first operation is applied.
        seed: is called once a step, and gives its term's derivative in the latest fields.
        order: the scheme's, which is the number of times that a step reads.
        checkpoints: how many states are kept.
    """
    history = start
    after = None
    stored: dict[int, History] = {}
    adjoint = np.zeros((order, *start.latest.shape))
    total: Gradient = {}
    for action in MultistageCheckpointSchedule(len(operations), checkpoints, 0):
        if isinstance(action, Forward) and not action.write_adj_deps:
            if action.write_ics:
                stored[action.n0] = history
            for operation in operations[action.n0 : action.n1]:
                history = replay(operation, history, controls)
        elif isinstance(action, Copy):
            history = stored[action.n]
        elif isinstance(action, Move):
            history = stored.pop(action.n)
        elif isinstance(action, Reverse):
            operation = operations[action.n0]
            if after is None:  # else it is where the operation that was just reversed began
                after = replay(operation, history, controls)
            if isinstance(operation, TimeStep):
                adjoint[0] += seed(after)
            adjoint, part = reverse(
                operation, ForwardPass(history, after, controls, wanted), adjoint
            )
            accumulate(total, part)
            after = history
    return total

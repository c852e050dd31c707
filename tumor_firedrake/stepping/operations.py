"""All that can happen to the time levels, each forwards and backwards.

A run is a sequence of moves. Taken again with other values of the user's functions, they keep
their steps and meshes. An adjoint holds the derivatives of some number with respect to the newest
levels, in the shape (levels, fields, own nodes).
"""

import abc
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from ..meshing.adapt import OUTSIDE
from ..meshing.space import Nodes
from ..meshing.transfer import Spread, Transfer
from ..models import Weights
from ..models.base import U
from ..solvers.newton import Counts
from ..support.data import Array
from ..support.errors import StepFailure
from .coefficients import ControlValues, flat
from .history import History
from .stages import Stage
from .stepper import Stepper
from .strategy import RESCUE, Method

Gradient = dict[Any, Array]  # by function of the user's, like its `flat` values

# Terms are evaluated this share of the time inside a step, and so on its side of a switch.
_INSIDE = 2e-12


class Operation(abc.ABC):
    """`sources` are the user's functions and constants that it reads."""

    sources: Sequence[Any] = ()

    @abc.abstractmethod
    def forward(self, levels: History, values: ControlValues) -> History:
        """The levels after the move. `values` stand in for those of some sources."""

    @abc.abstractmethod
    def backward(
        self,
        before: History,
        after: History,
        adjoint: Array,
        values: ControlValues,
        wanted: Collection[Any],
    ) -> tuple[Array, Gradient]:
        """The adjoint before the move, and its share of the gradient in the wanted sources."""

    def replay(self, levels: History, values: ControlValues) -> History:
        """`forward`, with any remedy that keeps the move as it is."""
        return self.forward(levels, values)


class _Sweep(Operation):
    """Stages in turn, each with its weights and its time. `counts` has their last iterations."""

    def __init__(self, plan: Sequence[tuple[Stage, Weights, float]], method: Method) -> None:
        self._plan, self.method = plan, method
        self._twins = list(dict.fromkeys(twin for stage, _, _ in plan for twin in stage.twins))
        self.sources = [twin.source for twin in self._twins]
        self.counts: dict[str, Counts] = {}

    def replay(self, levels: History, values: ControlValues) -> History:
        try:
            return self.forward(levels, values)
        except StepFailure:
            usual, self.method = self.method, RESCUE
            try:
                return self.forward(levels, values)
            finally:
                self.method = usual

    def _sweep(self, guess: Array, levels: History, values: ControlValues) -> Array:
        for twin in self._twins:
            twin.load(values)
        for index, (stage, _, _) in enumerate(self._plan):
            self._load(index, guess, levels)
            guess[stage.rows], self.counts[stage.name] = stage.solve(guess[stage.rows], self.method)
        return guess

    def _load(self, index: int, fields: Array, levels: History) -> Any:
        stage, weights, time = self._plan[index]
        solved = [row for earlier, _, _ in self._plan[:index] for row in earlier.rows]
        recipe = stage.known.recipe(stage.used, weights, solved)
        stage.known.load(recipe, (fields, *levels.values), weights, time)
        return recipe

    def _reverse(
        self,
        before: History,
        fields: Array,
        adjoint: Array,
        values: ControlValues,
        wanted: Collection[Any],
    ) -> Gradient:
        """Pass the adjoint of the solved fields, in `adjoint[0]`, on to the levels after it."""
        gradient: Gradient = {}
        for twin in self._twins:
            twin.load(values)
        for index, (stage, _, _) in reversed(list(enumerate(self._plan))):
            seed, adjoint[0, stage.rows] = adjoint[0, stage.rows], 0.0
            if stage.space.max(np.abs(seed)) == 0:
                continue
            recipe = self._load(index, fields, before)
            twins = [twin for twin in stage.twins if twin.source in wanted]
            inputs = [*recipe, *(twin.local for twin in twins)]
            slopes = stage.pull_back(fields[stage.rows], seed, inputs, self.method)
            for (row, weights), slope in zip(recipe.values(), slopes, strict=False):
                adjoint[: len(weights), row] += np.outer(weights, slope)
            for twin, slope in zip(twins, slopes[len(recipe) :], strict=True):
                gradient[twin.source] = gradient.get(twin.source, 0) + twin.pull_back(slope)
        return gradient


class TimeStep(_Sweep):
    """A step τ of an order from the given levels to `time`. A failed solve is a StepFailure.

    `reach` tells how far the interface of some fields has come towards the band's edge.
    """

    def __init__(
        self,
        stepper: Stepper,
        levels: History,
        tau: float,
        time: float,
        order: int,
        method: Method,
        reach: Callable[[Array], int],
    ) -> None:
        self.stepper, self.tau, self.time, self._reach = stepper, tau, time, reach
        model, scheme, offsets = stepper.model, stepper.scheme, levels.offsets[:order]
        end = time * (1 - _INSIDE)
        centre = end - (1 - model.scheme_centre(scheme)) * tau
        bdf = Weights.bdf(tau, offsets)
        weights = replace(model.weights(scheme, tau, offsets), times=(time, *levels.times))
        phase = stepper.phase, weights, centre
        super().__init__([phase, *((stage, bdf, end) for stage in stepper.scalars)], method)

    def forward(self, levels: History, values: ControlValues) -> History:
        stepper, obstacle = self.stepper, bool(self.stepper.model.continuation())
        extrapolates = stepper.phase.newton(self.method).extrapolates
        if obstacle and self.method.continuation or not extrapolates:
            guess = levels.latest.copy()
        else:
            guess = levels.guess(self.tau, stepper.space.comm, kinked=obstacle)
        return levels.pushed(self.time, self._sweep(guess, levels, values))

    def replay(self, levels: History, values: ControlValues) -> History:
        after = super().replay(levels, values)
        if self._reach(after.latest) == OUTSIDE:
            warnings.warn(
                "With these controls the interface leaves the fine part of the taped meshes. "
                "Tape the run again with them, or raise the refinement's padding.",
                stacklevel=1,
            )
        return after

    def backward(
        self,
        before: History,
        after: History,
        adjoint: Array,
        values: ControlValues,
        wanted: Collection[Any],
    ) -> tuple[Array, Gradient]:
        adjoint = np.concatenate([adjoint, np.zeros_like(adjoint[:1])])
        return adjoint[1:], self._reverse(before, after.latest, adjoint, values, wanted)


class Restart(_Sweep):
    """Forget the older levels, and find some fields of the latest anew by the given stages."""

    def __init__(self, stages: Sequence[Stage], time: float, tau: float, method: Method) -> None:
        start = time + _INSIDE * (time + tau)
        super().__init__([(stage, Weights(tau), start) for stage in stages], method)

    def forward(self, levels: History, values: ControlValues) -> History:
        return History.single(levels.time, self._sweep(levels.latest.copy(), levels, values))

    def backward(
        self,
        before: History,
        after: History,
        adjoint: Array,
        values: ControlValues,
        wanted: Collection[Any],
    ) -> tuple[Array, Gradient]:
        both, result = np.array([adjoint[0], np.zeros_like(adjoint[0])]), np.zeros_like(adjoint)
        gradient = self._reverse(before, after.latest, both, values, wanted)
        result[0] = both.sum(axis=0)
        return result, gradient


class Remesh(Operation):
    """From one mesh to the next, keeping the integral of each field that has a `Spread`."""

    def __init__(
        self, old: Nodes, new: Nodes, transfer: Transfer, spreads: Sequence[Spread | None]
    ) -> None:
        self._old, self._new, self._transfer, self._spreads = old, new, transfer, spreads

    def forward(self, levels: History, values: ControlValues) -> History:
        moved = self._transfer.apply(self._old.gather(np.array(levels.values)), self._spreads)
        return History(levels.times, tuple(self._new.own(moved)))

    def backward(
        self,
        before: History,
        after: History,
        adjoint: Array,
        values: ControlValues,
        wanted: Collection[Any],
    ) -> tuple[Array, Gradient]:
        known = self._old.gather(np.array(before.values[: len(adjoint)]))
        seeds = self._new.gather(adjoint[: len(known)])
        result = np.zeros((len(adjoint), *before.latest.shape))
        result[: len(known)] = self._old.own(self._transfer.pull_back(known, self._spreads, seeds))
        return result, {}


class Cut(Operation):
    """Take a region's `share` of each node out of the tumor's, as far as there is any."""

    def __init__(self, share: Array) -> None:
        self._share = share

    def forward(self, levels: History, values: ControlValues) -> History:
        fields = levels.latest.copy()
        fields[U] = cut(fields[U], self._share)
        return levels.with_latest(fields)

    def backward(
        self,
        before: History,
        after: History,
        adjoint: Array,
        values: ControlValues,
        wanted: Collection[Any],
    ) -> tuple[Array, Gradient]:
        rest = adjoint.copy()
        rest[0, U] *= after.latest[U] != -1
        return rest, {}


def cut(u: Array, share: Array) -> Array:
    return np.maximum(u - 2 * share, np.minimum(u, -1))


class Overwrite(Operation):
    """Take one field of the latest level from a function on the same mesh."""

    def __init__(self, row: int, function: fd.Function) -> None:
        self._row, self._function, self.sources = row, function, [function]

    def forward(self, levels: History, values: ControlValues) -> History:
        fields, function = levels.latest.copy(), self._function
        fields[self._row] = values[function] if function in values else flat(function)
        return levels.with_latest(fields)

    def backward(
        self,
        before: History,
        after: History,
        adjoint: Array,
        values: ControlValues,
        wanted: Collection[Any],
    ) -> tuple[Array, Gradient]:
        rest = adjoint.copy()
        rest[0, self._row] = 0.0
        return rest, {self._function: adjoint[0, self._row].copy()}

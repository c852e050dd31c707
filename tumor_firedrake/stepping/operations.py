"""All that can happen to the solution: a step, a restart, a remesh, or a change of its values.

Each operation maps one history to the next, and a run is a sequence of them. They can be applied
again with other values of the user's coefficients, and then keep their steps and meshes. The
package `adjoint` has the derivative of each.
"""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..meshing.space import Space
from ..meshing.transfer import Transfer
from ..models import Weights
from ..models.base import U
from ..shapes import Shape
from ..solvers.newton import Iterations
from ..support.data import Array
from ..support.functions import Coefficient, flat
from .coefficients import ControlValues
from .discretization import Discretization
from .history import History
from .initial import indicator, nodal_profile
from .inputs import Combination
from .strategy import SolverChoice
from .subproblems import LumpedProjection, Subproblem

# Terms are evaluated this fraction of the time inside a step, and so on its side of a switch.
_INSIDE = 2e-12


class Operation(abc.ABC):
    """A change of the history. `sources` are the user's functions and constants that it reads."""

    sources: Sequence[Coefficient] = ()

    @abc.abstractmethod
    def apply(self, history: History, controls: ControlValues) -> History:
        """The history after the operation. `controls` stand in for the values of some sources."""


class SubSolve(NamedTuple):
    """A subproblem, the scheme's weights for it, and the time at which it is stated."""

    subproblem: Subproblem
    weights: Weights
    time: float


class Sweep(Operation):
    """Subproblems solved in turn, each with the new values of those before it.

    Attributes:
        iterations: those of the latest sweep, by the solver's name.
    """

    def __init__(self, solves: Sequence[SubSolve], choice: SolverChoice) -> None:
        self.solves = solves
        self.choice = choice
        self.iterations: dict[str, Iterations] = {}
        self._proxies = dict.fromkeys(p for one in solves for p in one.subproblem.proxies)
        self.sources = [proxy.source for proxy in self._proxies]

    def load_proxies(self, controls: ControlValues) -> None:
        """Bring the user's coefficients up to date."""
        for proxy in self._proxies:
            proxy.load(controls)

    def load(self, index: int, fields: Array, history: History) -> dict[fd.Function, Combination]:
        """Fill the inputs of one solve from the new `fields` and the history."""
        subproblem, weights, time = self.solves[index]
        solved = [field for one in self.solves[:index] for field in one.subproblem.fields]
        return subproblem.load((fields, *history.values), weights, time, solved)

    def _solve_all(self, fields: Array, history: History, controls: ControlValues) -> None:
        """Overwrite a guess of the new fields with the solution, or raise StepFailure."""
        self.load_proxies(controls)
        for index, (subproblem, _, _) in enumerate(self.solves):
            self.load(index, fields, history)
            values, iterations = subproblem.solve(fields[subproblem.fields], self.choice)
            fields[subproblem.fields] = values
            self.iterations[subproblem.name] = iterations


class TimeStep(Sweep):
    """A step τ to `time` (the paper's section 3): the phase field, and then each scalar field.

    Args:
        history: that from which the step starts, for its times.
        order: the highest that the scheme may take.
        leaves_band: tells whether the interface of some fields lies outside the mesh's fine band.
    """

    def __init__(
        self,
        discretization: Discretization,
        history: History,
        tau: float,
        time: float,
        order: int,
        choice: SolverChoice,
        leaves_band: Callable[[Array], bool],
    ) -> None:
        self.tau = tau
        self.time = time
        self.leaves_band = leaves_band
        self._discretization = discretization
        model = discretization.model
        offsets = history.offsets[:order]
        end = time * (1 - _INSIDE)

        weights = model.weights(discretization.scheme, tau, offsets)
        weights = replace(weights, times=(time, *history.times))
        centre = end - (1 - model.scheme_centre(discretization.scheme)) * tau
        solves = [SubSolve(discretization.phase, weights, centre)]
        bdf = Weights.bdf(tau, offsets)
        solves += [SubSolve(scalar, bdf, end) for scalar in discretization.after_phase]
        super().__init__(solves, choice)

    def apply(self, history: History, controls: ControlValues) -> History:
        fields = self._first_guess(history)
        self._solve_all(fields, history, controls)
        return history.pushed(self.time, fields)

    def _first_guess(self, history: History) -> Array:
        discretization = self._discretization
        obstacle = bool(discretization.model.continuation())
        extrapolates = discretization.phase.newton(self.choice).settings.extrapolates
        if not extrapolates or (obstacle and self.choice.continuation):
            return history.latest.copy()
        return history.guess(self.tau, discretization.space.comm, obstacle=obstacle)


class Restart(Sweep):
    """Forget all but the latest time, and solve some subproblems anew there, for a step τ."""

    def __init__(
        self, subproblems: Sequence[Subproblem], time: float, tau: float, choice: SolverChoice
    ) -> None:
        start = time + _INSIDE * (time + tau)
        super().__init__([SubSolve(one, Weights(tau), start) for one in subproblems], choice)

    def apply(self, history: History, controls: ControlValues) -> History:
        fields = history.latest.copy()
        self._solve_all(fields, history, controls)
        return History.single(history.time, fields)


@dataclass(eq=False)
class Remesh(Operation):
    """Carry the whole history from one mesh to the next."""

    transfer: Transfer

    def apply(self, history: History, controls: ControlValues) -> History:
        return History(history.times, tuple(self.transfer.apply(np.array(history.values))))


@dataclass(eq=False)
class Resect(Operation):
    """Take a region out of the tumor. `fraction` is the part of each node that lies in it."""

    fraction: Array

    def apply(self, history: History, controls: ControlValues) -> History:
        fields = history.latest.copy()
        fields[U] = resected(fields[U], self.fraction)
        return history.with_latest(fields)


def resected(u: Array, fraction: Array) -> Array:
    """u less a fraction of the whole jump from 1 to −1, as far as there is any tumor."""
    return np.maximum(u - 2 * fraction, np.minimum(u, -1))


class Overwrite(Operation):
    """Take one field at the latest time from a function on the same mesh."""

    def __init__(self, field: int, function: fd.Function) -> None:
        self.field = field
        self.function = function
        self.sources = [function]

    def apply(self, history: History, controls: ControlValues) -> History:
        fields = history.latest.copy()
        is_control = self.function in controls
        fields[self.field] = controls[self.function] if is_control else flat(self.function)
        return history.with_latest(fields)


@dataclass(eq=False)
class Assign(Operation):
    """Put a shape's profile g into one field f at the latest time: f ← χ g + (1 − χ) f.

    Attributes:
        name: what messages call the shape.
        where: the region whose smooth indicator is χ; by default everywhere.
        epsilon: the model's, which is a source if it is a function in R.
        expression: evaluates g, if that holds a Firedrake function which may be a control.
    """

    field: int
    name: str
    shape: Shape
    where: Shape | None
    space: Space
    epsilon: float | Coefficient
    expression: LumpedProjection | None

    def __post_init__(self) -> None:
        sources = [proxy.source for proxy in self.expression.proxies] if self.expression else []
        if not isinstance(self.epsilon, Real) and self.epsilon not in set(sources):
            sources.append(self.epsilon)
        self.sources = sources

    def apply(self, history: History, controls: ControlValues) -> History:
        fields = history.latest.copy()
        fields[self.field] = self.blended(fields[self.field], controls, self.width(controls))
        return history.with_latest(fields)

    def width(self, controls: ControlValues) -> float:
        """The value of ε."""
        if isinstance(self.epsilon, Real):
            return float(self.epsilon)
        is_control = self.epsilon in controls
        return float((controls[self.epsilon] if is_control else flat(self.epsilon))[0])

    def indicator(self, epsilon: float) -> Array | float:
        """χ at this rank's nodes."""
        if self.where is None:
            return 1.0
        return indicator(self.where, self.space.nodes.points, epsilon, self.space.comm)

    def blended(self, f: Array, controls: ControlValues, epsilon: float) -> Array:
        """χ g + (1 − χ) f, for profiles of the width ε."""
        if self.expression:
            self.expression.load_proxies(controls)
            g = self.expression.values()
        else:
            g = nodal_profile(self.name, self.shape, self.space, epsilon)
        chi = self.indicator(epsilon)
        return chi * g + (1 - chi) * f

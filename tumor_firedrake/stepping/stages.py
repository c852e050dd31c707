"""The parts of a step. Each finds some of the fields from what is known by then."""

import abc
from collections.abc import Callable, Collection, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler

from ..meshing.domain import Tags
from ..models import Model, Past, Weights
from ..models.base import SIGMA, U
from ..solvers.newton import Counts, Newton
from ..solvers.options import settle
from ..solvers.presets import Options, eased, tightened
from ..support.data import Array
from ..support.errors import StepFailure
from ..support.forms import Watch
from .coefficients import Surroundings, fill, flat
from .dosing import Dosing
from .history import History, combine
from .sensitivity import Sensitivity
from .strategy import RESCUE, Method

# For each function that a stage reads: its field, and its weights in (new level, older levels).
Recipe = dict[fd.Function, tuple[int, Array]]


class Known:
    """The functions and constants through which a stage's forms see the run.

    `now` holds each field at the new time, if already solved for, and else extrapolated to it.
    `base` makes (field − base) / `tau` the scheme's time derivative.
    """

    def __init__(self, model: Model, around: Surroundings) -> None:
        self.around, names, V = around, model.field_names, around.space.V
        self.tau, self.t = (around.own(fd.Constant(1.0)) for _ in range(2))
        self.now, self.base = ([around.own(fd.Function(V)) for _ in names] for _ in range(2))
        self.dosing: Dosing | None = None
        spacing = around.space.spacing
        spacing = None if spacing is None else around.own(fd.Constant(spacing))
        lags = self.now[U], self.now[SIGMA]
        self.past = Past(self.tau, self.base[U], self.base[SIGMA], *lags, spacing)
        fields = dict(zip(names, self.now, strict=True))
        self.k = model.namespace(around.local, t=self.t, x=around.x, **fields)
        for name in model.positive + model.non_negative:
            around.own(getattr(self.k, name))

    def recipe(self, used: Collection[Any], weights: Weights, solved: Collection[int]) -> Recipe:
        lag, base = np.array([0, *weights.lag]), np.array([0, *weights.base])
        recipe = {f: (i, np.ones(1) if i in solved else lag) for i, f in enumerate(self.now)}
        recipe |= {f: (i, base) for i, f in enumerate(self.base)}
        return {function: how for function, how in recipe.items() if function in used}

    def load(self, recipe: Recipe, levels: Sequence[Array], weights: Weights, time: float) -> None:
        self.tau.assign(weights.tau)
        self.t.assign(time)
        if self.dosing:
            self.dosing.load(weights)
        for function, (row, factors) in recipe.items():
            function.dat.data_wo[:] = combine(factors, [level[row] for level in levels])

    def look(self, form: ufl.Form, fields: Array, time: float) -> None:
        """Load what a form needs to be evaluated at one time level."""
        recipe = self.recipe(set(form.coefficients()), Weights(1.0), range(len(fields)))
        self.load(recipe, [fields], Weights(1.0), time)
        for twin in self.around.twins(form):
            twin.load({})


class Stage(abc.ABC):
    """Finds the fields `rows` from the `known` functions, through the linear form `form`."""

    def __init__(self, name: str, rows: Sequence[int], known: Known, form: ufl.Form) -> None:
        self.name, self.rows, self.known, self.space = name, list(rows), known, known.around.space
        self.form = known.around.localized(form)
        self.used, self.twins = set(self.form.coefficients()), known.around.twins(self.form)
        self._sensitivity = Sensitivity(self.form, self.space)

    @abc.abstractmethod
    def solve(self, guess: Array, method: Method) -> tuple[Array, Counts]:
        """The values of the stage's fields, or StepFailure."""

    @abc.abstractmethod
    def pull_back(
        self, values: Array, seed: Array, inputs: Sequence[fd.Function], method: Method
    ) -> list[Array]:
        """The derivatives of seed · values with respect to some of the functions in `used`."""


class Explicit(Stage):
    """One field, whose values times the lumped masses are the form's."""

    def __init__(self, name: str, row: int, known: Known, form: ufl.Form) -> None:
        super().__init__(name, [row], known, form)
        self._assembler = get_assembler(self.form)

    def values(self) -> Array:
        return self._assembler.assemble().dat.data_ro / self.space.mass

    def solve(self, guess: Array, method: Method) -> tuple[Array, Counts]:
        values = self.values()
        if self.space.max(1.0 * ~np.isfinite(values)) > 0:
            raise StepFailure(f"{self.name} is not finite")
        return values[None], Counts()

    def pull_back(
        self, values: Array, seed: Array, inputs: Sequence[fd.Function], method: Method
    ) -> list[Array]:
        return self.slopes(seed, inputs)

    def slopes(self, seed: Array, inputs: Sequence[fd.Function]) -> list[Array]:
        return self._sensitivity(seed / self.space.mass, inputs)


class Implicit(Stage):
    """Fields z that make a residual vanish, with a Newton solver for each preset that is used.

    Args:
        residual: the form in each of `Settings.layout`.
        presets: the options of each preset.
        held: boundary tags, and the stage that gives z's values there.
        penalties: the values of `k.penalty` that lead up to a hard solve.
        hints: further arguments of `Newton`.
    """

    def __init__(
        self,
        name: str,
        rows: Sequence[int],
        known: Known,
        z: fd.Function,
        residual: Callable[[str], ufl.Form],
        presets: Callable[[str], Options],
        *,
        held: tuple[Tags, Explicit] | None = None,
        penalties: Sequence[float] = (),
        **hints: Any,
    ) -> None:
        super().__init__(name, rows, known, residual("standard"))
        self._z, self._residual, self._presets, self._hints = z, residual, presets, hints
        self._penalties, self._bcs, self._held = penalties, [], None
        self._solvers: dict[tuple[str, bool], Newton] = {}
        self._errors: dict[tuple[str, bool], float] = {}  # what each of them may leave
        self._multipliers: History | None = None
        if held is not None:
            tags, self._held = held
            self._boundary = fd.Function(self.space.V)
            self._bcs = [fd.DirichletBC(self.space.V, self._boundary, tags)]
            self._watch = Watch(self._held.form, self.space.comm)
            self.used |= self._held.used
            self.twins += [twin for twin in self._held.twins if twin not in self.twins]

    @property
    def unknown(self) -> fd.Function:
        return self._z

    @property
    def boundary_value(self) -> Explicit | None:
        return self._held

    def newton(self, method: Method) -> Newton:
        preset, options = method.choice(self.name)
        key = preset, method.precise
        if key in self._solvers and self._errors[key] > method.error > 0 and not method.precise:
            self._solvers.pop(key).close()
        if key not in self._solvers:
            self._errors[key] = method.error
            usual = self._presets(preset)
            usual = tightened(usual) if method.precise else eased(usual, method.error)
            own = method.others != "robust"  # a rescue does without the user's options
            settings = settle(self.name, usual, options, command_line=own)
            F = self.form
            if settings.layout != "standard":
                F = self.known.around.localized(self._residual(settings.layout))
            self._solvers[key] = Newton(
                F, self._z, settings, mass=self.space.mass, bcs=self._bcs, **self._hints
            )
        return self._solvers[key]

    def solve(self, guess: Array, method: Method) -> tuple[Array, Counts]:
        newton, counts = self.newton(method), Counts()
        fill(self._z, guess.ravel())
        if self._held is not None and self._watch.changed():
            self._boundary.dat.data_wo[:] = self._held.values()
        for penalty in self._penalties[:-1] if method.continuation else ():
            self.known.k.penalty.assign(penalty)
            try:
                counts |= newton.solve()
            finally:
                self.known.k.penalty.assign(self._penalties[-1])
        counts |= newton.solve()
        return flat(self._z).reshape(guess.shape), counts

    def pull_back(
        self, values: Array, seed: Array, inputs: Sequence[fd.Function], method: Method
    ) -> list[Array]:
        fill(self._z, values.ravel())
        multiplier = self._multiplier(seed, method)
        if self._held is None or self._held.used.isdisjoint(inputs):
            return self._sensitivity(-multiplier, inputs)
        *slopes, to_z = self._sensitivity(-multiplier, [*inputs, self._z])
        to_held, nodes = np.zeros_like(to_z), self._bcs[0].nodes
        nodes = nodes[nodes < len(to_z)]
        to_held[nodes] = (seed[0] + to_z)[nodes]
        through_boundary = self._held.slopes(to_held, inputs)
        return [a + b for a, b in zip(slopes, through_boundary, strict=True)]

    def _multiplier(self, seed: Array, method: Method) -> Array:
        """Solve Jᵀλ = seed, from a guess through the multipliers of the later steps."""
        later, time, guess = self._multipliers, float(self.known.t), None
        if later is not None and time < later.time:
            guess = later.guess(time - later.time, self.space.comm)
        try:
            multiplier = self.newton(method.for_adjoint()).solve_transposed(seed, guess)
        except StepFailure:
            multiplier = self.newton(RESCUE).solve_transposed(seed)
        self._multipliers = (
            History.single(time, multiplier)
            if later is None or guess is None
            else later.pushed(time, multiplier)
        )
        return multiplier

    def close(self, *, destroy: bool = True) -> None:
        """Drop the solvers. To `destroy` them is collective; they are made again when needed."""
        solvers, self._solvers = self._solvers, {}
        for newton in solvers.values() if destroy else ():
            newton.close()

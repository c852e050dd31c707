"""The solves that make up a step. Each finds some of the fields from what is known by then."""

import abc
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from ..meshing.domain import Tags
from ..models import Weights
from ..solvers.inexact import InexactNewton
from ..solvers.newton import Iterations, Newton
from ..solvers.options import Options, Settings, settings_for
from ..solvers.presets import with_gradient_tolerance, with_tolerance
from ..support.data import Array
from ..support.errors import StepFailure
from ..support.forms import Expr, assembler_of
from ..support.functions import ChangeDetector, fill, flat
from .coefficients import ControlValues
from .inputs import Combination, StepInputs
from .strategy import SolverChoice


class FormOnMesh:
    """A form of the run, with all that it reads.

    Attributes:
        form: the form, with this mesh's stand-ins, the proxies, for the user's coefficients.
        functions: the functions in it.
        proxies: the proxies in it.
    """

    def __init__(self, inputs: StepInputs, form: ufl.Form) -> None:
        self.inputs = inputs
        self.space = inputs.coefficients.space
        self.form = inputs.coefficients.localized(form)
        self.functions = set(self.form.coefficients())
        self.proxies = inputs.coefficients.proxies_in(self.form)

    def load(
        self, values: Sequence[Array], weights: Weights, time: float, solved: Collection[int]
    ) -> dict[fd.Function, Combination]:
        """Fill its inputs for a step, as `StepInputs.load` does. Returns how they were filled."""
        combinations = self.inputs.combinations(self.functions, weights, solved)
        self.inputs.load(combinations, values, weights, time)
        return combinations

    def load_state(self, fields: Array, time: float) -> None:
        """Fill its inputs with the fields of one time, to evaluate it there."""
        self.load([fields], Weights(1.0), time, solved=range(len(fields)))
        self.load_proxies({})

    def load_proxies(self, controls: ControlValues) -> None:
        """Bring the user's coefficients up to date."""
        for proxy in self.proxies:
            proxy.load(controls)


class Subproblem(FormOnMesh, abc.ABC):
    """A linear form that determines some of the model's `fields`, given by their numbers."""

    def __init__(
        self, name: str, fields: Sequence[int], inputs: StepInputs, form: ufl.Form
    ) -> None:
        super().__init__(inputs, form)
        self.name = name
        self.fields = list(fields)

    @abc.abstractmethod
    def solve(self, guess: Array, choice: SolverChoice) -> tuple[Array, Iterations]:
        """The values of its fields for the inputs as they are loaded; or StepFailure."""


def sweeps_to_settle(subproblems: Sequence[Subproblem]) -> int:
    """How often to solve subproblems in turn, until each has read the new values of all others.

    Each one that reads a field which is solved for after it costs a further sweep.
    """
    sweeps = 1
    for index, subproblem in enumerate(subproblems):
        later = [field for one in subproblems[index + 1 :] for field in one.fields]
        if any(subproblem.inputs.current[field] in subproblem.functions for field in later):
            sweeps += 1
    return sweeps


class LumpedProjection(Subproblem):
    """One field f that is given explicitly, by (f, v)_h = form(v)."""

    def __init__(self, name: str, field: int, inputs: StepInputs, form: ufl.Form) -> None:
        super().__init__(name, [field], inputs, form)
        self._assemble = assembler_of(self.form)

    def values(self) -> Array:
        """f at this rank's own nodes."""
        return self._assemble().dat.data_ro / self.space.nodes.mass

    def solve(self, guess: Array, choice: SolverChoice) -> tuple[Array, Iterations]:
        values = self.values()
        if self.space.nodes.any(~np.isfinite(values)):
            raise StepFailure(f"{self.name} is not finite")
        return values[None], Iterations()


class Dirichlet:
    """A field's Dirichlet condition on some `tags`. `function` holds the `value` at all nodes."""

    def __init__(self, tags: Tags, value: LumpedProjection) -> None:
        self.tags = tags
        self.value = value
        self.function = fd.Function(value.space.V)
        self._detector = ChangeDetector(value.form, value.space.comm)

    def update(self) -> None:
        """Evaluate the value anew, if any of its inputs has changed."""
        if self._detector.changed():
            self.function.dat.data_wo[:] = self.value.values()


@dataclass(frozen=True)
class PhaseStructure:
    """What the solver of the phase field is told beyond its residual.

    Attributes:
        saddle_form: gives the residual in the paper's saddle-point layout.
        scales: the factors that the equations have there.
        conserved: the fields whose equations add up to a balance law.
        penalties: the obstacle's continuation steps, ending with its own penalty.
    """

    saddle_form: Callable[[], ufl.Form]
    scales: Sequence[Expr | float]
    conserved: Sequence[int]
    penalties: Sequence[float]


class VariationalSubproblem(Subproblem):
    """The fields z that make a residual F(z) vanish, found by Newton's method.

    Args:
        presets: gives the solver's options for each preset's name.
        dirichlet: the conditions of those of its fields that have one.
        phase: for the phase field only.
    """

    def __init__(
        self,
        name: str,
        fields: Sequence[int],
        inputs: StepInputs,
        F: ufl.Form,
        z: fd.Function,
        presets: Callable[[str], Options],
        *,
        dirichlet: Sequence[Dirichlet] = (),
        phase: PhaseStructure | None = None,
    ) -> None:
        super().__init__(name, fields, inputs, F)
        self.z = z
        self.dirichlet = dirichlet
        self.bcs: list[fd.DirichletBC] = []
        self._presets = presets
        self._phase = phase
        self._solvers: dict[tuple[str, bool], tuple[Newton, float]] = {}  # with their tolerances
        for condition in dirichlet:
            value = condition.value
            V = z.function_space()
            if len(self.fields) > 1:
                V = V.sub(self.fields.index(value.fields[0]))
            self.bcs.append(fd.DirichletBC(V, condition.function, condition.tags))
            self.functions |= value.functions
            self.proxies += [proxy for proxy in value.proxies if proxy not in self.proxies]

    def solve(self, guess: Array, choice: SolverChoice) -> tuple[Array, Iterations]:
        """With `choice.continuation`, the obstacle's penalty c falls step by step (section 4)."""
        newton = self.newton(choice)
        fill(self.z, guess.ravel())
        for condition in self.dirichlet:
            condition.update()
        iterations = Iterations()
        penalties = self._phase.penalties if self._phase and choice.continuation else ()
        for penalty in penalties[:-1]:
            self.inputs.k.penalty.assign(penalty)
            try:
                iterations = iterations.most(newton.solve())
            finally:
                self.inputs.k.penalty.assign(penalties[-1])
        iterations = iterations.most(newton.solve())
        return flat(self.z).reshape(guess.shape), iterations

    def newton(self, choice: SolverChoice) -> Newton:
        """The solver for a choice. It is kept, and follows the choice's tolerance."""
        key = choice.preset_of(self.name), choice.for_gradient
        if key not in self._solvers:
            self._solvers[key] = self._make_newton(self._settings(choice)), choice.tolerance
        newton, tolerance = self._solvers[key]
        if choice.tolerance != tolerance:
            newton.follow_tolerances(self._settings(choice))
            self._solvers[key] = newton, choice.tolerance
        return newton

    def close(self, *, destroy: bool = True) -> None:
        """Drop the solvers. To `destroy` them is collective; they are made again when needed."""
        solvers = list(self._solvers.values())
        self._solvers = {}
        if destroy:
            for newton, _ in solvers:
                newton.close()

    def _settings(self, choice: SolverChoice) -> Settings:
        preset = self._presets(choice.preset_of(self.name))
        if choice.for_gradient:
            preset = with_gradient_tolerance(preset)
        else:
            preset = with_tolerance(preset, choice.tolerance)
        options = choice.options.get(self.name)
        return settings_for(self.name, preset, options, command_line=not choice.is_fallback)

    def _make_newton(self, settings: Settings) -> Newton:
        kind = InexactNewton if settings.interleaves else Newton
        if self._phase is None:
            return kind(self.form, self.z, settings, mass=self.space.nodes.mass, bcs=self.bcs)
        F = self.form
        if settings.layout == "saddle":
            F = self.inputs.coefficients.localized(self._phase.saddle_form())
        return kind(
            F,
            self.z,
            settings,
            mass=self.space.nodes.mass,
            bcs=self.bcs,
            appctx={"tau": self.inputs.tau, "parameters": self.inputs.k},
            conserved=self._phase.conserved,
            scales=self._phase.scales,
        )

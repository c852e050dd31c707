"""The misfit of a whole run as a function of the parameters, and its gradient."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyadjoint
from mpi4py import MPI

from ...case import Case
from ...models.base import U
from ...parameters import check_growth_limit
from ...shapes import Shape
from ...shapes.scales import ball_radius
from ...stepping.coefficients import ControlValues
from ...stepping.history import History
from ...support.data import Array, Snapshot
from ...support.errors import InputError, StepFailure
from ..band import fixed_band
from ..controlled import ControlledRun
from ..differences import central_derivative
from ..unknowns import values_of, with_values
from .misfit import Misfit, ShapeMisfit, VolumeMisfit
from .request import is_empty

_SMALLEST_SCALE = 20  # No volume's error is relative to less than the largest volume over this.


class Objective:
    """The reduced functional of a calibration: the mean misfit of its N observations.

        Φ(θ) = (1/N) Σₖ |rₖ(u(tₖ; θ))|²,

    where θ holds the parameters in `names`, and u(t; θ) is the case's solution with them.

    The case is run once, which fixes the mesh and the steps or raises SolveError. Each evaluation
    replays those steps, and raises StepFailure if it cannot finish them. All is collective.
    `after_step` is called between the steps of every run, and may raise to stop it.

    Attributes:
        names: of the parameters, in the order of every array of values.
        band: the mesh, and which of its cells are fine.
        run: the recorded run.
    """

    @pyadjoint.no_annotations
    def __init__(
        self,
        case: Case,
        observed: Mapping[float, Shape],
        names: Sequence[str],
        comm: MPI.Comm,
        volumes: Mapping[float, float] | None = None,
        after_step: Callable[[], None] = lambda: None,
    ) -> None:
        self.names = list(names)
        self._case = case
        self._comm = comm
        self._epsilon = case.parameters.epsilon  # that of the latest evaluation
        volumes = volumes or {}
        times = sorted({*observed, *volumes})
        largest = max(volumes.values(), default=0.0)
        radius = ball_radius(largest, case.domain.dimension)
        self.band = fixed_band(case, list(observed.values()), radius)
        start = {name: values_of(case)[name] for name in names}
        self.run = ControlledRun(case, start, self.band.grid, times[-1], comm, differentiable=True)
        self.run.after_step = after_step

        copies = 2 ** len(getattr(case.domain, "symmetry", ()))
        self._longest_step = 0.0
        self._misfits: list[tuple[float, Misfit]] = []
        for time in times:
            for report in self.run.run(time):
                self._longest_step = max(self._longest_step, report.tau)
            nodes = self.run.nodes
            reached = self.run.time  # A replay comes to just this number, to the last bit.
            if time in observed:
                shape = observed[time]
                yardstick = case.initial if is_empty(shape) else shape
                self._misfits.append((reached, ShapeMisfit(shape, nodes, self._epsilon, yardstick)))
            if time in volumes:
                scale = max(volumes[time], largest / _SMALLEST_SCALE)
                self._misfits.append((reached, VolumeMisfit(volumes[time], scale, nodes, copies)))

    def value(self, values: Array) -> float:
        """Φ at θ = `values`, by one run."""
        residuals = self.residuals(values)
        return float(self._comm.allreduce(residuals @ residuals))

    @pyadjoint.no_annotations
    def residuals(self, values: Array) -> Array:
        """This rank's part of the vector (r₁, …, r_N)/√N, whose squared length is Φ."""
        parts = [
            misfit.residuals(history.latest[U], self._epsilon)
            for _, history, misfit in self._at_observations(values)
        ]
        return np.concatenate(parts) / math.sqrt(len(parts))

    @pyadjoint.no_annotations
    def predictions(self, values: Array) -> tuple[list[Snapshot], list[float]]:
        """The model's fields where shapes were observed, and its volumes where volumes were."""
        snapshots = []
        volumes = []
        for step, history, misfit in self._at_observations(values):
            if isinstance(misfit, ShapeMisfit):
                snapshots.append(history.snapshot(step, self.run.nodes, self.run.model.field_names))
            else:
                volumes.append(misfit.volume(history.latest[U]))
        return snapshots, volumes

    @pyadjoint.no_annotations
    def value_and_gradient(self, values: Array) -> tuple[float, Array]:
        """Φ and dΦ/dθ, by one run forwards and the discrete adjoint backwards.

        The adjoint is seeded at each tₖ with ∂Φ/∂u = (2/N) rₖᵀ ∂rₖ/∂u. An outline's misfit also
        depends on ε directly, through NumPy's profiles. That part is a central difference.
        """
        controls = self._checked_controls(values)
        direct = np.zeros(2)  # this rank's part of Φ, and of ∂Φ/∂ε with u held fixed

        def seed(history: History) -> Array:
            u = history.latest[U]
            derivative = np.zeros_like(history.latest)
            for misfit in self._misfits_at(history.time):
                residuals = misfit.residuals(u, self._epsilon)
                vector = 2 * residuals / len(self._misfits)
                derivative[U] += misfit.vector_jacobian_product(u, self._epsilon, vector)
                direct[0] += vector @ residuals / 2
                if "epsilon" in self.names:
                    of_epsilon = functools.partial(misfit.residuals, u)
                    direct[1] += vector @ central_derivative(of_epsilon, self._epsilon)
            return derivative

        by_control = self.run.gradient(controls, set(controls), seed)
        value, epsilon_derivative = self._comm.allreduce(direct)
        gradient = np.array([by_control.get(control, [0.0])[0] for control in controls])
        if "epsilon" in self.names:
            gradient[self.names.index("epsilon")] += epsilon_derivative
        # Each rank runs the optimizer, so all must see the same bits.
        value, gradient = self._comm.bcast((value, gradient))
        if not np.isfinite(gradient).all():
            raise StepFailure("the gradient is not finite")
        return float(value), gradient

    def _checked_controls(self, values: Array) -> ControlValues:
        """Begin an evaluation. Values that a case would refuse count as a run that fails."""
        case = self._case
        by_name = dict(zip(self.names, values, strict=True))
        try:
            parameters = with_values(case, by_name).parameters
            longest = replace(case.time, step=self._longest_step, tolerance=None)
            check_growth_limit(parameters, longest, case.nutrient)
        except InputError as error:
            raise StepFailure(str(error)) from None
        self._epsilon = parameters.epsilon
        return self.run.control_values(by_name)

    def _misfits_at(self, time: float) -> list[Misfit]:
        return [misfit for observed, misfit in self._misfits if observed == time]

    def _at_observations(self, values: Array) -> Iterator[tuple[int, History, Misfit]]:
        """Replay the run, and yield the step's number, history and misfit for each observation."""
        histories = self.run.replay(self._checked_controls(values))
        for step, history in enumerate(histories, start=1):
            for misfit in self._misfits_at(history.time):
                yield step, history, misfit

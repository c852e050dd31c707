"""The misfit of a whole run as a function of the parameters, and its gradient."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import firedrake as fd
import numpy as np
import pyadjoint
from mpi4py import MPI

from ...case import Case
from ...models.base import U
from ...parameters import Box, check_growth_limit
from ...runner.runs import arguments_of
from ...shapes import Shape
from ...shapes.scales import ball_radius
from ...stepping.coefficients import ControlValues
from ...stepping.history import History
from ...support.data import Array, Snapshot
from ...support.errors import InputError, StepFailure
from ..band import fixed_band
from ..trajectory import Trajectory
from ..unknowns import values_of, with_values
from .misfit import Misfit, VolumeMisfit, slope_in_epsilon


def controls_for(values: Mapping[str, float]) -> dict[str, fd.Function]:
    """Functions in the space R, which a replay can give other values."""
    R = fd.FunctionSpace(fd.UnitIntervalMesh(1, comm=MPI.COMM_SELF), "R", 0)
    return {name: fd.Function(R, val=value) for name, value in values.items()}


class Objective:
    """The mean of the observations' misfits, given values for `names`. All is collective.

    The case is run once, which fixes the steps or raises SolveError. A later run that cannot be
    finished raises StepFailure.
    """

    @pyadjoint.no_annotations
    def __init__(
        self,
        case: Case,
        observed: Mapping[float, Shape],
        names: Sequence[str],
        comm: MPI.Comm,
        volumes: Mapping[float, float] | None = None,
    ) -> None:
        self._case, self.names, self._comm = case, list(names), comm
        volumes, start = volumes or {}, values_of(case)
        largest, self.copies = (
            max(volumes.values(), default=0.0),
            2 ** len(getattr(case.domain, "symmetry", ())),
        )
        self.band = fixed_band(
            case, list(observed.values()), ball_radius(largest, case.domain.dimension)
        )
        self._controls = controls_for({name: start[name] for name in names})
        arguments = arguments_of(case)
        arguments |= {
            "model": with_values(arguments["model"], self._controls),
            "domain": self.band.grid,
            "time": replace(case.time, end=max([*observed, *volumes])),
            "refinement": None,
            "supply": case.domain.supply if isinstance(case.domain, Box) else case.supply,
            "preset": "auto" if case.preset == "paper" else case.preset,
        }
        if case.preset == "paper":  # whose preconditioners have no transposes
            arguments |= {"solver_parameters": None, "nutrient_parameters": None}
        self.run = run = Trajectory(**arguments, comm=comm)
        self._epsilon, self._longest = case.parameters.epsilon, 0.0
        self._misfits: list[tuple[float, Misfit | VolumeMisfit]] = []
        for time in sorted({*observed, *volumes}):
            self._longest = max([self._longest, *(report.tau for report in run.run(time))])
            if time in observed:
                self._misfits.append((run.time, Misfit(observed[time], run.nodes, self._epsilon)))
            if time in volumes:
                scale = max(volumes[time], largest / 20)
                self._misfits.append(
                    (run.time, VolumeMisfit(volumes[time], scale, run.nodes, self.copies))
                )

    def value(self, values: Array) -> float:
        residuals = self.residuals(values)
        return float(self._comm.allreduce(residuals @ residuals))

    @pyadjoint.no_annotations
    def residuals(self, values: Array) -> Array:
        """This rank's part of the vector whose squared length is the misfit."""
        parts = [
            m.residuals(levels.latest[U], self._epsilon) for _, levels, m in self._seen(values)
        ]
        return np.concatenate(parts) / math.sqrt(len(parts))

    @pyadjoint.no_annotations
    def outcomes(self, values: Array) -> tuple[list[Snapshot], list[float]]:
        """The fields where shapes were observed, and the volumes where volumes were."""
        nodes, names, snapshots, volumes = self.run.nodes, self.run.model.field_names, [], []
        for step, levels, misfit in self._seen(values):
            if isinstance(misfit, Misfit):
                snapshots.append(levels.snapshot(step, nodes, names))
            else:
                volumes.append(self.copies * nodes.integrate((1 + levels.latest[U]) / 2))
        return snapshots, volumes

    @pyadjoint.no_annotations
    def value_and_gradient(self, values: Array) -> tuple[float, Array]:
        given, direct = self._given(values), np.zeros(2)  # the misfit, and its own slope in ε

        def seed(levels: History) -> Array:
            u, slope = levels.latest[U], np.zeros_like(levels.latest)
            for misfit in self._at(levels):
                residuals = misfit.residuals(u, self._epsilon)
                weights = 2 * residuals / len(self._misfits)
                slope[U] += misfit.pull_back(u, self._epsilon, weights)
                direct[0] += weights @ residuals / 2
                if "epsilon" in self.names:
                    of_epsilon = functools.partial(misfit.residuals, u)
                    direct[1] += weights @ slope_in_epsilon(of_epsilon, self._epsilon)
            return slope

        shares = self.run.gradient(given, set(given), seed)
        value, to_epsilon = self._comm.allreduce(direct)
        gradient = np.array([shares.get(control, [0.0])[0] for control in given])
        gradient += to_epsilon * np.equal(self.names, "epsilon")
        # Each rank runs the optimizer, so all must see the same bits.
        value, gradient = self._comm.bcast((value, gradient))
        if not np.isfinite(gradient).all():
            raise StepFailure("the gradient is not finite")
        return float(value), gradient

    def _given(self, values: Array) -> ControlValues:
        case = self._case
        try:
            parameters = with_values(case, dict(zip(self.names, values, strict=True))).parameters
            longest = replace(case.time, step=self._longest, tolerance=None)
            check_growth_limit(parameters, longest, case.nutrient)
        except InputError as error:
            raise StepFailure(str(error)) from None
        self._epsilon = parameters.epsilon
        return {f: np.array([x]) for f, x in zip(self._controls.values(), values, strict=True)}

    def _at(self, levels: History) -> list[Misfit | VolumeMisfit]:
        return [misfit for time, misfit in self._misfits if time == levels.time]

    def _seen(self, values: Array) -> Iterator[tuple[int, History, Misfit | VolumeMisfit]]:
        """The step's number, its levels and the misfit at each observed time."""
        for step, levels in enumerate(self.run.replay(self._given(values)), start=1):
            yield from ((step, levels, misfit) for misfit in self._at(levels))

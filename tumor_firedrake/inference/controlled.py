"""The run of a case that a fit repeats: on a fixed mesh, with its unknowns as controls."""

from collections.abc import Mapping
from dataclasses import replace

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..case import Case
from ..parameters import Box
from ..runner.runs import arguments_of
from ..stepping.coefficients import ControlValues
from ..support.data import Grid
from .trajectory import Trajectory
from .unknowns import with_values


class ControlledRun(Trajectory):
    """A case as a `Trajectory`, some of whose numbers can take other values in a replay.

    Each such number enters the forms as a control: a function in the space R of constants. So a
    replay compiles nothing, and the adjoint can differentiate with respect to it.

    Args:
        case: gives the model, the steps and the solvers.
        start: the unknowns' values in the first run, by their names in `unknowns`.
        grid: the mesh, from `fixed_band`. It takes the place of the case's domain and refinement.
        end: takes the place of the case's end time.
        differentiable: whether gradients are wanted. They need tighter solves, and
            preconditioners with transposes, which the preset `paper` lacks.
    """

    def __init__(
        self,
        case: Case,
        start: Mapping[str, float],
        grid: Grid,
        end: float,
        comm: MPI.Comm,
        *,
        differentiable: bool,
    ) -> None:
        R = fd.FunctionSpace(fd.UnitIntervalMesh(1, comm=MPI.COMM_SELF), "R", 0)
        self._controls = {name: fd.Function(R, val=value) for name, value in start.items()}
        arguments = arguments_of(case)
        arguments |= {
            "model": with_values(arguments["model"], self._controls),
            "domain": grid,
            "refinement": None,
            "time": replace(case.time, end=end),
        }
        if isinstance(case.domain, Box):  # Its grid no longer says which sides are mirrors.
            arguments["supply"] = case.domain.supply
        if differentiable and case.preset == "paper":
            arguments |= {"preset": "auto", "solver_parameters": None, "nutrient_parameters": None}
        super().__init__(**arguments, comm=comm, precise=differentiable)

    def control_values(self, values: Mapping[str, float]) -> ControlValues:
        """The unknowns' values as `replay` and `gradient` take them, in the order of `start`."""
        return {control: np.array([values[name]]) for name, control in self._controls.items()}

"""The known side of a step, as the functions and constants that its forms read."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..models import Model, Past, Weights
from ..models.base import SIGMA, U
from ..support.data import Array
from ..treatments.dosing import Dosing
from .coefficients import MeshCoefficients
from .history import combine


class Combination(NamedTuple):
    """One field's values at the new time and then at the history's, summed with `weights`."""

    field: int
    weights: Array


class StepInputs:
    """What the forms of one subproblem know of the run.

    A multistep scheme is brought to the form of backward Euler: for each field f,

        f_t ≈ (f − `old`) / `tau`.

    So a model writes its residual once, and `Weights` says how the history makes up `old`.

    Attributes:
        tau, t: the effective step, and the time at which the equations are stated.
        old: for each field, that combination of its history.
        current: each field at the new time if it has been solved for, and else its extrapolant.
        past, k: these and the parameters, as `Model.equations` takes them.
        dosing: the treatments' term, if the subproblem has one.
    """

    def __init__(self, model: Model, coefficients: MeshCoefficients) -> None:
        self.coefficients = coefficients
        self.tau = coefficients.constant(1.0)
        self.t = coefficients.constant(1.0)
        self.current = [coefficients.function() for _ in model.field_names]
        self.old = [coefficients.function() for _ in model.field_names]
        self.dosing: Dosing | None = None
        spacing = coefficients.space.spacing
        self.past = Past(
            tau=self.tau,
            u=self.old[U],
            sigma=self.old[SIGMA],
            u_lag=self.current[U],
            sigma_lag=self.current[SIGMA],
            spacing=None if spacing is None else coefficients.constant(spacing),
        )
        fields = dict(zip(model.field_names, self.current, strict=True))
        self.k = model.namespace(coefficients.local, t=self.t, x=coefficients.x, **fields)
        for name in model.positive + model.non_negative:
            coefficients.own(getattr(self.k, name))

    def combinations(
        self, needed: Collection[fd.Function], weights: Weights, solved: Collection[int]
    ) -> dict[fd.Function, Combination]:
        """How to fill the `needed` functions, once the fields `solved` have their new values."""
        newest = np.ones(1)
        extrapolant = np.array([0, *weights.lag])
        old = np.array([0, *weights.base])
        found = {}
        for field, function in enumerate(self.current):
            found[function] = Combination(field, newest if field in solved else extrapolant)
        for field, function in enumerate(self.old):
            found[function] = Combination(field, old)
        return {function: how for function, how in found.items() if function in needed}

    def load(
        self,
        combinations: dict[fd.Function, Combination],
        values: Sequence[Array],
        weights: Weights,
        time: float,
    ) -> None:
        """Fill the functions and constants. `values` are the new fields, and then the history's."""
        self.tau.assign(weights.tau)
        self.t.assign(time)
        if self.dosing:
            self.dosing.load(weights.base, weights.times)
        for function, how in combinations.items():
            of_field = [fields[how.field] for fields in values]
            function.dat.data_wo[:] = combine(how.weights, of_field)

"""A model whose parameters vary, summed up in plain numbers for the choice of cells and steps."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ..models import Model
from ..models.terms import is_uniform
from ..support.errors import InputError
from ..support.forms import Expr
from .solution import Solution

_UNDERSHOOT = (
    1e-2  # of its largest value, by which a field or an interpolated image may be negative
)


class _Range(NamedTuple):
    name: str
    least: float
    mean: float
    most: float


def with_mean_parameters(solution: Solution) -> Model:
    """The model with each varying parameter replaced by its mean."""
    means = {one.name: one.mean for one in _ranges(solution)}
    return replace(solution.model, **means) if means else solution.model  # type: ignore[arg-type]


def fastest_growing(solution: Solution) -> Model:
    """The model with each varying parameter replaced by the extreme that gives the most growth."""
    extremes = {
        one.name: one.least if one.name == "apoptosis" else one.most for one in _ranges(solution)
    }
    return replace(solution.model, **extremes) if extremes else solution.model  # type: ignore[arg-type]


def _ranges(solution: Solution) -> Iterator[_Range]:
    """The values that the varying parameters take at present. Raises if one is not allowed."""
    model = solution.model
    nodes = solution.nodes
    history = solution.history
    for name, value in model.varying_parameters.items():
        if is_uniform(value):
            values = np.full_like(nodes.mass, float(cast(Expr, value)))
        else:
            values = solution.discretization.parameter(name, history.latest, history.time)
        if nodes.any(~np.isfinite(values)):
            raise InputError(f"{name} is not finite everywhere")
        least = nodes.min(values)
        most = nodes.max(values)
        if -_UNDERSHOOT * most - 1e-9 <= least < 0:
            least = 0.0
        model.checked_parameter(name, least)
        mean = nodes.integrate(values) / nodes.integrate(np.ones_like(values))
        yield _Range(name, least, max(mean, least), max(most, 0.0))

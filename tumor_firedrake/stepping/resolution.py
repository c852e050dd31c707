"""A simulation's arguments as the choice of an accuracy needs them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyadjoint
from mpi4py import MPI

from ..accuracy import Setting, choose
from ..meshing.domain import Domain
from ..models import Model
from ..models.terms import is_uniform
from ..parameters import Box, Refinement, TimeStepping
from ..shapes import Shape
from ..support.errors import InputError
from .initial import as_shape
from .solution import Solution


def in_numbers(model: Model, solution: Solution, *, fastest: bool = False) -> Model:
    """The model with each varying parameter, once checked, replaced by its mean.

    With `fastest` it is replaced by the extreme that gives the most growth.
    """
    numbers, nodes = dict[str, Any](), solution.nodes
    for name, value in model.varying_parameters.items():
        values = (
            np.full_like(nodes.mass, float(value))
            if is_uniform(value)
            else solution.parameter(name)
        )
        if nodes.max(1.0 * ~np.isfinite(values)) > 0:
            raise InputError(f"{name} is not finite everywhere")
        least, most = -nodes.max(-values), nodes.max(values)
        if -1e-2 * most - 1e-9 <= least < 0:  # a field or an interpolated image may undershoot
            least = 0.0
        least, most = model.checked_parameter(name, least), max(most, 0.0)
        mean = max(nodes.integrate(values) / nodes.integrate(np.ones_like(values)), least)
        numbers[name] = mean if not fastest else least if name == "apoptosis" else most
    return replace(model, **numbers) if numbers else model


def setting_of(model: Model, given: Any, domain: Domain, initial: Shape) -> Setting:
    return Setting(model, given if isinstance(given, Box) else domain.coarse, initial)


@pyadjoint.no_annotations
def chosen_for(
    accuracy: str,
    model: Model,
    given: Any,
    initial: Any,
    time: TimeStepping,
    refinement: Refinement | None,
    comm: MPI.Comm | None,
) -> tuple[Any, Refinement, TimeStepping]:
    """The domain, refinement and time stepping that an accuracy starts with."""
    domain = Domain(given, None, comm)
    setting = setting_of(model, given, domain, as_shape("initial", initial, domain.coarse))
    chosen, refinement, time = choose(accuracy, setting, refinement, time)
    return given if chosen is domain.coarse else chosen, refinement, time

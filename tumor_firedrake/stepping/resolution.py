"""What the rules of `accuracy` make of a simulation's arguments, and other early warnings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyadjoint
from mpi4py import MPI

from ..accuracy import Run, choose, too_coarse
from ..meshing.domain import Domain
from ..models import Model
from ..models.terms import is_uniform
from ..parameters import Box, Refinement, TimeStepping
from ..shapes import Shape
from ..support.errors import InputError
from .boundary import Boundary
from .initial import profile, starting_shapes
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


@pyadjoint.no_annotations
def chosen_for(
    accuracy: str,
    model: Model,
    domain: Any,
    initial: Any,
    nutrient: Any,
    time: TimeStepping,
    refinement: Refinement | None,
    comm: MPI.Comm | None,
) -> tuple[Any, Refinement | None, TimeStepping]:
    """The domain, refinement and time stepping that reach an accuracy."""
    coarse = Domain(domain, None, comm)
    shapes = starting_shapes(model, initial, nutrient, coarse.coarse)
    uniform = not (model.varying_parameters or model.species or model.inflows or model.treatments)
    if model.varying_parameters:
        solution = Solution(model, coarse, time.scheme, Boundary(model, coarse, None), id)
        solution.start(shapes)
        model = in_numbers(model, solution)
    run = Run(*_setting(model, domain, coarse, shapes), time, uniform)
    grid, refinement, time = choose(accuracy, run, refinement)
    return domain if grid is coarse.coarse else grid, refinement, time


def doubts(
    model: Model,
    given: Any,
    domain: Domain,
    shapes: Mapping[str, Shape],
    time: TimeStepping,
    solution: Solution,
) -> list[str]:
    """The warnings about a run that has just started."""
    setting = _setting(in_numbers(model, solution), given, domain, shapes)
    found = [too_coarse(Run(*setting, time), domain.refinement)]
    found += solution.void_conditions()
    return [text for text in found if text]


def _setting(
    model: Model, given: Any, domain: Domain, shapes: Mapping[str, Shape]
) -> tuple[Model, Any, Shape, float]:
    nutrient = profile("nutrient", shapes["sigma"], domain.coarse.points, model.epsilon).max()
    return model, given if isinstance(given, Box) else domain.coarse, shapes["u"], float(nutrient)

"""From the tables of a case file to checked objects, the cheap checks first."""

import logging
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from ..accuracy import ACCURACIES, Run, choose, describe
from ..inputs.files import check_size
from ..parameters import PRESETS, Box, Refinement, TimeStepping, check_growth_limit
from ..shapes import Shape
from ..support import checks
from ..support.data import Grid
from ..support.errors import InputError
from .geometry import Finder, read_domain, read_initial
from .limits import Limits, bounds_of, check_inside, check_refinement, count_nodes
from .output import Output, default_every
from .petsc_options import checked_options
from .schema import (
    MODELS,
    as_table,
    build,
    check_keys,
    inside,
    required,
)
from .syntax import Tables

logger = logging.getLogger("tumor_firedrake")


def read_tables(tables: Tables, find: Finder, allow_python: bool) -> dict[str, Any]:
    """The fields of a Case."""
    check_keys(tables)
    model = checks.choice("model", required(tables, "model"), list(MODELS))
    with inside("parameters"):
        parameters = build(MODELS[model], tables.get("parameters", {}), f"the {model} model")
    with inside("time"):
        time = build(TimeStepping, tables.get("time", {}))
        if time.end > 1e15 * time.step:
            raise InputError(f"step = {time.step:g} is too small ever to reach {time.end:g}")
    with inside("output"):
        output = build(Output, {"every": default_every(time)} | tables.get("output", {}))
    accuracy = tables.get("accuracy")
    if accuracy is not None:
        accuracy = checks.choice("accuracy", accuracy, ACCURACIES)
    with inside("limits"):
        limits = build(Limits, tables.get("limits", {}))
    with inside("refinement"):
        refinement = build(Refinement, tables["refinement"]) if "refinement" in tables else None
    solver = _solver(tables.get("solver", {}), allow_python)
    start = dict(tables.get("initial", {}))
    nutrient = checks.number("initial.nutrient", start.pop("nutrient", 1.0), at_least=0)
    if not accuracy:
        check_growth_limit(parameters, time, nutrient)

    domain, supply, mesh_file = read_domain(tables.get("domain", {}), find, limits)
    if refinement and isinstance(domain, Box) and domain.element == "q1":
        raise InputError('domain.element = "q1" needs a fixed mesh: remove [refinement]')
    with np.errstate(all="ignore"):  # Absurd sizes overflow on their way to being refused.
        initial = read_initial(start, bounds_of(domain), find, limits)
        with inside("initial", "file" if "file" in start else "shape"):
            check_inside(initial, domain, parameters.epsilon)
        if accuracy:
            try:
                choice = choose(
                    accuracy, Run(parameters, domain, initial, nutrient, time), refinement
                )
                domain, refinement, time = choice
                check_mesh(domain, refinement, initial, parameters.epsilon, limits)
            except InputError as error:
                raise InputError(f"accuracy = {accuracy} asks too much: {error}") from None
            except (ArithmeticError, ValueError) as error:
                raise InputError("accuracy cannot be chosen for numbers so extreme") from error
            if "every" not in tables.get("output", {}):
                output = replace(output, every=default_every(time))
            if _is_first_process():
                logger.info(describe(accuracy, parameters.epsilon, choice))
        elif refinement:
            check_refinement(refinement, domain, initial, parameters.epsilon, limits)
    return solver | {
        "model": model,
        "parameters": parameters,
        "domain": domain,
        "supply": supply,
        "mesh_file": mesh_file,
        "refinement": refinement,
        "initial": initial,
        "nutrient": nutrient,
        "time": time,
        "output": output,
        "limits": limits,
        "allow_python": allow_python,
    }


def check_mesh(
    domain: Box | Grid, refinement: Refinement | None, shape: Shape, epsilon: float, limits: Limits
) -> None:
    """Refuse a mesh that was chosen, as one that was given would be."""
    with inside("domain", "cells"):
        check_size(count_nodes(domain), limits.nodes, "nodes")
    if refinement:
        check_refinement(refinement, domain, shape, epsilon, limits)


def _is_first_process() -> bool:
    """MPI may not have been started, and reading a case does not start it."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is None or not mpi.Is_initialized() or mpi.COMM_WORLD.rank == 0


def _solver(table: Tables, allow_python: bool) -> dict[str, Any]:
    def options(key: str) -> Tables:
        name = f"solver.{key}"
        return checked_options(as_table(name, table.get(key, {})), name, allow_python)

    return {
        "preset": checks.choice("solver.preset", table.get("preset", "auto"), PRESETS),
        "solver_parameters": options("parameters"),
        "nutrient_parameters": options("nutrient_parameters"),
    }

"""From the tables of a case file to checked objects, the cheap checks first."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..data import Grid
from ..errors import InputError
from ..inputs import FieldFile, MaskFile, MaskOptions, read_mesh
from ..inputs.files import check_size
from ..parameters import PRESETS, Box, Refinement, TimeStepping, check_growth_limit
from ..shapes import Bounds, Shape
from .limits import Limits, bounds_of, check_inside, check_refinement, count_nodes
from .output import Output, default_every
from .petsc_options import checked_options
from .schema import (
    FORMULAS,
    MESH_KEYS,
    MODELS,
    SHAPE_KEYS,
    as_table,
    build,
    check_keys,
    inside,
    only,
    required,
)
from .syntax import Tables

Finder = Callable[[str, str], Path]  # from a dotted key and the name that it gives, to the file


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
    with inside("limits"):
        limits = build(Limits, tables.get("limits", {}))
    with inside("refinement"):
        refinement = build(Refinement, tables["refinement"]) if "refinement" in tables else None
    solver = _solver(tables.get("solver", {}), allow_python)
    start = dict(tables.get("initial", {}))
    nutrient = checks.number("initial.nutrient", start.pop("nutrient", 1.0), at_least=0)
    check_growth_limit(parameters, time, nutrient)

    domain, supply, mesh_file = _domain(tables.get("domain", {}), find, limits)
    if refinement and isinstance(domain, Box) and domain.element == "q1":
        raise InputError('domain.element = "q1" needs a fixed mesh: remove [refinement]')
    with np.errstate(all="ignore"):  # Absurd sizes overflow on their way to being refused.
        initial = _initial(start, bounds_of(domain), find, limits)
        with inside("initial", "file" if "file" in start else "shape"):
            check_inside(initial, domain, parameters.epsilon)
        if refinement:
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


def _solver(table: Tables, allow_python: bool) -> dict[str, Any]:
    def options(key: str) -> Tables:
        name = f"solver.{key}"
        return checked_options(as_table(name, table.get(key, {})), name, allow_python)

    return {
        "preset": checks.choice("solver.preset", table.get("preset", "auto"), PRESETS),
        "solver_parameters": options("parameters"),
        "nutrient_parameters": options("nutrient_parameters"),
    }


def _domain(
    table: Tables, find: Finder, limits: Limits
) -> tuple[Box | Grid, tuple[int, ...] | None, Path | None]:
    """The domain, its supplying tags and its file."""
    if "mesh" not in table:
        with inside("domain", "cells"):
            box = build(Box, table, "a box")
            check_size(count_nodes(box), limits.nodes, "nodes")
            for lower, upper in zip(box.lower, box.upper, strict=True):
                if not 1e-30 < upper - lower < 1e30:
                    raise InputError("lower and upper must be between 1e-30 and 1e30 apart")
        return box, None, None
    with inside("domain", "mesh"):
        only(table, MESH_KEYS, "a Gmsh mesh")
        supply = table.get("supply")
        if supply is not None and not isinstance(supply, list):
            supply = [supply]
        if supply == []:
            raise InputError("supply must list at least one tag or physical name")
        path = _file(table, "domain.mesh", find)
        return *read_mesh(path, limits.nodes, supply), path


def _initial(table: Tables, bounds: Bounds, find: Finder, limits: Limits) -> Shape:
    with inside("initial", "file"):
        name = checks.choice("shape", required(table, "shape"), list(SHAPE_KEYS))
        keys = {key: value for key, value in table.items() if key != "shape"}
        only(keys, SHAPE_KEYS[name], f"the {name} shape")
        if name in FORMULAS:
            return build(FORMULAS[name], keys)
        path = _file(keys, "initial.file", find)
        if name == "field":
            return FieldFile(path, bounds, limits.voxels)
        del keys["file"]
        return MaskFile(path, MaskOptions(**keys), bounds, limits.voxels)


def _file(table: Tables, dotted: str, find: Finder) -> Path:
    key = dotted.partition(".")[2]
    name = required(table, key)
    if not isinstance(name, str):
        raise InputError(f"{key} must be the name of a file, not {name!r}")
    return find(dotted, name)

"""From the tables of a case file to checked objects, the cheap checks first."""

import logging
import sys
from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np

from ..accuracy import ACCURACIES, describe
from ..accuracy.choice import Setting, choose
from ..imaging import MaskFile
from ..imaging.frame import Frame
from ..imaging.maps import read_background
from ..parameters import PRESETS, Box, Refinement, TimeStepping, check_growth_limit
from ..support import checks
from ..support.errors import InputError
from ..units import Units
from .domain import read_domain, read_organ, read_organ_mesh
from .initial import epsilon_for, read_initial
from .limits import Limits, bounds_of, check_inside, check_mesh, check_refinement
from .output import Output, default_every
from .petsc_options import checked_options
from .schema import (
    MODELS,
    Finder,
    as_table,
    build,
    check_keys,
    inside,
    named_file,
    required,
)
from .syntax import Tables
from .tissues import by_tissue, check_cover, read_tissues
from .treatments import check_tables, read_treatments

logger = logging.getLogger("tumor_firedrake")


def read_tables(tables: Tables, find: Finder, allow_python: bool) -> dict[str, Any]:
    """The keyword arguments of a `Case`, from the tables of its file.

    Numbers are checked before any image is read, and those before any mesh is made, so that a slip
    of the pen is reported at once.
    """
    case = _read_numbers(tables, allow_python)
    with np.errstate(all="ignore"):  # Absurd sizes overflow on their way to being refused.
        _read_files(tables, find, case)
        _settle_mesh(tables, case)
    return case


def _read_numbers(tables: Tables, allow_python: bool) -> dict[str, Any]:
    """The part of a case that needs no file. Parameters by tissue are left for later."""
    check_keys(tables)
    model = checks.choice("model", required(tables, "model"), list(MODELS))
    with inside("units"):
        units = build(Units, tables.get("units", {}))
    with inside("parameters"):
        plain = {k: x for k, x in tables.get("parameters", {}).items() if not isinstance(x, dict)}
        parameters = build(MODELS[model], plain, f"the {model} model")
    with inside("time"):
        time = build(TimeStepping, _dates_as_times(tables.get("time", {}), "end", units))
        if time.end > 1e15 * time.step:
            raise InputError(f"step = {time.step:g} is too small ever to reach {time.end:g}")
    with inside("output"):
        keys = {"every": default_every(time)} | _dates_as_times(
            tables.get("output", {}), "times", units
        )
        output = build(Output, {key: value for key, value in keys.items() if key != "anatomy"})
    if "accuracy" in tables:
        checks.choice("accuracy", tables["accuracy"], ACCURACIES)
    with inside("limits"):
        limits = build(Limits, tables.get("limits", {}))
    with inside("refinement"):
        refinement = build(Refinement, tables["refinement"]) if "refinement" in tables else None
    nutrient = tables.get("initial", {}).get("nutrient", 1.0)
    return _solver(tables.get("solver", {}), allow_python) | {
        "model": model,
        "units": units,
        "parameters": parameters,
        "refinement": refinement,
        "nutrient": checks.number("initial.nutrient", nutrient, at_least=0),
        "time": time,
        "output": output,
        "limits": limits,
        "allow_python": allow_python,
    }


def _dates_as_times(table: Tables, key: str, units: Units) -> Tables:
    """The table with the dates under a key as times."""
    if key not in table:
        return table
    if isinstance(table[key], list):
        return table | {key: [units.time_of(key, entry) for entry in table[key]]}
    return table | {key: units.time_of(key, table[key])}


def _read_files(tables: Tables, find: Finder, case: dict[str, Any]) -> None:
    """Add the domain, the shape and all that follows an image. An organ is meshed last.

    The order follows what depends on what. The organ or the initial mask sets the frame of all
    other images, the tissues enter the parameters, and ε sets the organ's cells.
    """
    limits = case["limits"]
    units = case["units"]
    domain_table = tables.get("domain", {})
    given = dict(tables.get("parameters", {}))
    treatments = check_tables(tables.get("treatment", []))
    organ = None
    vessels = bool(given.get("vascular_supply"))
    if "mask" in domain_table:
        organ, case["supply"] = read_organ(domain_table, find, limits, units, vessels)
    else:
        case["domain"], case["supply"], case["mesh_file"] = read_domain(
            domain_table, find, limits, vessels
        )
        case["mesh_scale"] = float(domain_table.get("scale", 1.0))
    bounds = organ.frame.bounds if organ else bounds_of(case["domain"])
    initial_table = {
        key: value for key, value in tables.get("initial", {}).items() if key != "nutrient"
    }
    initial = read_initial(initial_table, bounds, find, limits, units, organ)
    case["initial"] = initial
    reference = initial if isinstance(initial, MaskFile) else None
    frame = organ.frame if organ else Frame(reference, bounds, units.millimetres, limits.voxels)

    case["tissues"] = read_tissues(as_table("tissue", tables.get("tissue", {})), frame, find)
    if organ and "epsilon" not in given:
        given["epsilon"] = epsilon_for(organ, initial)
        _log_on_first_rank(
            f"parameters.epsilon = {given['epsilon']:g}, which suits this tumor and its voxels"
        )
    with inside("parameters"):
        values = by_tissue(given, case["tissues"])
        owner = f"the {case['model']} model"
        case["parameters"] = build(MODELS[case["model"]], values, owner)
    if "accuracy" not in tables:
        check_growth_limit(case["parameters"], case["time"], case["nutrient"])
    case["treatments"], case["notes"] = read_treatments(treatments, frame, units, find, limits)
    if "anatomy" in tables.get("output", {}):
        with inside("output", "anatomy"):
            case["anatomy"] = read_background(
                frame, named_file(tables["output"], "output.anatomy", find)
            )
    if organ:
        case["organ"] = organ
        case["organ_mesh"], case["refinement"], case["domain"] = read_organ_mesh(
            tables, organ, initial, case["parameters"], limits
        )


def _settle_mesh(tables: Tables, case: dict[str, Any]) -> None:
    """Check that all lies in the domain, and choose the mesh for an accuracy or check the given."""
    domain = case["domain"]
    initial = case["initial"]
    refinement = case["refinement"]
    parameters = case["parameters"].summed_up(fmean)
    limits = case["limits"]
    if refinement and refinement.levels and isinstance(domain, Box) and domain.element == "q1":
        raise InputError('domain.element = "q1" needs a fixed mesh: remove [refinement]')
    with inside("initial", "file" if "file" in tables["initial"] else "shape"):
        check_inside(initial, domain, parameters.epsilon)
    check_cover(case["parameters"], domain)
    if "accuracy" not in tables:
        if refinement:
            check_refinement(refinement, domain, initial, parameters.epsilon, limits)
        return
    accuracy = checks.choice("accuracy", tables["accuracy"], ACCURACIES)
    try:
        choice = choose(accuracy, Setting(parameters, domain, initial), refinement, case["time"])
        case["domain"], case["refinement"], case["time"] = choice
        check_mesh(*choice[:2], initial, parameters.epsilon, limits)
    except InputError as error:
        raise InputError(f"accuracy = {accuracy} asks too much: {error}") from None
    except (ArithmeticError, ValueError) as error:
        raise InputError("accuracy cannot be chosen for numbers so extreme") from error
    if "every" not in tables.get("output", {}):
        case["output"] = replace(case["output"], every=default_every(case["time"]))
    _log_on_first_rank(describe(accuracy, parameters.epsilon, choice))


def _log_on_first_rank(text: str) -> None:
    """Report a choice once. MPI may not have been started, and reading a case does not do so."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.COMM_WORLD.rank == 0:
        logger.info(text)


def _solver(table: Tables, allow_python: bool) -> dict[str, Any]:
    """The preset and the checked PETSc options of the [solver] table."""

    def options(key: str) -> Tables:
        name = f"solver.{key}"
        return checked_options(as_table(name, table.get(key, {})), name, allow_python)

    return {
        "preset": checks.choice("solver.preset", table.get("preset", "auto"), PRESETS),
        "solver_parameters": options("parameters"),
        "nutrient_parameters": options("nutrient_parameters"),
    }

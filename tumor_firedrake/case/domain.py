"""The [domain] table: a box, a Gmsh mesh or an organ's mask."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ..files.reading import check_size
from ..imaging import Organ
from ..imaging.organ_mesh import OrganMesh, mesh_organ
from ..meshing.gmsh import read_mesh
from ..parameters import Box, ModelParameters, Refinement
from ..shapes import Shape
from ..support import checks
from ..support.data import Grid
from ..support.errors import InputError
from ..units import Units
from .limits import Limits, count_nodes
from .schema import (
    MESH_KEYS,
    ORGAN_KEYS,
    ORGAN_MASK_KEYS,
    ORGAN_SIZE_KEYS,
    Finder,
    build,
    inside,
    named_file,
    only,
)
from .syntax import Tables
from .warnings import unit_warnings

Supply = tuple[int, ...] | None  # the boundary tags that supply nutrient; None for all


def read_domain(
    table: Tables, find: Finder, limits: Limits, vessels: bool
) -> tuple[Box | Grid, Supply, Path | None]:
    """A box or a Gmsh mesh, with its supplying tags and its file.

    `vessels` says that the model has a vascular supply, so that no boundary need supply nutrient.
    """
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
        scale = checks.number("scale", table.get("scale", 1.0), above=1e-30, below=1e30)
        supply = _supply(table, vessels)
        path = named_file(table, "domain.mesh", find)
        grid, tags = read_mesh(path, limits.nodes, supply or None)
        return replace(grid, points=scale * grid.points), () if supply == [] else tags, path


def read_organ(
    table: Tables, find: Finder, limits: Limits, units: Units, vessels: bool
) -> tuple[Organ, Supply]:
    """The organ that `domain.mask` names, and its supplying tags. It is not meshed yet."""
    with inside("domain", "mask"):
        only(table, ORGAN_KEYS, "an organ's mask")
        supply = _supply(table, vessels)
        if supply not in (None, [], [1]):
            raise InputError(f"supply is [1], an organ's whole boundary, or [], not {supply}")
        keys = {key: value for key, value in table.items() if key in ORGAN_MASK_KEYS}
        keys["window"] = table.get("window")
        path = named_file(table, "domain.mask", find)
        unit = units.millimetres or 1.0
        organ = Organ(path, millimetres=unit, max_voxels=limits.voxels, **keys)
        spacing = organ.file.spacing
        if units.length == "pixel" and spacing and organ.file.image.counts_pixels:
            organ = Organ(path, millimetres=spacing[0], max_voxels=limits.voxels, **keys)
    organ.warnings += unit_warnings(organ.file, units)
    return organ, None if supply is None else tuple(supply)


def read_organ_mesh(
    tables: Tables, organ: Organ, initial: Shape, parameters: ModelParameters, limits: Limits
) -> tuple[OrganMesh, Refinement | None, Grid]:
    """Mesh an organ, with the sizes in [domain] and the settings in [refinement] that are given."""
    table = tables["domain"]
    settings = tables.get("refinement") or {"grading": 1.5}
    with inside("domain", "mask"):
        given = {
            key: checks.number(key, table[key], above=0) for key in ORGAN_SIZE_KEYS if key in table
        }
        return mesh_organ(
            organ,
            initial,
            parameters,
            Refinement(**settings),
            keep_levels="levels" in settings,
            given=given,
            max_nodes=limits.nodes,
        )


def _supply(table: Tables, vessels: bool) -> list[Any] | None:
    """The key `supply` as a list of tags and names; None if it is not given."""
    supply = table.get("supply")
    if supply == [] and not vessels:
        raise InputError(
            "supply must list at least one tag or physical name, unless "
            "parameters.vascular_supply brings the nutrient"
        )
    return supply if supply is None or isinstance(supply, list) else [supply]

"""The [domain] and [initial] tables, and the files that they name."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..files.reading import check_size
from ..imaging import FieldFile, MaskFile, MaskOptions, Organ
from ..imaging.formats.base import millimetres
from ..meshing.gmsh import read_mesh
from ..parameters import Box
from ..shapes import Bounds, Shape
from ..support import checks
from ..support.data import Grid
from ..support.errors import InputError
from ..units import Units
from . import organs
from .limits import Limits, count_nodes
from .schema import FORMULAS, MESH_KEYS, SHAPE_KEYS, build, inside, only, required
from .syntax import Tables

Finder = Callable[[str, str], Path]  # from a dotted key and the name that it gives, to the file
Supply = tuple[int, ...] | None


def read_domain(
    table: Tables, find: Finder, limits: Limits, vessels: bool
) -> tuple[Box | Grid, Supply, Path | None]:
    """A box or a Gmsh mesh, its supplying tags and its file. With `vessels` it needs no tag."""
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
        supply, path = _supply(table, vessels), named_file(table, "domain.mesh", find)
        grid, tags = read_mesh(path, limits.nodes, supply or None)
        return replace(grid, points=scale * grid.points), () if supply == [] else tags, path


def read_organ(
    table: Tables, find: Finder, limits: Limits, units: Units, vessels: bool
) -> tuple[Organ, Supply]:
    with inside("domain", "mask"):
        only(table, organs.KEYS, "an organ's mask")
        if (supply := _supply(table, vessels)) not in (None, [], [1]):
            raise InputError(f"supply is [1], an organ's whole boundary, or [], not {supply}")
        keys = {key: value for key, value in table.items() if key in organs.READING}
        path, unit = named_file(table, "domain.mask", find), units.millimetres or 1.0
        organ = Organ(path, millimetres=unit, max_voxels=limits.voxels, **keys)
    organ.warnings += _unsized(organ.file, units, "domain")
    return organ, None if supply is None else tuple(supply)


def read_initial(
    table: Tables, bounds: Bounds, find: Finder, limits: Limits, units: Units, organ: Organ | None
) -> Shape:
    with inside("initial", "file"):
        name = checks.choice("shape", required(table, "shape"), list(SHAPE_KEYS))
        keys = {key: value for key, value in table.items() if key != "shape"}
        only(keys, SHAPE_KEYS[name], f"the {name} shape")
        if name in FORMULAS:
            return build(FORMULAS[name], keys)
        path = named_file(keys, "initial.file", find)
        if name == "field":
            return FieldFile(path, bounds, limits.voxels)
        del keys["file"]
        if organ is not None:
            return organ.tumor(path, **organs.unplaced(keys, organ))
        unit, options = units.millimetres, MaskOptions(**keys)
        world = unit is not None and "placement" not in keys
        mask = MaskFile(path, options, bounds, limits.voxels, unit=unit, world=world)
        mask.warnings += [] if "scale" in keys else _unsized(mask, units, "initial")
        return mask


def named_file(table: Tables, dotted: str, find: Finder) -> Path:
    key = dotted.rpartition(".")[2]
    name = required(table, key)
    if not isinstance(name, str):
        raise InputError(f"{key} must be the name of a file, not {name!r}")
    return find(dotted, name)


def _supply(table: Tables, vessels: bool) -> Any:
    supply = table.get("supply")
    if supply == [] and not vessels:
        raise InputError(
            "supply must list at least one tag or physical name, unless "
            "parameters.vascular_supply brings the nutrient"
        )
    return supply if supply is None or isinstance(supply, list) else [supply]


def _unsized(mask: MaskFile, units: Units, table: str) -> list[str]:
    """A word on a mask whose true size the case's unit cannot go by."""
    if units.millimetres and mask.options.placement == "stretch":
        return [
            f"{mask.path.name}: it is stretched over the box, whatever its size in {units.length}"
        ]
    if units.millimetres and not mask.options.spacing and not millimetres(mask.image.unit):
        return [
            f"{mask.path.name}: it does not state its pixels' size, which is taken as "
            f"1 {units.length}; {table}.spacing settles it"
        ]
    return []

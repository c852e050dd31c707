"""Say what a mask, field or mesh holds, as a run would read it."""

import argparse
import json
import math
import sys
from pathlib import Path
from typing import Any

from ..support.warning import WarningText

SERIAL = True

_KEYS = ("labels", "threshold", "invert", "channel", "smallest", "header", "spacing")
_Inspection = tuple[dict[str, Any], str, list[WarningText]]  # for JSON, one line, warnings


def declare(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments, which are the keys of [initial] that read a mask."""
    add = parser.add_argument
    add("file", metavar="FILE", help="an image, a .npy array or a Gmsh mesh")
    add("--labels", metavar="N", type=int, nargs="+", action="extend", help="the tumor's values")
    add("--threshold", metavar="X", type=float, help="the value above which a pixel is tumor")
    add("--invert", action=argparse.BooleanOptionalAction, help="the tumor is the dark part")
    add("--channel", metavar="N", type=int, help="the channel, time or layer, from 0")
    add("--smallest", metavar="N", type=int, help="remove pieces and holes of fewer pixels")
    add("--header", metavar="PART", help="of a NIfTI file: sform, qform or pixdim")
    add("--spacing", metavar="H", type=float, nargs="+", help="the size of a picture's pixels")
    add("--json", action="store_true", help="print the figures as JSON")


def execute(arguments: argparse.Namespace) -> None:
    """Print one line or the JSON on the file, and its warnings to the standard error."""
    from ..case import Limits
    from ..files.reading import locate
    from ..imaging.fields import holds_field
    from ..support.errors import InputError

    path = locate(arguments.file, Path())
    limits = Limits()
    keys = {key: getattr(arguments, key) for key in _KEYS if getattr(arguments, key) is not None}
    if path.suffix.lower() in (".msh", ".msh2", ".msh4", ".gmsh"):
        if keys:
            raise InputError(f"--{next(iter(keys))} is for masks, and {path.name} is a mesh")
        figures, line, warnings = _mesh(path, limits.nodes)
    elif not keys and holds_field(path, limits.voxels):
        figures, line, warnings = _field(path, limits.voxels)
    else:
        figures, line, warnings = _mask(path, keys, limits.voxels)
    whole = figures | {"description": line, "warnings": warnings}
    print(json.dumps(whole) if arguments.json else line)
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def _mask(path: Path, keys: dict[str, Any], max_voxels: int) -> _Inspection:
    """A mask's labels, size and place in its own coordinates, and an ε that suits it."""
    from ..imaging import MaskOptions
    from ..imaging.placement import extent
    from ..imaging.segmentation import Segmentation, speck_warnings
    from ..meshing.interface_width import suggested_epsilon
    from ..shapes.base import point_text
    from ..shapes.pixels import Pieces
    from ..shapes.scales import ball_radius

    found = Segmentation(path, MaskOptions(**keys), max_voxels)
    names = ("voxels", "spacing", "volume", "labels", "tumor_labels", "unit")
    figures = {"kind": "mask", "shape": found.inside.shape} | {n: getattr(found, n) for n in names}
    line = found.description
    warnings = found.warnings
    if found.voxels:
        pieces = Pieces(found.inside)
        lower, upper = extent(pieces.pixels, found.affine)
        figures |= {"pieces": len(pieces.sizes), "lower": lower.tolist(), "upper": upper.tolist()}
        frame = " in the scanner's frame" if found.image.located else ""
        line += f"; from {point_text(lower)} to {point_text(upper)}{frame}"
        dimension = found.inside.ndim - found.inside.shape.count(1)
        spacing = [h for h, n in zip(found.spacing, found.inside.shape, strict=True) if n > 1]
        radius = ball_radius(found.voxels * math.prod(spacing), max(dimension, 2))
        figures["epsilon"] = suggested_epsilon(radius, min(found.spacing), max(dimension, 2))
        line += f"; as a tumor it suits epsilon = {figures['epsilon']:g}"
        warnings += speck_warnings(pieces)
    if found.voxels in (0, found.inside.size):
        text = f"the mask is {'all tumor' if found.voxels else 'empty'}: a run refuses it"
        warnings.append(WarningText("no-outline", text))
    return figures, line, [warning.about(path.name) for warning in warnings]


def _field(path: Path, max_voxels: int) -> _Inspection:
    """A field's size, and the number of its points with u > 0."""
    from ..imaging.fields import FieldFile
    from ..imaging.formats.npy import read_array

    dimension = read_array(path, max_voxels).ndim
    field = FieldFile(path, ([0] * dimension, [1] * dimension), max_voxels)
    count = int((field.values > 0).sum())
    figures = {"kind": "field", "shape": field.values.shape, "voxels": count, "volume": count}
    return figures | {"spacing": [1.0] * dimension, "labels": []}, field.description, field.warnings


def _mesh(path: Path, max_nodes: int) -> _Inspection:
    """A Gmsh mesh's size, extent and boundary tags."""
    from ..meshing.geometry import measure
    from ..meshing.gmsh import describe_mesh, mesh_warnings, read_mesh

    grid = read_mesh(path, max_nodes)[0]
    figures = {
        "kind": "mesh",
        "dimension": grid.dimension,
        "nodes": len(grid.points),
        "cells": len(grid.cells),
        "boundary_facets": len(grid.facets),
        "tags": sorted(set(grid.tags.tolist())),
        "volume": measure(grid),
        "lower": grid.points.min(axis=0).tolist(),
        "upper": grid.points.max(axis=0).tolist(),
    }
    return figures, describe_mesh(path, grid), mesh_warnings(path, grid)

"""Aliases of names that live in `imaging` and `meshing.gmsh`, for scripts that import them here."""

from ..imaging import (
    WRITTEN_ENDINGS,
    FieldFile,
    MaskFile,
    MaskOptions,
    Organ,
    dice,
    read_image,
    read_map,
    sample,
)
from ..meshing.gmsh import read_mesh

__all__ = [
    "WRITTEN_ENDINGS",
    "FieldFile",
    "MaskFile",
    "MaskOptions",
    "Organ",
    "dice",
    "read_image",
    "read_map",
    "read_mesh",
    "sample",
]

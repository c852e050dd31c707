"""Readers of masks, maps, fields and Gmsh meshes, and the way back to a mask. No Firedrake here."""

from .fields import FieldFile
from .gmsh import read_mesh
from .images import WRITTEN_ENDINGS, read_image
from .maps import read_map
from .masks import MaskFile
from .options import MaskOptions
from .organ import Organ
from .sampling import dice, sample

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

"""Readers of masks, fields and Gmsh meshes, and the way back to a mask. No Firedrake here."""

from .fields import FieldFile
from .gmsh import read_mesh
from .masks import MaskFile, MaskOptions
from .sampling import dice, sample

__all__ = ["FieldFile", "MaskFile", "MaskOptions", "dice", "read_mesh", "sample"]

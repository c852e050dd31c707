"""From scans and pictures to tumors, organs and coefficients. Nothing here imports Firedrake.

A mask passes through these modules in turn:

    formats        decode the file to an array and an affine
    segmentation   decide which pixels belong to the object, by the rules in `labels` and `colours`
    placement      map the image's coordinates to the domain's
    masks          `MaskFile`, the result: a shape that can also write results on its own grid

`frame` places further images as the first mask is placed, and `maps`, `tissues` and `tensors` read
them as coefficients. `organ` makes a domain of a mask, `organ_mesh` chooses its cells, and `walls`
keeps a tumor within it. `sampling` leads back from a mesh to pixels.
"""

from .fields import FieldFile
from .formats import WRITTEN_ENDINGS, read_image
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
    "sample",
]

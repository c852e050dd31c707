"""The file formats of images. Each class reads a file, and writes another on the same grid.

To add a format, derive a class from `Image` and list it in `_KINDS`.
"""

from pathlib import Path

import numpy as np

from ...files.reading import reading, refuse_dicom
from ...support.errors import InputError
from ..subject import TUMOR, Subject
from .base import Image
from .detached import bundle
from .metaimage import MetaImage
from .neuro import HEADERS, NeuroImage
from .npy import NumpyImage
from .nrrd import NrrdImage
from .pictures import Picture
from .tiff import Tiff

__all__ = [
    "HEADERS",
    "WRITTEN_ENDINGS",
    "Image",
    "NumpyImage",
    "Picture",
    "bundle",
    "read_image",
    "written_ending",
]

_KINDS: list[tuple[type[NumpyImage | Picture | NeuroImage | NrrdImage | MetaImage], str, str]] = [
    (Picture, "a PNG, JPEG or BMP picture", ".png .jpg .jpeg .bmp"),
    (Tiff, "a TIFF picture", ".ome.tif .ome.tiff .tif .tiff"),
    (NeuroImage, "a NIfTI or Analyze image", ".nii .nii.gz .hdr .img .hdr.gz .img.gz"),
    (NeuroImage, "an MGH image", ".mgz .mgh"),
    (NrrdImage, "a NRRD image", ".seg.nrrd .nrrd .nhdr"),
    (MetaImage, "a MetaImage", ".mha .mhd"),
    (NumpyImage, "a .npy array of numbers", ".npy"),
]
_FORMATS = {end: (kind, name) for kind, name, endings in _KINDS for end in endings.split()}
_LOSSY = (".jpg", ".jpeg")
_DATA_FILES = (".mat", ".mat.gz", ".raw.gz", ".zraw")  # written beside a header

WRITTEN_ENDINGS = (*(end for end in _FORMATS if end not in _LOSSY), *_DATA_FILES)


def _ending(path: Path) -> str:
    for ending in _FORMATS:
        if path.name.lower().endswith(ending):
            return ending
    refuse_dicom(path)
    raise InputError(f"{path}: an image's name must end in one of {', '.join(_FORMATS)}")


def written_ending(path: Path) -> str:
    """The ending, in lower case, of a result in this file's format; PNG stands in for JPEG."""
    return ".png" if _ending(path) in _LOSSY else _ending(path)


def read_image(
    path: Path, max_voxels: int, header: str | None = None, *, subject: Subject = TUMOR
) -> Image:
    """Read an image in the format that the ending of its name gives.

    Args:
        path: the file, or the header of an image that is spread over several.
        max_voxels: the size beyond which it is refused unread.
        header: the part of a NIfTI header that places it: one of `HEADERS`.
        subject: what the image shows, for the keys that its warnings name.
    """
    kind, name = _FORMATS[_ending(path)]
    with reading(path, name):
        bundle(path)  # Raises if a data file is missing.
        if issubclass(kind, Picture):  # Pictures are often misnamed.
            with path.open("rb") as file:
                kind = Tiff if file.read(2) in (b"II", b"MM") else Picture
        elif kind in (NrrdImage, MetaImage):
            with path.open("rb") as file:
                kind = NrrdImage if file.read(4) == b"NRRD" else MetaImage
        image = kind(path, max_voxels, subject)
        if isinstance(image, NeuroImage):
            image.choose_header(header)
        if image.values.dtype.kind not in "biuf":
            raise InputError(f"it must hold real numbers, not {image.values.dtype}")
        if len(image.shape) < 2 or image.values.size == 0:
            raise InputError(f"an image has 2 or 3 axes, not the shape {image.values.shape}")
        matrix = image.affine[:-1, :-1]
        if not np.isfinite(image.affine).all() or np.linalg.matrix_rank(matrix) < len(matrix):
            raise InputError("its affine is singular or not finite")
    return image

"""Aliases of names that live in `imaging.formats`, for scripts that import them here."""

from ..imaging.formats import (
    HEADERS,
    WRITTEN_ENDINGS,
    Image,
    Picture,
    bundle,
    read_image,
    written_ending,
)
from ..imaging.formats.npy import NumpyImage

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

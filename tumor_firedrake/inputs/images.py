"""Aliases of names that live in `imaging.formats`, for scripts that import them here."""

from ..imaging.formats import (
    HEADERS,
    WRITTEN_ENDINGS,
    Image,
    NumpyImage,
    Picture,
    bundle,
    read_image,
    written_ending,
)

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

"""Pictures as they are seen: x to the right, y upwards, and z through the pages."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...files.reading import check_size
from ...support.data import Array
from ...support.errors import InputError
from ..subject import TUMOR, Subject
from .base import PIXEL_SIZE, Image

if TYPE_CHECKING:
    import PIL.Image

ORIENTATION = 274  # the tag, in TIFF and EXIF


class Picture(Image):
    """A PNG, JPEG or BMP file, turned so that the first axis runs right and the second upwards.

    Attributes:
        coloured: whether `values` has a last axis of grey and alpha, RGB or RGBA.
        palette: the colour of each stored value, if the values are indices.
        negative: whether 0 is shown as white.
        lossy: whether compression may have altered the values.
    """

    counts_pixels = True
    coloured = False
    palette: Array | None = None
    negative = False
    lossy = False

    def __init__(self, path: Path, max_voxels: int, subject: Subject = TUMOR) -> None:
        import PIL.Image
        import PIL.ImageSequence

        self.subject = subject
        # limits.voxels takes the place of Pillow's own limit.
        pillow_limit = PIL.Image.MAX_IMAGE_PIXELS
        PIL.Image.MAX_IMAGE_PIXELS = None
        try:
            with (
                warnings.catch_warnings(action="ignore"),
                PIL.Image.open(path, formats=("PNG", "JPEG", "BMP")) as file,
            ):
                self.lossy = file.format in ("JPEG", "MPO")
                count = 1 if self.lossy else getattr(file, "n_frames", 1)
                check_size(count * file.width * file.height, max_voxels, "voxels")
                frames = PIL.ImageSequence.Iterator(file)
                pages = np.stack([self._stored(frames[n], path, count) for n in range(count)])
                self._arrange(pages, file.getexif().get(ORIENTATION, 1))
                self._check_square(*file.info.get("dpi", (1, 1)))
        finally:
            PIL.Image.MAX_IMAGE_PIXELS = pillow_limit

    def _stored(self, page: "PIL.Image.Image", path: Path, count: int) -> Array:
        """The values in the file, which Pillow scales to 8 bits."""
        data = path.read_bytes() if page.format == "PNG" and count == 1 else bytes(26)
        bits = data[24]  # the bit depth, in a PNG's first chunk
        if page.mode == "P":
            strip = page.crop((0, 0, 256, 1))
            strip.putdata(range(256))
            self.palette = np.asarray(strip.convert("RGBA"))[0]
        elif len(page.getbands()) > 1:
            self.coloured = True
            if bits == 16:
                import imagecodecs

                return np.asarray(imagecodecs.png_decode(data))
            if page.mode not in ("LA", "RGB", "RGBA") or "transparency" in page.info:
                page = page.convert("RGBA")
        elif bits in (2, 4):
            return np.asarray(page) // (255 // (2**bits - 1))
        return np.asarray(page) != 0 if page.mode == "1" else np.asarray(page)

    def _arrange(self, pages: Array, orientation: int) -> None:
        """Set the values from an array of pages, rows, columns and any further axes.

        `orientation` is the EXIF tag, from 1 to 8, which says how the stored rows are to be turned
        and mirrored for viewing.
        """
        if orientation in (5, 6, 7, 8):
            pages = pages.swapaxes(1, 2)
        if orientation in (2, 3, 6, 7):
            pages = pages[:, :, ::-1]
        if orientation not in (3, 4, 7, 8):
            pages = pages[:, ::-1]
        values = pages.swapaxes(0, 2)
        self.values = values[:, :, 0] if len(pages) == 1 else values
        self.use_spacing([1.0] * (2 if len(pages) == 1 else 3))

    def _check_square(self, across: float, down: float) -> None:
        """Warn if the stated resolution differs between the two axes."""
        if across > 0 and down > 0 and abs(across / down - 1) > 0.01:
            self.warn(
                f"its pixels are read as squares, though it states a resolution of {across:g} by "
                f"{down:g}; {self.subject.key('spacing')} settles their size",
                kind=PIXEL_SIZE,
            )

    def _pages(self, values: Array) -> Array:
        """An array of this shape as pages, rows and columns, with a mask white on black."""
        pages = np.atleast_3d(values).T[:, ::-1]
        return pages * np.uint8(255) if values.dtype == bool else pages

    def write(self, values: Array, path: Path) -> None:
        """Save an array as a picture. Fractions from 0 to 1 become shades from black to white."""
        import PIL.Image

        pages = self._pages(values)
        if pages.dtype.kind == "f":
            pages = np.round(pages * 255)
        if not 0 <= pages.min() <= pages.max() <= 255:
            raise InputError(f"{path}: a picture holds fractions, or whole numbers up to 255")
        first, *rest = (PIL.Image.fromarray(page) for page in pages.astype(np.uint8))
        first.save(path, save_all=bool(rest), append_images=rest)

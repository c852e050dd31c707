"""Reading and writing volumes through SimpleITK."""

import errno
import math
import os
import re
import tempfile
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...files.reading import check_size
from ...support.data import Array
from ...support.errors import InputError
from ..subject import TUMOR, Subject
from .base import Image, millimetres, storable
from .detached import text_header


class ItkImage(Image):
    """An image that SimpleITK reads and writes: the base of NRRD and MetaImage.

    ITK's x and y run to the left and the back (LPS); here they are turned to match NIfTI's (RAS).
    """

    unit = "mm"
    located = True
    tensor_order: str | None = "xx xy xz yy yz zz"
    _IO: str  # the name of ITK's reader

    def __init__(self, path: Path, max_voxels: int, subject: Subject = TUMOR) -> None:
        self.subject = subject
        self._decode(path, max_voxels)
        self._keep_geometry()

    def _decode(self, path: Path, max_voxels: int) -> None:
        """Set the values and the affine as ITK finds them."""
        import SimpleITK as sitk

        reader: Any = sitk.ImageFileReader()
        reader.SetImageIO(self._IO)
        with _plainly_named(path) as name, _raising_printed_errors():
            reader.SetFileName(name)
            reader.ReadImageInformation()
            count = math.prod(reader.GetSize()) * reader.GetNumberOfComponents()
            check_size(count, max_voxels, "voxels")
            image = reader.Execute()
        values = sitk.GetArrayFromImage(image)
        total = image.GetDimension()
        values = values.transpose(*reversed(range(total)), *range(total, values.ndim))
        dimension = min(total, 3)
        extra = (n for n in values.shape[dimension:] if n != 1)
        self.values = values.reshape(*values.shape[:dimension], *extra)

        direction = np.reshape(image.GetDirection(), (total, total))[:dimension, :dimension]
        spacing = image.GetSpacing()[:dimension]
        origin = image.GetOrigin()[:dimension]
        self.affine = np.eye(dimension + 1)
        self.affine[:-1] = np.column_stack([direction * spacing, origin])
        self.affine[:2] *= -1

    def _keep_geometry(self) -> None:
        """Record the affine, while it is in the file's own unit, for the images to be written."""
        self._lps = self.affine[:-1].copy()
        self._lps[:2] *= -1

    def _move_grid(self, shift: Array) -> None:
        super()._move_grid(shift)
        self._lps = self._lps @ shift

    def _convert_units(self, units: list[str]) -> None:
        """Turn the coordinates to millimetres from the unit of each, which ITK passes over."""
        for axis, unit in enumerate(units):
            size = millimetres(unit)
            if size is None:
                self.warn(
                    f"its unit of length, {unit!r}, is not known, and is taken as mm",
                    kind="unknown-unit",
                )
            self.affine[axis] *= size or 1.0

    def write(self, values: Array, path: Path) -> None:
        """Save an array with this file's geometry. In a .seg.nrrd file a mask is one segment."""
        import SimpleITK as sitk

        image: Any = sitk.GetImageFromArray(storable(values).T, isVector=False)
        spacing = np.linalg.norm(self._lps[:, :-1], axis=0)
        image.SetDirection((self._lps[:, :-1] / spacing).ravel().tolist())
        image.SetSpacing(spacing.tolist())
        image.SetOrigin(self._lps[:, -1].tolist())
        if path.name.endswith(".seg.nrrd") and values.dtype == bool:
            extent = " ".join(f"0 {n - 1}" for n in values.shape)
            segment = {"ID": "tumor", "Name": "tumor", "LabelValue": "1", "Layer": "0"}
            for key, entry in (segment | {"Color": "0.9 0.3 0.2", "Extent": extent}).items():
                image.SetMetaData(f"Segment0_{key}", entry)
        try:
            with _plainly_named(path) as name, _raising_printed_errors():
                sitk.WriteImage(image, name, useCompression=True)
        except RuntimeError as error:
            raise OSError(errno.EIO, f"cannot be written ({error})", str(path)) from error
        old = text_header(path)
        new = self._restored_header(old)
        if new != old:
            path.write_bytes(new + path.read_bytes()[len(old) :])

    @abstractmethod
    def _restored_header(self, header: bytes) -> bytes:
        """A header that ITK has written, with what it leaves out of this file's put back."""


@contextmanager
def _plainly_named(path: Path) -> Iterator[str]:
    """A name for the file that ITK can take: it aborts on one that is not valid UTF-8."""
    with tempfile.TemporaryDirectory() as links:
        folder = Path(links, "folder")
        name = path.name
        folder.symlink_to(path.absolute().parent)
        if name != name.encode(errors="replace").decode():
            raise InputError("its name is not valid UTF-8; rename it")
        yield str(folder / name)


@contextmanager
def _raising_printed_errors() -> Iterator[None]:
    """Make an exception of what MetaIO only prints, and keep the cause of ITK's own."""
    with tempfile.TemporaryFile() as printed:
        stderr = os.dup(2)
        cause = ""
        os.dup2(printed.fileno(), 2)
        try:
            yield
        except RuntimeError as error:
            cause = str(error).strip().splitlines()[-1]
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)
        printed.seek(0)
        text = printed.read().decode(errors="replace")
    found = re.search(r"(?im)^.*(not read completely|fail|cannot).*$", text)
    if found:
        cause = found[0]
    if cause:
        raise RuntimeError(cause)

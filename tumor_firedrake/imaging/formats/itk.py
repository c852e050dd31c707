"""NRRD and MetaImage volumes, through SimpleITK."""

import errno
import math
import os
import re
import tempfile
import zlib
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
    """A NRRD or MetaImage file, such as 3D Slicer and ITK-SNAP write.

    ITK's x and y run to the left and the back (LPS); here they are turned to match NIfTI's (RAS).
    """

    unit = "mm"
    located = True

    def __init__(self, path: Path, max_voxels: int, subject: Subject = TUMOR) -> None:
        import SimpleITK as sitk

        self.subject = subject
        header = text_header(path)
        text = header.decode("latin-1").replace("\r", "")
        self._io = "NrrdImageIO" if text.startswith("NRRD") else "MetaImageIO"
        reader: Any = sitk.ImageFileReader()
        reader.SetImageIO(self._io)
        with _plainly_named(path) as name, _raising_printed_errors():
            reader.SetFileName(name)
            reader.ReadImageInformation()
            count = math.prod(reader.GetSize()) * reader.GetNumberOfComponents()
            check_size(count, max_voxels, "voxels")
            image = reader.Execute()
        if re.search(r"(?is)CompressedData\s*=\s*true.*=\s*local\s*$", text):
            zlib.decompress(path.read_bytes()[len(header) :], wbits=47)  # ITK ignores damage.
        values = sitk.GetArrayFromImage(image)
        total = image.GetDimension()
        values = values.transpose(*reversed(range(total)), *range(total, values.ndim))
        dimension = min(total, 3)
        extra = (n for n in values.shape[dimension:] if n != 1)
        self.values = values.reshape(*values.shape[:dimension], *extra)

        direction = np.reshape(image.GetDirection(), (total, total))[:dimension, :dimension]
        spacing = image.GetSpacing()[:dimension]
        origin = image.GetOrigin()[:dimension]
        self._geometry = direction.ravel().tolist(), spacing, origin
        self.affine = np.eye(dimension + 1)
        self.affine[:-1] = np.column_stack([direction * spacing, origin])
        self.affine[:2] *= -1
        if self._io == "NrrdImageIO":
            self._read_nrrd(text, list(spacing))

    def _read_nrrd(self, text: str, spacing: list[float]) -> None:
        """Take from the header what ITK passes over: units, a missing frame, Slicer's segments."""
        fields = dict(re.findall(r"(?m)^([^#:\n]+):[= ](.*)$", text))
        if "space directions" not in fields:
            self.located = False
            self.unit = "mm" if "spacings" in fields else "pixel"
            self.use_spacing(spacing)
        self._units = re.findall(r'"([^"]+)"', fields.get("space units", fields.get("units", "")))
        for axis, unit in enumerate(self._units[: len(spacing)]):
            size = millimetres(unit)
            if size is None:
                self.warn(
                    f"its unit of length, {unit!r}, is not known, and is taken as mm",
                    kind="unknown-unit",
                )
            self.affine[axis] *= size or 1.0
        self._has_frame = "space directions" in fields
        segments = [key.removesuffix("ID") for key in fields if re.fullmatch(r"Segment\d+_ID", key)]
        self.layered = bool(segments)
        self.names = tuple(
            f"{fields.get(f'{segment}LabelValue', 1)} = "
            + fields.get(f"{segment}Name", "").encode("latin-1").decode(errors="replace")
            for segment in segments
        )

    def write(self, values: Array, path: Path) -> None:
        """Save an array with this file's geometry. In a .seg.nrrd file a mask is one segment."""
        import SimpleITK as sitk

        image: Any = sitk.GetImageFromArray(storable(values).T, isVector=False)
        direction, spacing, origin = self._geometry
        image.SetDirection(direction)
        image.SetSpacing(spacing)
        image.SetOrigin(origin)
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
        if self._io == "NrrdImageIO":
            self._restore_nrrd_fields(path, spacing)

    def _restore_nrrd_fields(self, path: Path, spacing: tuple[float, ...]) -> None:
        """Put back what ITK does not write: the units, and the absence of a frame."""
        old = new = text_header(path)
        lines = []
        if not self._has_frame:
            new = re.sub(rb"(?m)^space.*\n", b"", old)
            if self.unit == "mm":
                lines.append("spacings: " + " ".join(map(repr, spacing)))
        if self._units:
            units = " ".join(f'"{unit}"' for unit in self._units[: len(spacing)])
            name = "space units" if self._has_frame else "units"
            lines.append(f"{name}: {units}")
        first, key, rest = new.partition(b"\nencoding:")
        new = first + "".join(f"\n{line}" for line in lines).encode("latin-1") + key + rest
        if new != old:
            path.write_bytes(new + path.read_bytes()[len(old) :])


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

"""MetaImage volumes, whose geometry ITK reads but for the unit of length."""

import re
import zlib
from pathlib import Path

from ..subject import TUMOR, Subject
from .detached import text_header
from .itk import ItkImage


class MetaImage(ItkImage):
    """A MetaImage file, such as ITK-SNAP writes."""

    _IO = "MetaImageIO"

    def __init__(self, path: Path, max_voxels: int, subject: Subject = TUMOR) -> None:
        super().__init__(path, max_voxels, subject)
        header = text_header(path)
        fields = dict(re.findall(r"(?m)^\s*(\w+)\s*=[ \t]*(.*?)\s*$", header.decode("latin-1")))
        if re.search(rb"(?is)CompressedData\s*=\s*true.*=\s*local\s*$", header):
            zlib.decompress(path.read_bytes()[len(header) :], wbits=47)  # ITK ignores damage.
        self._stated_unit = fields.get("DistanceUnits", "").strip("?")
        if self._stated_unit:
            self._convert_units([self._stated_unit] * len(self.shape))
        has_matrix = not fields.keys().isdisjoint(("TransformMatrix", "Orientation", "Rotation"))
        orientation = fields.get("AnatomicalOrientation", "").strip("?")
        if not has_matrix and not "RAI".startswith(orientation):
            self.warn(
                f"its AnatomicalOrientation = {orientation} is ignored, as ITK ignores it; a "
                "TransformMatrix settles how its axes run",
                kind="left-right",
            )

    def _restored_header(self, header: bytes) -> bytes:
        """With the unit of length."""
        if not self._stated_unit:
            return header
        line = f"\nDistanceUnits = {self._stated_unit}".encode("latin-1")
        return header.replace(b"\nDimSize", line + b"\nDimSize", 1)

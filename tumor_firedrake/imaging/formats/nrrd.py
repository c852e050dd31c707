"""NRRD volumes. ITK decodes their data, and the geometry is taken from the header itself.

The format is defined at https://teem.sourceforge.net/nrrd/format.html.
"""

import re
import shutil
import tempfile
from pathlib import Path

import numpy as np

from ...support.data import Array
from ..subject import TUMOR, Subject
from .base import PIXEL_SIZE, Segment
from .detached import bundle, text_header
from .itk import ItkImage

# From each space to RAS. One that names no directions of the body is read as LPS, as ITK does.
_SIGNS = {"ras": (1, 1, 1), "las": (-1, 1, 1), "lps": (-1, -1, 1)}
_TENSOR_ORDERS = {
    "2d-symmetric-matrix": "xx xy yy",
    "2d-matrix": "xx xy yx yy",
    "3d-symmetric-matrix": "xx xy xz yy yz zz",
    "3d-matrix": "xx xy xz yx yy yz zx zy zz",
}
_KINDS = re.compile(rb"(?im)^kinds: .*\n")


class NrrdImage(ItkImage):
    """A NRRD file, such as 3D Slicer writes. Without `space directions` it has no frame."""

    _IO = "NrrdImageIO"

    def __init__(self, path: Path, max_voxels: int, subject: Subject = TUMOR) -> None:
        text = text_header(path).decode("latin-1").replace("\r", "")
        # The names of fields may be in any case, with or without their spaces.
        self._fields = {
            name.lower().replace(" ", ""): entry.strip()
            for name, entry in re.findall(r"(?m)^([^#:\n]+): (.*)$", text)
        }
        super().__init__(path, max_voxels, subject)
        self.located = "spacedirections" in self._fields
        if self.located:
            self._read_frame()
        else:
            self._read_spacings()
        units = self._fields.get("spaceunits", self._fields.get("units", ""))
        self._units = list(filter(None, re.findall(r'"([^"]*)"', units)))[: len(self.shape)]
        self._convert_units(self._units)
        self._read_tensor_kind()
        self._read_segments(dict(re.findall(r"(?m)^([^#:\n]+):=(.*)$", text)))

    def _decode(self, path: Path, max_voxels: int) -> None:
        """SimpleITK has no type for tensors, so it gets a copy that calls their components a list.

        The copy also names the axes of a file that leaves that to its `space directions`.
        """
        kinds = self._fields.get("kinds", "").lower().split()
        directions = re.findall(r"none|\(", self._fields.get("spacedirections", ""))
        plain = ["list" if "matrix" in kind else kind for kind in kinds]
        if not kinds and "none" in directions:
            plain = ["list" if direction == "none" else "domain" for direction in directions]
        if plain == kinds:
            return super()._decode(path, max_voxels)
        old = text_header(path)
        parts = bundle(path)
        own = parts.pop(path.name)
        header = _KINDS.sub(b"", own if isinstance(own, bytes) else old)
        line = f"kinds: {' '.join(plain)}\n".encode()
        header = re.sub(rb"(?im)^sizes: .*\n", lambda sizes: sizes[0] + line, header)
        with tempfile.TemporaryDirectory() as folder:
            for name, part in parts.items():
                Path(folder, name).symlink_to(Path(str(part)).absolute())
            with path.open("rb") as source, Path(folder, path.name).open("wb") as copy:
                copy.write(header)
                source.seek(len(old))
                shutil.copyfileobj(source, copy)
            super()._decode(Path(folder, path.name), max_voxels)

    def _read_frame(self) -> None:
        """Set the affine, and the axes of a tensor's components, from the file's space."""
        fields = self._fields
        size = len(self.shape)
        space = fields.get("space", "").lower()
        letters = "".join(word[:1] for word in re.split("[- _]", space)) if space[4:] else space
        to_ras = np.diag(_SIGNS.get(letters[:3], _SIGNS["lps"])[:size])
        self.affine = np.eye(size + 1)
        self.affine[:-1, :-1] = to_ras @ _columns(fields["spacedirections"])[:size, :size]
        if "(" in fields.get("spaceorigin", ""):
            self.affine[:-1, -1] = to_ras @ np.nan_to_num(_columns(fields["spaceorigin"])[:size, 0])
        self._keep_geometry()
        self.tensor_axes = to_ras.astype(float)
        if "(" in fields.get("measurementframe", ""):
            self.tensor_axes = to_ras @ _columns(fields["measurementframe"])[:size, :size]

    def _read_spacings(self) -> None:
        """Set the pixels' size from `spacings`, or else from the ends of each axis."""
        fields = self._fields
        counts = np.array(fields["sizes"].split(), dtype=float)
        steps = np.full(len(counts), np.nan)
        if "spacings" in fields:
            steps = np.array(fields["spacings"].split(), dtype=float)
        elif "axismins" in fields and "axismaxs" in fields:
            ends = np.array([fields[key].split() for key in ("axismins", "axismaxs")], dtype=float)
            centres = fields.get("centers", fields.get("centerings", "cell")).split()
            steps = (ends[1] - ends[0]) / np.maximum(counts - np.equal(centres, "node"), 1)
        kinds = fields.get("kinds", "domain").lower().split()
        in_space = np.isin(kinds, ["domain", "space", "time", "none", "???"])
        steps = steps[np.broadcast_to(in_space, steps.shape)][: len(self.shape)]
        self.unit = "pixel" if np.isnan(steps).all() else "mm"
        if self.unit == "mm" and np.isnan(steps).any():
            key = self.subject.key("spacing")
            text = f"it states no size along one axis; {key} settles the pixels' size"
            self.warn(text, kind=PIXEL_SIZE)
        self._steps = np.nan_to_num(steps, nan=1.0).tolist()
        self.use_spacing(self._steps)
        self.affine[:-1, -1] -= np.minimum(self._steps, 0) * self.shape  # if an axis runs backwards

    def _read_tensor_kind(self) -> None:
        """Take the order of a tensor's components from their kind, and apply a mask among them."""
        for kind in self._fields.get("kinds", "").lower().split():
            self.tensor_order = _TENSOR_ORDERS.get(kind.replace("masked-", ""), self.tensor_order)
            if "masked" in kind:
                self.values = self.values[..., 1:] * (self.values[..., :1] >= 0.5)

    def _read_segments(self, keys: dict[str, str]) -> None:
        """Take the segments of 3D Slicer from the header's pairs of keys and values."""
        prefixes = [key.removesuffix("ID") for key in keys if re.fullmatch(r"Segment\d+_ID", key)]
        self.layered = bool(prefixes)
        self.segments = tuple(
            Segment(
                name=keys.get(f"{prefix}Name", "").encode("latin-1").decode(errors="replace"),
                label=int(keys.get(f"{prefix}LabelValue", 1)),
                layer=int(keys.get(f"{prefix}Layer", number)),  # Once each had a layer to itself.
            )
            for number, prefix in enumerate(prefixes)
        )

    def _restored_header(self, header: bytes) -> bytes:
        """With the units, and without a frame if this file has none."""
        lines = []
        if not self.located:
            header = re.sub(rb"(?m)^space.*\n", b"", header)
            if self.unit == "mm":
                lines.append("spacings: " + " ".join(map(repr, self._steps)))
        if self._units:
            units = " ".join(f'"{unit}"' for unit in self._units)
            lines.append(f"{'space units' if self.located else 'units'}: {units}")
        first, key, rest = header.partition(b"\nencoding:")
        return first + "".join(f"\n{line}" for line in lines).encode("latin-1") + key + rest


def _columns(entry: str) -> Array:
    """The matrix whose columns are the vectors of a field, such as (1,0) (0,1)."""
    return np.array([one.split(",") for one in re.findall(r"\((.*?)\)", entry)], dtype=float).T

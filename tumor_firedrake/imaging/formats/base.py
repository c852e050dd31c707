"""What every format of image gives: stored values, where they lie, and a way to write others."""

import copy
from abc import ABC, abstractmethod
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from ...support.data import Array
from ...support.warning import WarningText
from ..subject import TUMOR

_MILLIMETRES = {
    1e3: "m meter metre",
    25.4: "in inch inche",
    10.0: "cm centimeter centimetre",
    1.0: "mm millimeter millimetre",
    1e-3: "µm μm um \\u00b5m micron micrometer micrometre",
    1e-6: "nm nanometer nanometre",
}


# The kind of warning that a pixel's size was guessed, which the key `spacing` settles.
PIXEL_SIZE = "pixel-size"


def millimetres(unit: str) -> float | None:
    """The millimetres in a unit of length that a header names; None if the name is not known."""
    name = unit.strip().lower().removesuffix("s")
    return next((size for size, names in _MILLIMETRES.items() if name in names.split()), None)


class Segment(NamedTuple):
    """A named part of a segmentation: the pixels with a `label` in one `layer`."""

    name: str
    label: int
    layer: int


class Image(ABC):
    """The content of an image file, in the same terms for every format.

    `values[i, j(, k)]` belongs to the pixel whose centre is at `affine @ (i, j(, k), 1)`. Further
    axes of `values` hold channels, times or layers.

    A format sets `values` and `affine` when it is made, overrides those of the other attributes
    that it knows better, and implements `write`.

    Attributes:
        values: as stored, times the header's slope and plus its intercept.
        affine: from a pixel's indices to the image's coordinates.
        unit: that of those coordinates.
        located: whether they are the scanner's, with x right, y anterior and z superior. Only such
            images can be laid over each other if their grids differ.
        counts_pixels: whether the key `scale` is per pixel, whatever the unit.
        step: the gap between the values that a scaled integer type can hold.
        layered: whether the channels are layers of one segmentation.
        segments: its named parts.
        tensor_order: the order of a tensor's components, if the header states it.
        tensor_axes: the directions that those refer to, as columns, if the header states them.
        subject: what it shows, for the keys that messages name.
        warnings: what the file leaves open, without the file's name.
    """

    values: Array
    affine: Array
    unit = "pixel"
    located = False
    counts_pixels = False
    step = 0.0
    layered = False
    segments: tuple[Segment, ...] = ()
    tensor_order: str | None = None
    tensor_axes: Array | None = None
    subject = TUMOR
    warnings: tuple[WarningText, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of pixels along each axis in space."""
        return self.values.shape[: len(self.affine) - 1]

    @property
    def channels(self) -> list[Array]:
        """The values of each channel, time or layer, as arrays of this `shape`."""
        extra = self.values.shape[len(self.shape) :]
        return [self.values[(..., *index)] for index in np.ndindex(*extra)]

    @property
    def spacing(self) -> list[float]:
        """The size of a pixel along the axes nearest to x, y and z; across the faces if sheared."""
        from scipy.optimize import linear_sum_assignment

        matrix = self.affine[:-1, :-1]
        sizes = np.abs(np.linalg.qr(matrix)[1].diagonal())
        nearest = linear_sum_assignment(np.abs(matrix) / sizes, maximize=True)[1]
        return [float(f"{size:.7g}") for size in sizes[nearest]]

    @property
    def true_spacing(self) -> list[float] | None:
        """`spacing` in millimetres; None if the file does not state it in a known unit."""
        size = millimetres(self.unit)
        return None if size is None else [size * h for h in self.spacing]

    @property
    def names(self) -> tuple[str, ...]:
        """The label and the name of each segment, as in "1 = edema"."""
        return tuple(f"{segment.label} = {segment.name}" for segment in self.segments)

    @abstractmethod
    def write(self, values: Array, path: Path) -> None:
        """Save a boolean or real array of this `shape` in this format, with this geometry."""

    def window(self, first: Array, shape: tuple[int, ...]) -> Self:
        """A blank image of that shape on the same lattice, from the index `first` on.

        It may pass this one's edges, and serves to `write` what does not fit within them.
        """
        shift = np.eye(len(self.affine))
        shift[:-1, -1] = first
        blank = copy.copy(self)
        blank.values = np.broadcast_to(np.zeros((), self.values.dtype), shape)
        blank._move_grid(shift)
        return blank

    def _move_grid(self, shift: Array) -> None:
        """Compose all that states the geometry with an affine from new indices to the old."""
        self.affine = self.affine @ shift

    def use_spacing(self, spacing: list[float]) -> None:
        """Make pixels of this size, with the image's lower corner at the origin."""
        self.affine = np.diag([*spacing, 1.0])
        self.affine[:-1, -1] = np.divide(spacing, 2)

    def warn(self, text: str, *, kind: str = "header") -> None:
        """Record something that the file leaves open, and that had to be guessed."""
        self.warnings += (WarningText(kind, text),)


def storable(values: Array) -> Array:
    """The array in a type that all the formats of volumes have."""
    if values.dtype == bool:
        return values.view(np.uint8)
    return values.astype(np.float32 if values.dtype.kind == "f" else np.int32)

"""The keys of a mask."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..parameters import AXES
from ..support import checks
from ..support.errors import InputError
from .formats import HEADERS

# The keys that say where a mask lies, rather than which of its pixels count.
PLACING = ("slice", "slice_axis", "spacing", "placement", "scale", "offset")


@dataclass(frozen=True, kw_only=True)
class MaskOptions:
    """How a mask is read and placed: the keys of [initial] that docs/inputs.md describes.

    Attributes:
        labels: the values that belong to the object; by default all but the background.
        invert: whether the object is the dark part; by default the image's border decides.
        threshold: the value above which a pixel belongs to the object.
        channel: the channel, time or layer to read, from 0.
        smallest: the number of pixels below which pieces are removed and holes filled.
        header: the part of a NIfTI header that places the image: sform, qform or pixdim.
        slice, slice_axis: the plane of a volume that a two-dimensional domain takes.
        spacing: the size of a picture's pixels along each axis.
        placement: "fit" centres the image in the domain's box, "stretch" fills the box with it, and
            "world" keeps its own coordinates.
        scale: the domain's length for one unit of the image.
        offset: a shift after all that, in the domain's units.
    """

    labels: Sequence[int] | None = None
    invert: bool | None = None
    threshold: float | None = None
    channel: int | None = None
    smallest: int | None = None
    header: str | None = None
    slice: int | None = None
    slice_axis: str = "z"
    spacing: Sequence[float] | None = None
    placement: str = "fit"
    scale: float | None = None
    offset: Sequence[float] | None = None

    def __post_init__(self) -> None:
        def length(name: str, value: object) -> float:
            return checks.number(name, value, above=1e-30, below=1e30)

        rules: dict[str, Callable[[str, Any], Any]] = {
            "labels": lambda name, value: tuple(
                checks.integer(name, label, at_least=0)
                for label in (value if np.iterable(value) else [value])
            ),
            "invert": checks.flag,
            "threshold": checks.number,
            "channel": lambda name, value: checks.integer(name, value, at_least=0),
            "smallest": lambda name, value: checks.integer(name, value, at_least=1),
            "header": lambda name, value: checks.choice(name, value, HEADERS),
            "slice": lambda name, value: checks.integer(name, value, at_least=0),
            "slice_axis": lambda name, value: checks.choice(name, value, AXES),
            "spacing": lambda name, value: tuple(
                length(name, h) for h in checks.items(name, value)
            ),
            "placement": lambda name, value: checks.choice(
                name, value, ("fit", "stretch", "world")
            ),
            "scale": length,
            "offset": lambda name, value: tuple(
                checks.number(name, x) for x in checks.items(name, value)
            ),
        }
        for name, rule in rules.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, rule(name, getattr(self, name)))
        if self.labels is not None and self.invert:
            raise InputError("invert cannot be used with labels: list the tumor's labels")
        if self.labels is not None and self.threshold is not None:
            raise InputError("threshold cannot be used with labels: give one of them")
        if self.scale is not None and self.placement == "stretch":
            raise InputError('scale cannot be used with placement = "stretch"')

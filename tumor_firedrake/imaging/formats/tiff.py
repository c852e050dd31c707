"""TIFF pictures and stacks, with the axes and calibration that ImageJ and OME state."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from ...files.reading import check_size, library_log
from ...support.data import Array
from ...support.errors import InputError
from ..subject import TUMOR, Subject
from .base import PIXEL_SIZE, millimetres, storable
from .pictures import ORIENTATION, Picture

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

_MOST_CHANNELS = 4  # More, in a file with no slices, are slices that nobody named.
_SCREEN_DPI = (72, 75, 90, 96, 100, 120, 144, 192)
_PRINTER_DPI = (150, 180, 200, 240, 300, 350, 360, 400, 600, 720, 1200, 2400)
_TAG_MILLIMETRES = {2: 25.4, 3: 10.0, 4: 1.0, 5: 1e-3}  # in each ResolutionUnit

Sizes = tuple[list[Any], list[str]]  # of a pixel along x, y and z, or None; and their units


class Tiff(Picture):
    """A TIFF picture or stack, such as microscopes write. Its pages become the z axis.

    The size of a pixel is taken from OME's or ImageJ's metadata, or else from the resolution tags.
    Those do not count if they are a screen's or a printer's default, and the size is then 1.
    """

    _tagged = False  # whether the size of a pixel is from the resolution tags alone

    def __init__(self, path: Path, max_voxels: int, subject: Subject = TUMOR) -> None:
        import tifffile

        self.subject = subject
        with library_log("tifffile") as records, tifffile.TiffFile(path) as file:
            series = [s for s in file.series if not s.keyframe.is_reduced] or file.series
            if len({(s.shape, s.dtype) for s in series}) > 1:
                raise InputError("its pages differ in size or type")
            if series[0].is_multifile:
                raise InputError("it is one of a set of OME files; save the stack as one file")
            page = series[0].keyframe
            kinds = tifffile.PHOTOMETRIC
            self.coloured = "S" in series[0].axes and (
                page.photometric in (kinds.RGB, kinds.YCBCR)
                or (page.samplesperpixel == 2 and any(page.extrasamples))
            )
            samples = page.samplesperpixel if self.coloured else 1
            check_size(sum(s.size for s in series) / samples, max_voxels, "voxels")
            data = np.stack([s.asarray() for s in series]) if series[1:] else series[0].asarray()
            axes = series[0].axes
            if len(series) > 1:
                axes = ("R" if file.is_ome else "I") + axes
            self.negative = page.photometric == kinds.MINISWHITE
            self.lossy = page.compression == tifffile.COMPRESSION.JPEG
            if page.photometric == kinds.PALETTE and page.colormap is not None:
                self.palette = page.colormap.T
            if self.coloured and file.is_shaped and not axes.endswith("S") and len(axes) == 3:
                self.warn(
                    f"its {samples} planes are marked as colours, and read so; if they are "
                    'slices, save it with photometric="minisblack"',
                    kind="tiff-axes",
                )
            orientation = int(page.tags.valueof(ORIENTATION, 1))
            self._arrange(self._by_page(data, axes), orientation)
            self._calibrate(file, page, turned=orientation > 4)
        for record in records:  # tifffile only logs that it dropped pages.
            if re.search("page offset|corrupt|missing|failed to r|shape", record.getMessage()):
                raise ValueError(record.getMessage())

    def _by_page(self, data: Array, axes: str) -> Array:
        """The array as slices, rows, columns, and then times, channels and colours.

        `axes` has tifffile's letter for each axis: S for colours, T for times, I or Q if unnamed.
        """
        rows = axes.index("Y")
        columns = axes.index("X")
        others = [n for n, axis in enumerate(axes) if axis not in "YX" and data.shape[n] > 1]
        others.sort(key=lambda n: axes[n] == "S")
        free = [n for n in others if axes[n] != "S" or not self.coloured]
        slices = [n for n in free if axes[n] == "Z"] or [n for n in free if axes[n] in "IQ"]
        if len(slices) > 1:
            slices = [max(slices, key=lambda n: data.shape[n])]
            self.warn(
                f"its axes {data.shape} have no names; the longest is taken for the slices",
                kind="tiff-axes",
            )
        lone = free[0] if len(free) == 1 and not slices else None
        if lone is not None and (axes[lone] == "T" or data.shape[lone] > _MOST_CHANNELS):
            slices = free
            self.warn(
                f"its {data.shape[lone]} pages are marked as times or channels, but read as "
                f"slices; in a plane domain {self.subject.key('slice')} takes one of them",
                kind="tiff-axes",
            )
        order = [*slices, rows, columns, *(n for n in others if n not in slices)]
        data = np.moveaxis(data, order, range(len(order)))
        data = data.reshape(data.shape[: len(order)])
        return data if slices else data[None]

    def _calibrate(self, file: "TiffFile", page: "TiffPage", turned: bool) -> None:
        """Set the pixels' size and unit. `turned` says that rows and columns have been swapped."""
        self._ome = file.is_ome
        self._imagej = file.is_imagej
        across, down = (float(dots) or 1.0 for dots in page.resolution)
        sizes, units = self._described_sizes(file, page)
        if not any(sizes):
            sizes, units = _tagged_sizes(page)
            self._tagged = any(sizes)
        if not any(sizes):
            return self._check_square(across, down)
        sizes = sizes[: len(self.shape)]
        units = units[: len(self.shape)]
        if not any(sizes):
            return
        if not all(sizes):
            key = self.subject.key("spacing")
            self.warn(
                f"it states no size along one axis; {key} settles the pixels' size", kind=PIXEL_SIZE
            )
            stated = next(n for n, size in enumerate(sizes) if size)
            units = [units[n if size else stated] for n, size in enumerate(sizes)]
            sizes = [size or sizes[stated] for size in sizes]
        lengths = [millimetres(unit) or math.nan for unit in units]
        spacing = np.abs(np.array(sizes, float)) * np.nan_to_num(
            np.divide(lengths, lengths[0]), nan=1
        )
        if turned:
            spacing[:2] = spacing[1::-1].copy()
        self.unit = "µm" if lengths[0] == 1e-3 else units[0]
        self.use_spacing(spacing.tolist())

    def _described_sizes(self, file: "TiffFile", page: "TiffPage") -> Sizes:
        """The size of a pixel by OME's or ImageJ's metadata."""
        if self._ome:
            pixels = ElementTree.fromstring(file.ome_metadata or "").findall(".//{*}Pixels")[0]
            sizes = [pixels.get(f"PhysicalSize{axis}") for axis in "XYZ"]
            return sizes, [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "XYZ"]
        if not self._imagej:
            return [], []
        metadata = file.imagej_metadata or {}
        unit = str(metadata.get("unit", {2: "inch", 3: "cm"}.get(page.resolutionunit, "unit")))
        across, down = (float(dots) or 1.0 for dots in page.resolution)
        depth = metadata.get("spacing", 1.0)  # ImageJ leaves out a spacing of 1.
        if "unit" not in metadata and across == down == 1:
            if depth == 1:
                return [], []
            unit = "cm" if unit == "cm" else "unit"
        if millimetres(unit) == 25.4 and _is_default(across) and _is_default(down):
            return [], []
        return [1 / across, 1 / down, depth], [str(metadata.get(f"{a}unit", unit)) for a in "xyz"]

    def write(self, values: Array, path: Path) -> None:
        """Save an array as a stack, with this file's calibration."""
        import tifffile

        pages = self._pages(values)
        sizes = self.affine.diagonal()[:-1].tolist()
        if values.dtype != bool:
            pages = storable(pages).astype(np.float32) if self._imagej else storable(pages)
        metadata: dict[str, Any] = {"axes": "ZYX"}
        options: dict[str, Any] = {"ome": self._ome, "imagej": self._imagej and not self._ome}
        if self._tagged:
            options["resolution"] = (10 / sizes[0], 10 / sizes[1])
            options["resolutionunit"] = "CENTIMETER"
        elif self._ome and self.unit != "pixel":
            for axis, size in zip("XYZ", sizes, strict=False):
                metadata |= {f"PhysicalSize{axis}": size, f"PhysicalSize{axis}Unit": self.unit}
        elif self._imagej and (self.unit != "pixel" or set(sizes) != {1}):
            unit = self.unit.replace("µm", "micron").encode("ascii", "replace").decode()
            metadata |= {"unit": unit, "spacing": sizes[-1]}
            options["resolution"] = (1 / sizes[0], 1 / sizes[1])
        tifffile.imwrite(path, pages, photometric="minisblack", metadata=metadata, **options)


def _tagged_sizes(page: "TiffPage") -> Sizes:
    """The size of a pixel by the baseline tags, which say nothing about the slices' distance."""
    unit = _TAG_MILLIMETRES.get(page.resolutionunit)
    dots = [float(count) for count in page.resolution]
    if unit is None or min(dots) <= 0 or dots == [1, 1]:
        return [], []
    if all(_is_default(count * 25.4 / unit) for count in dots):
        return [], []
    return [unit / dots[0], unit / dots[1], None], ["mm"] * 3


def _is_default(dots_per_inch: float) -> bool:
    """Whether a resolution is one that programs write without knowing the object's size."""
    defaults = (*_SCREEN_DPI, *_PRINTER_DPI)
    return any(math.isclose(dots_per_inch, usual, rel_tol=3e-3) for usual in defaults)

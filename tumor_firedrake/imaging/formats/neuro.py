"""NIfTI, Analyze and MGH volumes, through nibabel."""

import itertools
import logging
import math
from pathlib import Path
from typing import Any

import numpy as np

from ...files.reading import check_size, library_log
from ...support.data import Array
from ...support.errors import InputError
from ..subject import TUMOR, Subject
from .base import Image, storable
from .detached import bundle

HEADERS = ("sform", "qform", "pixdim")
_MILLIMETRES = {1: 1e3, 3: 1e-3}  # in the units with these codes in xyzt_units: metres, microns


class NeuroImage(Image):
    """A NIfTI, Analyze or MGH volume, in the scanner's frame (RAS) and in millimetres.

    A NIfTI header can state its geometry three times: as sform, qform and pixdim. The first that is
    set counts, unless `choose_header` picks another.
    """

    unit = "mm"
    located = True

    def __init__(self, path: Path, max_voxels: int, subject: Subject = TUMOR) -> None:
        import nibabel

        self.subject = subject
        with library_log("nibabel.global") as records:
            image: Any = nibabel.load(path, mmap=False)
        self._kind = type(image)
        self._header = image.header
        shape = [int(n) for n in image.shape]
        check_size(math.prod(shape), max_voxels, "voxels")
        self.values = np.asarray(image.dataobj).reshape(
            *(*shape, 1, 1)[:3], *(n for n in shape[3:] if n != 1)
        )
        if image.get_data_dtype().kind in "iu" and self.values.dtype.kind == "f":
            self.step = abs(float(image.dataobj.slope))
        self.affine = self._stated = np.array(image.affine, dtype=float)
        self._forms: dict[str, Array] = {}
        if isinstance(image, nibabel.Nifti1Pair):
            self._read_forms()
            if image.header.get_intent()[0] == "symmetric matrix":
                self.tensor_order = "xx yx yy zx zy zz"
        elif isinstance(image, nibabel.MGHImage) and not _states_geometry(path):
            self.warn(
                "its header marks its geometry as not valid, so it is read as coronal slices of "
                "1 mm; save it with a valid one to settle that",
                kind="left-right",
            )
        elif isinstance(image, nibabel.AnalyzeImage) and len(bundle(path)) < 3:  # no .mat of SPM's
            self.warn(
                "an Analyze header does not tell left from right, and x is taken to run to the "
                "left; save the file as NIfTI to settle that",
                kind="left-right",
            )
        for record in records:
            if record.levelno >= logging.WARNING and "pixdim" in record.getMessage():
                self.warn(f"its header was mended: {record.getMessage()}", kind="mended-header")

    def _read_forms(self) -> None:
        """Collect the affine of each geometry that a NIfTI header sets, in millimetres."""
        header = self._header
        for name, read in (("sform", header.get_sform), ("qform", header.get_qform)):
            if header[f"{name}_code"]:
                try:
                    self._forms[name] = np.array(read(), dtype=float)
                except ValueError:  # A broken qform does no harm beside an sform.
                    continue
        # With neither form this is the standard's rule; nibabel would mirror x, as Analyze does.
        form = next(iter(self._forms.values()), np.eye(4))
        zooms = np.array(header["pixdim"][1:4], dtype=float)
        lengths = np.linalg.norm(form[:3, :3], axis=0)
        zooms[len(header.get_zooms()) :] = lengths[len(header.get_zooms()) :]
        self._forms["pixdim"] = form * [*zooms / np.where(lengths > 0, lengths, 1), 1]
        for affine in self._forms.values():
            affine[:3] *= _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1)
        self.affine = next(iter(self._forms.values()))

    @property
    def mirrored_by_fsl(self) -> bool:
        """Whether FSL mirrors the first axis, as it does if a header's frame is right-handed."""
        return list(self._forms) != ["pixdim"] and bool(np.linalg.det(self.affine) > 0)

    def choose_header(self, header: str | None) -> None:
        """Take the geometry from that part of the header, or else warn if the parts disagree.

        They disagree if their voxels differ in size by over 0.1%, or if they place a corner of the
        image more than half a voxel apart. Analyze and MGH files have only one geometry.
        """
        if not self._forms:
            return
        key = self.subject.key("header")
        if header is not None:
            if header not in self._forms:
                raise InputError(f'{key} is "{header}", but the file sets no {header}')
            self.affine = self._forms[header]
            return
        corners = np.array(list(itertools.product(*[(0, n - 1) for n in self.shape], [1]))).T
        sizes = {name: np.linalg.norm(form[:3, :3], axis=0) for name, form in self._forms.items()}
        used, *others = self._forms
        for other in others:
            apart = np.linalg.norm((self._forms[other] - self.affine) @ corners, axis=0).max()
            if not np.allclose(sizes[used], sizes[other], rtol=1e-3, atol=0):
                a, b = (" × ".join(f"{h:.4g}" for h in sizes[name]) for name in (used, other))
                fault = f"the {used} has voxels of {a} mm, and the {other} of {b} mm"
            elif apart > sizes[used].min() / 2:
                fault = f"the {used} and the {other} place its voxels up to {apart:.3g} mm apart"
            else:
                continue
            self.warn(
                f"its headers disagree: {fault}; the {used} is used, and "
                f'{key} = "{used}" or "{other}" settles it',
                kind="headers-disagree",
            )
            return

    def _move_grid(self, shift: Array) -> None:
        """A header with neither form cannot state an origin, and so gets an sform."""
        super()._move_grid(shift)
        self._stated = self._stated @ shift
        header = self._header = self._header.copy()
        header.set_data_shape(self.shape)
        if "sform" in self._forms:
            header.set_sform(header.get_sform() @ shift, int(header["sform_code"]))
        if "qform" in self._forms:
            header.set_qform(header.get_qform() @ shift, int(header["qform_code"]))
        if list(self._forms) == ["pixdim"]:
            header.set_sform(self.affine, "aligned")
            header.set_xyzt_units("mm")

    def write(self, values: Array, path: Path) -> None:
        """Save an array under a copy of this file's header, so that viewers overlay the two."""
        header = self._header.copy()
        data = storable(values)
        header.set_data_dtype(data.dtype)
        if self.values.ndim == 3:
            data = data.reshape(header.get_data_shape())
        if self._forms:
            header["cal_min"] = 0
            header["cal_max"] = data.max()
            header.set_intent("none")
            header.extensions.clear()
        self._kind(data, None if self._forms else self._stated, header).to_filename(path)


def _states_geometry(path: Path) -> bool:
    """The flag in an MGH header that says so, which nibabel overwrites as it reads it."""
    from nibabel.openers import ImageOpener

    opener: Any = ImageOpener
    with opener(str(path)) as file:
        return any(file.read(30)[28:])

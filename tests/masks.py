"""Synthetic masks, and the ways in which other programs save them."""

import io

import nibabel
import numpy as np
import SimpleITK as sitk
import tifffile
from PIL import Image

from tumor_firedrake.imaging import MaskOptions
from tumor_firedrake.imaging.segmentation import Segmentation


def read(path, **keys):
    return Segmentation(path, MaskOptions(**keys), 10**8)


def radius(shape, centre=None):
    """The distance of each pixel from a point near the middle."""
    centre = np.multiply(shape, 0.47) if centre is None else centre
    return np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - centre, axis=-1)


def compressed(array, quality):
    """The picture after one pass through JPEG."""
    buffer = io.BytesIO()
    Image.fromarray(array).save(buffer, "JPEG", quality=quality)
    return np.array(Image.open(buffer))


def save(path, array, affine=None):
    """Write an array indexed [x, y(, z)], with an affine to right, anterior and superior."""
    name = path.name.lower()
    affine = np.eye(4) if affine is None else affine
    if name.endswith(".npy"):
        np.save(path, array)
    elif name.endswith(".png"):
        Image.fromarray(array.swapaxes(0, 1)[::-1]).save(path)
    elif name.endswith(".tif"):
        tifffile.imwrite(path, array.T[..., ::-1, :], photometric="minisblack")
    elif name.endswith((".nrrd", ".nhdr", ".mha", ".mhd")):
        image, n = sitk.GetImageFromArray(array.T), array.ndim
        lps = np.diag([-1, -1, 1, 1]) @ affine
        spacing = np.linalg.norm(lps[:n, :n], axis=0)
        image.SetSpacing(spacing.tolist())
        image.SetDirection((lps[:n, :n] / spacing).ravel().tolist())
        image.SetOrigin(lps[:n, 3].tolist())
        sitk.WriteImage(image, path)
    elif name.endswith((".mgz", ".mgh")):
        nibabel.MGHImage(array, affine).to_filename(path)
    else:
        nibabel.save(nibabel.Nifti1Image(array, affine, dtype=array.dtype), path)
    return path

"""Images of tissues, of a dose, of a tensor and of the anatomy, as maps over the domain."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..files.reading import reading
from ..support import checks
from ..support.data import Array
from ..support.errors import InputError
from .formats import Image, Picture, read_image
from .frame import Frame, MapFile
from .labels import cleaned, distinct, listed
from .options import MaskOptions

# The orders in which FSL, the NIfTI standard and MRtrix store a symmetric tensor.
_ORDERS = {
    2: ["xx xy yy", "xx yy xy", "xx xy yx yy"],
    3: [
        "xx xy xz yy yz zz",
        "xx yx yy zx zy zz",
        "xx yy zz xy xz yz",
        "xx xy xz yx yy yz zx zy zz",
    ],
}
_RIM = 3  # steps by which labels reach into the background, where a wall's nodes lie


def read_tissue(frame: Frame, path: Path, labels: Sequence[int] | None = None) -> MapFile:
    """A tissue's share of each place: 1 on its `labels`, or without them a probability."""
    from scipy.ndimage import generate_binary_structure, maximum_filter

    labels = MaskOptions(labels=labels).labels
    image, warnings = read_image(path, frame.max_voxels), []
    with reading(path, "an image of a tissue"):
        values = cleaned(_plain(image), image.step)
        if labels is not None:
            if not np.isin(values, labels).any():
                raise InputError(
                    f"it has none of {listed(labels)}; it has {listed(distinct(values))}"
                )
            for _ in range(0 if 0 in labels else _RIM):
                beside = maximum_filter(values, footprint=generate_binary_structure(values.ndim, 1))
                values = np.where(values == 0, beside, values)
            share = np.isin(values, labels)
            rule = f"labels {listed(labels)}"
        else:
            levels = distinct(values)
            full = (
                levels[-1]
                if len(levels) <= 2
                else next(n for n in (1, 100, 255, np.inf) if levels[-1] <= 1.01 * n)
            )
            if levels[0] < -0.01 or not 0 < full < np.inf or full > 1 and 2 < len(levels) <= 16:
                raise InputError(
                    f"its values, {listed(levels)}, are no probabilities; labels picks the tissue"
                )
            if full == 100:
                warnings.append(f"its values reach {levels[-1]:g}, and are read as per cent")
            share = np.clip(values.astype(np.float32) / np.float32(full), 0, 1)
            rule = f"a probability, of which {full:g} is certain"
        return _named(frame.carry(image, share, 0.0), image, path, rule, warnings, labels=labels)


def read_dose(frame: Frame, path: Path) -> tuple[MapFile, float]:
    """A dose image over its largest value, and that value."""
    image = read_image(path, frame.max_voxels)
    with reading(path, "a dose image"):
        values = np.nan_to_num(_plain(image).astype(np.float32), posinf=np.nan)
        most = float(values.max())
        if not most > 0 or values.min() < -1e-3 * most:
            raise InputError(
                f"a dose is finite, nowhere negative and somewhere positive, but these values run "
                f"from {values.min():g} to {most:g}"
            )
        share = frame.carry(image, np.maximum(values, 0) / most, 0.0)
    return _named(share, image, path, f"a dose of up to {most:.4g}"), most


def read_anatomy(frame: Frame, path: Path) -> MapFile:
    image = read_image(path, frame.max_voxels)
    with reading(path, "an image"):
        values = image.values[..., :3].mean(axis=-1) if _coloured(image) else _plain(image)
        return _named(frame.carry(image, values, 0.0), image, path, "the pictures' background")


def read_tensor(frame: Frame, path: Path, order: str | None = None, axes: str = "image") -> MapFile:
    """Symmetric positive matrices, scaled to a mean eigenvalue of 1. Zeros become the identity.

    `order` lists the components as they are stored, along the `axes` of the image or the scanner.
    """
    axes = checks.choice("axes", axes, ("image", "scanner"))
    image = read_image(path, 9 * frame.max_voxels)
    with reading(path, "an image of tensors"):
        if not image.located and image.values.ndim == 3 or image.values.shape[2:] == (2, 2):
            image.use_spacing([1.0, 1.0])  # An array's last axes are the components.
        size = len(image.shape)
        stored = np.nan_to_num(image.values.reshape(*image.shape, -1).astype(np.float32))
        known = np.asarray(stored.any(axis=-1))
        orders = (
            _ORDERS[size] if order is None else [" ".join(str(order).replace(",", " ").split())]
        )
        orders = [one for one in orders if len(one.split()) == stored.shape[-1]]
        if not orders or not known.any():
            raise InputError(
                f"it has {stored.shape[-1] if known.any() else 'only zeros as'} components, but a "
                f"tensor needs {order or _ORDERS[size][0]}"
            )
        some = stored[known][:: 1 + int(known.sum()) // 20_000]
        fitting = [one for one in orders if _positive(_matrices(some, one, size)).mean() > 0.9]
        if len(fitting) != 1:
            raise InputError(
                f"its tensors are positive definite in {len(fitting) or 'none'} of the orders "
                f'{" / ".join(orders)}; give order = "…" as it was saved'
            )
        matrices, warnings = _matrices(stored[known], fitting[0], size), []
        good = _positive(matrices)
        if not good.all():
            warnings.append(f"{(~good).sum():,} tensors are not positive, and count as isotropic")
        turning = frame.turning(image, scanner=axes == "scanner").astype(np.float32)
        identity, known[known] = np.eye(len(turning), dtype=np.float32), good
        mean = np.trace(matrices[good], axis1=1, axis2=2).mean() / size
        values = np.tile(identity, (*image.shape, 1, 1))
        values[known] = turning @ matrices[good] @ turning.T / mean
        rule = f"tensors as {fitting[0]} along the {axes}'s axes, over their mean {mean:.4g}"
        found = frame.carry(image, values, identity)
    return _named(found, image, path, rule, warnings, order=fitting[0], axes=axes)


def _matrices(stored: Array, order: str, size: int) -> Array:
    names, letters = order.lower().split(), "xyz"[:size]
    pairs = {frozenset(name) for name in names if len(name) == 2}
    if pairs != {frozenset(a + b) for a in letters for b in letters}:
        raise InputError(
            f'order must name each component, as in "{_ORDERS[size][0]}", not "{order}"'
        )
    places = [[names.index(a + b if a + b in names else b + a) for b in letters] for a in letters]
    matrices = stored[:, places]
    return (matrices + matrices.swapaxes(1, 2)) / 2


def _positive(matrices: Array) -> Array:
    """Whether all leading minors are."""
    scaled = matrices.astype(float) / np.abs(matrices).max(axis=(1, 2), keepdims=True).clip(1e-30)
    minors = [np.linalg.det(scaled[:, :n, :n]) for n in range(1, matrices.shape[1] + 1)]
    return np.asarray(np.min(minors, axis=0) > 0)


def _coloured(image: Image) -> bool:
    return isinstance(image, Picture) and image.coloured


def _plain(image: Image) -> Array:
    """One number for each pixel."""
    channels = image.channels
    if _coloured(image):
        channels = channels[: 1 if len(channels) == 2 else 3]
    if not all(np.array_equal(channels[0], other) for other in channels[1:]):
        raise InputError(f"it has {len(channels)} channels or colours, where one is needed")
    return channels[0].view(np.uint8) if channels[0].dtype == bool else channels[0]


def _named(
    found: MapFile, image: Image, path: Path, rule: str, warnings: Sequence[str] = (), **keys: Any
) -> MapFile:
    found.keys, found.description = {"file": path, **keys}, f"image {path.name}: {rule}"
    found.warnings = [f"{path.name}: {text}" for text in (*image.warnings, *warnings)]
    return found

"""Images of diffusion tensors, as a factor that makes the mobility anisotropic."""

from pathlib import Path

import numpy as np

from ..files.reading import reading
from ..support import checks
from ..support.data import Array
from ..support.errors import InputError
from ..support.warning import WarningText
from .formats import read_image
from .frame import Frame, MapFile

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


def read_tensor(frame: Frame, path: Path, order: str | None = None, axes: str = "image") -> MapFile:
    """A field of symmetric positive definite matrices, scaled to a mean eigenvalue of 1.

    Each tensor D becomes R D Rᵀ / m, where R turns its axes to the domain's, and m is the mean of
    tr(D) / d over the image. Tensors that are zero or not positive become the identity.

    Args:
        frame: where images lie in the domain.
        path: the image, with the components along its last axes.
        order: the components as they are stored, such as "xx xy xz yy yz zz". By default it is the
            one common order in which the tensors are positive definite.
        axes: whether the components refer to the axes of the "image" or of the "scanner".
    """
    axes = checks.choice("axes", axes, ("image", "scanner"))
    image = read_image(path, 9 * frame.max_voxels)
    with reading(path, "an image of tensors"):
        if (not image.located and image.values.ndim == 3) or image.values.shape[2:] == (2, 2):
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
        subset = stored[known][:: 1 + int(known.sum()) // 20_000]
        fitting = [
            one for one in orders if _positive_definite(_matrices(subset, one, size)).mean() > 0.9
        ]
        if len(fitting) != 1:
            raise InputError(
                f"its tensors are positive definite in {len(fitting) or 'none'} of the orders "
                f'{" / ".join(orders)}; give order = "…" as it was saved'
            )
        matrices = _matrices(stored[known], fitting[0], size)
        warnings = list(image.warnings)
        good = _positive_definite(matrices)
        if not good.all():
            text = f"{(~good).sum():,} tensors are not positive, and count as isotropic"
            warnings.append(WarningText("indefinite-tensors", text))
        rotation = frame.rotation(image, scanner=axes == "scanner").astype(np.float32)
        identity = np.eye(len(rotation), dtype=np.float32)
        known[known] = good
        mean = np.trace(matrices[good], axis1=1, axis2=2).mean() / size
        values = np.tile(identity, (*image.shape, 1, 1))
        values[known] = rotation @ matrices[good] @ rotation.T / mean
        rule = f"tensors as {fitting[0]} along the {axes}'s axes, over their mean {mean:.4g}"
        found = frame.place(image, values, identity)
    return found.with_source(path, rule, warnings, order=fitting[0], axes=axes)


def _matrices(stored: Array, order: str, size: int) -> Array:
    """The (n, size, size) symmetric matrices whose components are stored in that order."""
    names = order.lower().split()
    letters = "xyz"[:size]
    pairs = {frozenset(name) for name in names if len(name) == 2}
    if pairs != {frozenset(a + b) for a in letters for b in letters}:
        raise InputError(
            f'order must name each component, as in "{_ORDERS[size][0]}", not "{order}"'
        )
    places = [[names.index(a + b if a + b in names else b + a) for b in letters] for a in letters]
    matrices = stored[:, places]
    return (matrices + matrices.swapaxes(1, 2)) / 2


def _positive_definite(matrices: Array) -> Array:
    """Sylvester's criterion for each matrix: all leading minors are positive."""
    scaled = matrices.astype(float) / np.abs(matrices).max(axis=(1, 2), keepdims=True).clip(1e-30)
    minors = [np.linalg.det(scaled[:, :n, :n]) for n in range(1, matrices.shape[1] + 1)]
    return np.asarray(np.min(minors, axis=0) > 0)

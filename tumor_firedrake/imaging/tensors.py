"""Images of diffusion tensors, as a factor that makes the mobility anisotropic."""

from pathlib import Path

import numpy as np

from ..files.reading import reading
from ..support import checks
from ..support.data import Array
from ..support.errors import InputError
from ..support.warning import WarningText
from .formats import Image, read_image
from .formats.neuro import NeuroImage
from .frame import Frame, MapFile

# The orders in which FSL, the NIfTI standard and MRtrix store a symmetric tensor.
_FSL = "xx xy xz yy yz zz"
_MRTRIX = "xx yy zz xy xz yz"
_ORDERS = {
    2: ["xx xy yy", "xx yy xy", "xx xy yx yy"],
    3: [_FSL, "xx yx yy zx zy zz", _MRTRIX, "xx xy xz yx yy yz zx zy zz"],
}
# The values of the key `axes`, and what the components then refer to.
_AXES = {
    "image": "the image's axes",
    "scanner": "the scanner's axes",
    "fsl": "FSL's axes",
    "header": "the header's measurement frame",
}


def read_tensor(
    frame: Frame, path: Path, order: str | None = None, axes: str | None = None
) -> MapFile:
    """A field of symmetric positive definite matrices, scaled to a mean eigenvalue of 1.

    Each tensor D becomes R D Rᵀ / m, where R turns its axes to the domain's, and m is the mean of
    tr(D) / d over the image. Tensors that are zero or not positive become the identity.

    Args:
        frame: where images lie in the domain.
        path: the image, with the components along its last axes.
        order: the components as they are stored, such as "xx xy xz yy yz zz". By default it is the
            header's, or else the one common order in which the tensors are positive definite.
        axes: what the components refer to: "image", "scanner", "fsl" or "header". By default the
            file's convention says. The first two overrule that only together with `order`.
    """
    axes = None if axes is None else checks.choice("axes", axes, list(_AXES))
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
        if image.tensor_order in fitting:
            fitting = [image.tensor_order]
        if len(fitting) != 1:
            raise InputError(
                f"its tensors are positive definite in {len(fitting) or 'none'} of the orders "
                f'{" / ".join(orders)}; give order = "…" as it was saved'
            )
        matrices = _matrices(stored[known], fitting[0], size)
        axes, warnings = _choose_axes(image, fitting[0], axes, is_stated=order is not None)
        good = _positive_definite(matrices)
        if not good.all():
            text = f"{(~good).sum():,} tensors are not positive, and count as isotropic"
            warnings.append(WarningText("indefinite-tensors", text))
        rotation = (frame.projection(image) @ _directions(image, axes)).astype(np.float32)
        identity = np.eye(len(rotation), dtype=np.float32)
        known[known] = good
        mean = np.trace(matrices[good], axis1=1, axis2=2).mean() / size
        values = np.tile(identity, (*image.shape, 1, 1))
        values[known] = rotation @ matrices[good] @ rotation.T / mean
        rule = f"tensors as {fitting[0]} along {_AXES[axes]}, over their mean {mean:.4g}"
        found = frame.place(image, values, identity)
    return found.with_source(path, rule, [*image.warnings, *warnings], order=fitting[0], axes=axes)


def _convention(image: Image, order: str) -> str | None:
    """The axes that go with a file's format and order of components; None if that is open."""
    if image.tensor_axes is not None:
        return "header"
    if isinstance(image, NeuroImage):
        return {_FSL: "fsl", _MRTRIX: "scanner"}.get(order.lower())
    return None


def _choose_axes(
    image: Image, order: str, given: str | None, *, is_stated: bool
) -> tuple[str, list[WarningText]]:
    """The axes that the components refer to, and a warning if others are likely too.

    `is_stated` says that the user gave the order, and so describes the file's layout in full.
    """
    usual = _convention(image, order)
    if usual is None:
        rivals = ["scanner", "fsl"] if isinstance(image, NeuroImage) else ["scanner"]
        if given or not image.located or all(_agree(image, "image", one) for one in rivals):
            return given or "image", []
        text = (
            f"it does not say what its components refer to, and {_AXES['image']} are taken; "
            'axes = "image", "scanner" or "fsl" settles it'
        )
        return "image", [WarningText("tensor-axes", text)]
    if given is None or given in ("fsl", "header") or _agree(image, given, usual):
        return given or usual, []
    text = f"such a file has its components along {_AXES[usual]}"
    if is_stated:
        text += f', but axes = "{given}" is used; leave that out unless the file is an exception'
        return given, [WarningText("tensor-axes", text)]
    text += f', which are used; to insist on axes = "{given}", give order = "{order}" too'
    return usual, [WarningText("tensor-axes", text)]


def _directions(image: Image, axes: str) -> Array:
    """The directions that the components refer to, as columns in the image's coordinates.

    FSL's are the image's axes, with the first mirrored if they are right-handed. MRtrix's are the
    scanner's. Of sheared axes, the nearest orthogonal ones are taken.
    """
    matrix = image.affine[:-1, :-1]
    if axes == "scanner":
        return np.eye(len(matrix))
    if axes == "header":
        if image.tensor_axes is None:
            raise InputError('axes is "header", but only a NRRD file with a space states its axes')
        matrix = image.tensor_axes
    left, _, right = np.linalg.svd(matrix / np.linalg.norm(matrix, axis=0))
    directions = left @ right
    is_mirrored = np.linalg.det(matrix) > 0
    if isinstance(image, NeuroImage):
        is_mirrored = image.mirrored_by_fsl
    if axes == "fsl" and is_mirrored:
        directions[:, 0] *= -1
    return np.asarray(directions)


def _agree(image: Image, one: str, other: str) -> bool:
    """Whether two choices of axes give the same tensors, which reversing all axes does."""
    first = _directions(image, one)
    second = _directions(image, other)
    return any(np.allclose(first, sign * second, atol=0.01) for sign in (1, -1))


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

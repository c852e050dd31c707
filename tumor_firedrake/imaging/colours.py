"""From a picture's colours, palette and transparency to one shade for each pixel."""

import numpy as np

from ..support.data import Array
from .formats import Picture
from .labels import border, distinct


def stored(picture: Picture, values: Array) -> Array:
    """What `labels` refers to: grey values, palette indices, or the largest of R, G and B."""
    if not picture.coloured:
        return values
    colour, alpha = _split(values)
    return colour.max(axis=-1) * (True if alpha is None else alpha > 0)


def shade(picture: Picture, values: Array, invert: bool | None) -> tuple[Array, list[str]]:
    """How light each pixel looks, or how far it is from a coloured ground; and any warnings."""
    dimension = len(picture.shape)
    if picture.palette is not None:
        used = picture.palette[distinct(values).astype(int)]
        if len(np.unique(used, axis=0)) < len(used):
            return values, []  # The palette hides some of the labels.
        values = picture.palette[values.view(np.uint8) if values.dtype == bool else values]
    elif not picture.coloured:
        return (values.max() - values if picture.negative else values), []
    colour, alpha = _split(values)
    grey = bool((colour == colour[..., :1]).all())
    light = colour[..., 0] if grey else colour.sum(axis=-1, dtype=np.float32)
    if alpha is not None:
        visible = light[alpha > 0]
        clear = np.mean(border(alpha, dimension) == 0) > 0.25
        if visible.min() == visible.max() or (clear and visible.min() > 0):
            warning = "all that is not transparent is read as tumor; initial.labels settles it"
            canvas = np.mean(alpha > 0) > 0.5 and visible.min() < visible.max()
            return alpha, [warning] * bool(canvas)
        if clear:
            warning = (
                "both its black and its transparent pixels are read as background; "
                f"initial.channel = {values.shape[-1] - 1} takes all that is not transparent"
            )
            return light * (alpha / alpha.max()), [warning] * picture.coloured
        ground = np.median(border(colour, dimension)[border(alpha, dimension) > 0], axis=0)
        colour = np.where(alpha[..., None] > 0, colour, ground.astype(colour.dtype))
        light = colour[..., 0] if grey else colour.sum(axis=-1, dtype=np.float32)
    if invert is None and not grey:
        sides = border(colour, dimension)
        ground = np.median(sides, axis=0).astype(np.float32)
        apart = np.abs(colour - ground).sum(axis=-1)
        if np.mean(border(apart, dimension) <= 0.1 * apart.max()) > 0.75:
            crowded = np.mean(apart > apart.max() / 2) > 0.5
            warning = (
                "most of it differs from its border and is read as tumor; initial.invert settles it"
            )
            return apart, [warning] * bool(crowded)
    return light, []


def _split(values: Array) -> tuple[Array, Array | None]:
    """The colours, and the alpha if there is one that varies."""
    count = 1 if values.shape[-1] == 2 else 3
    alpha = values[..., count] if values.shape[-1] > count else None
    return values[..., :count], None if alpha is None or alpha.min() == alpha.max() else alpha

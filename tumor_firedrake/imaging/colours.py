"""From a picture's colours, palette and transparency to one shade for each pixel."""

import numpy as np

from ..support.data import Array
from ..support.warning import WarningText
from .formats import Picture
from .labels import border, distinct


def stored(picture: Picture, values: Array) -> Array:
    """The values that the key `labels` refers to: grey, palette indices, or the largest of RGB."""
    if not picture.coloured:
        return values
    colour, alpha = _split(values)
    largest = colour.max(axis=-1)
    return largest if alpha is None else np.where(alpha > 0, largest, np.zeros_like(largest))


def shade(picture: Picture, values: Array, invert: bool | None) -> tuple[Array, list[WarningText]]:
    """One number for each pixel of a picture, from which the object can be told; and warnings.

    That is how light the pixel looks, in general. If the object is drawn on a transparent canvas,
    it is the opacity. If the border has one colour, it is the distance from that colour.
    """
    dimension = len(picture.shape)
    subject = picture.subject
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
        clear_border = np.mean(border(alpha, dimension) == 0) > 0.25
        if visible.min() == visible.max() or (clear_border and visible.min() > 0):
            if np.mean(alpha > 0) <= 0.5 or visible.min() == visible.max():
                return alpha, []
            text = (
                f"all that is not transparent is read as {subject.noun}; "
                f"{subject.key('labels')} settles it"
            )
            return alpha, [WarningText("transparency", text)]
        if clear_border:
            text = (
                "both its black and its transparent pixels are read as background; "
                f"{subject.key('channel')} = {values.shape[-1] - 1} takes all that is not "
                "transparent"
            )
            warnings = [WarningText("transparency", text)] if picture.coloured else []
            return light * (alpha / alpha.max()), warnings
        background = np.median(border(colour, dimension)[border(alpha, dimension) > 0], axis=0)
        colour = np.where(alpha[..., None] > 0, colour, background.astype(colour.dtype))
        light = colour[..., 0] if grey else colour.sum(axis=-1, dtype=np.float32)
    if invert is None and not grey:
        sides = border(colour, dimension)
        background = np.median(sides, axis=0).astype(np.float32)
        contrast = np.abs(colour - background).sum(axis=-1)
        if np.mean(border(contrast, dimension) <= 0.1 * contrast.max()) > 0.75:
            if np.mean(contrast > contrast.max() / 2) <= 0.5:
                return contrast, []
            text = (
                f"most of it differs from its border and is read as {subject.noun}; "
                f"{subject.key('invert')} settles it"
            )
            return contrast, [WarningText("background", text)]
    return light, []


def _split(values: Array) -> tuple[Array, Array | None]:
    """The colours, and the alpha if there is one that varies."""
    count = 1 if values.shape[-1] == 2 else 3
    alpha = values[..., count] if values.shape[-1] > count else None
    return values[..., :count], None if alpha is None or alpha.min() == alpha.max() else alpha

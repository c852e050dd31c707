"""The object in an image file, before it is placed in a domain."""

from pathlib import Path

import numpy as np

from ..files.reading import reading
from ..shapes.pixels import Pieces
from ..support.data import Array
from ..support.errors import InputError
from ..support.warning import WarningText
from . import colours
from .formats import Picture, read_image
from .formats.base import PIXEL_SIZE
from .formats.npy import NumpyImage
from .labels import Foreground, by_labels, by_rule, cleaned, distinct, listed
from .options import MaskOptions
from .subject import TUMOR, Subject

SEVERAL_LABELS = "several-labels"  # the kind of warning that they were all read as one tumor


class Segmentation:
    """Which pixels of a file belong to the tumor or organ, and how that was decided.

    Args:
        path: the image.
        options: the keys that say how it is read. Of those that place it, only `spacing` is used.
        max_voxels: the size beyond which it is refused.
        later: whether the options were given for another file, whose `channel` this one may lack.
        subject: what the object is, for the messages.
        may_be_empty: whether all of `options.labels` may be absent, and a picture be blank.

    Attributes:
        inside: whether each pixel belongs to the object.
        affine, unit, spacing: the image's, unless `options.spacing` replaces them.
        voxels, volume: the number of those pixels, and their area or volume.
        labels, tumor_labels: the values in the image, and those of them that were chosen.
        segment_names: the names of the segments that were chosen, if the file has any.
        warnings: what had to be guessed, without the file's name.
    """

    def __init__(
        self,
        path: Path,
        options: MaskOptions,
        max_voxels: int,
        *,
        later: bool = False,
        subject: Subject = TUMOR,
        may_be_empty: bool = False,
    ) -> None:
        self.image = read_image(path, max_voxels, options.header, subject=subject)
        self.affine = self.image.affine
        self.unit = self.image.unit
        self.spacing = self.image.spacing
        self.warnings = list(self.image.warnings)
        self._options = options
        self._subject = subject
        self._may_be_empty = may_be_empty
        self._source = f"{subject.heading} {path.name}"
        with reading(path, "a mask"):
            if options.spacing is not None:
                self._use_spacing(list(options.spacing))
            channel = self._channel(later)
            foreground, values = self._select(channel)
            self.inside = foreground.inside
            self.warnings += foreground.warnings
            self.labels, self.tumor_labels, self._rule = self._account(foreground, values)
            self.segment_names = self._chosen_segments()
            if not foreground.rule:
                self._check_one_label(channel)
            remove_specks(self.inside, options.smallest, subject)
        self.voxels = int(np.count_nonzero(self.inside))
        self.volume = self.voxels * float(np.prod(self.spacing))

    @property
    def description(self) -> str:
        """One line on what was read: the rule, the number of pixels, their size and volume."""
        solid = self.inside.ndim == 3
        unit = "" if self.unit in ("pixel", "unit") else f" {self.unit}"
        power = "³" if solid else "²"
        return (
            f"{self._source}: {self._rule}; {self.voxels:,} of "
            f"{' × '.join(map(str, self.inside.shape))} {'voxels' if solid else 'pixels'}"
            f", spacing {' × '.join(f'{h:.4g}' for h in self.spacing)}{unit}, "
            f"{'volume' if solid else 'area'} {self.volume:.6g}{unit + power if unit else ''}"
        )

    def _warn(self, kind: str, text: str) -> None:
        self.warnings.append(WarningText(kind, text))

    def _use_spacing(self, spacing: list[float]) -> None:
        """Take the pixels' size from the user, in place of the header's."""
        key = self._subject.key("spacing")
        if self.image.located:
            raise InputError(f"{key} is not for scans such as NIfTI, which state their own")
        if len(spacing) != len(self.image.shape):
            raise InputError(f"{key} must have {len(self.spacing)} entries, one an axis")
        ratios = np.divide(spacing, self.spacing)
        self.warnings = [warning for warning in self.warnings if warning.kind != PIXEL_SIZE]
        if self.unit != "pixel" and np.ptp(ratios) > 0.01 * ratios.min():
            self._warn(
                "spacing-disagrees",
                f"{key} is used, but disagrees with its header's {self.spacing}",
            )
        self.unit = self.unit if np.allclose(ratios, 1) else "unit"
        self.spacing = spacing
        self.affine = np.diag([*spacing, 1.0])
        self.affine[:-1, -1] = np.divide(spacing, 2)

    def _channel(self, later: bool) -> Array:
        """The channel that holds the mask; of a coloured picture, with its axis of colours."""
        image = self.image
        number = self._options.channel
        channels = image.channels
        if isinstance(image, Picture) and image.coloured:
            extra = image.values.shape[len(image.shape) : -1]
            if extra or number is None:
                channels = [
                    image.values[(..., *index, slice(None))] for index in np.ndindex(*extra)
                ]
        if len(channels) == 1 and (later or not number):
            return channels[0]
        if number is None and image.layered:
            return self._merged_layers(channels)
        if number is None:
            number = self._guess_channel(channels)
        if number is None or number >= len(channels):
            raise InputError(
                f"it has the shape {image.values.shape}, with {len(channels)} channels, times or "
                f"layers; {self._subject.key('channel')} must choose one, from 0 to "
                f"{len(channels) - 1}"
            )
        self._source += f", channel {number}"
        return channels[number]

    def _merged_layers(self, layers: list[Array]) -> Array:
        """The layers of a segmentation with overlapping segments, as one image of labels."""
        labels = self._options.labels
        subject = self._subject
        if labels is not None:
            layers = [np.where(np.isin(layer, labels), layer, 0) for layer in layers]
            if any(sum((layer == n).any() for layer in layers) > 1 for n in labels):
                self._warn(
                    "layers",
                    f"segments in several layers share one of {subject.key('labels')}, and all are "
                    f"read as {subject.noun}; {subject.key('channel')} takes one layer",
                )
        merged = np.maximum.reduce(layers)
        return merged if merged.any() else np.maximum.reduce(self.image.channels)

    def _guess_channel(self, channels: list[Array]) -> int | None:
        """The only channel with any content, or the only one with few values; else None."""
        counts = [len(distinct(np.nan_to_num(channel))) for channel in channels]
        filled = [n for n, count in enumerate(counts) if count > 1] or [0]
        if all(np.array_equal(channels[n], channels[filled[0]]) for n in filled):
            return filled[0]
        plain = [n for n in filled if counts[n] <= 16]
        if len(plain) != 1:
            return None
        self._warn(
            "channel",
            f"of its {len(channels)} channels, number {plain[0]} looks most like a mask and "
            f"is read; {self._subject.key('channel')} settles it",
        )
        return plain[0]

    def _select(self, channel: Array) -> tuple[Foreground, Array]:
        """The object, and the stored values from which it was read.

        The key `labels` decides if it is given, and else `threshold`. Without either, a picture is
        first reduced to one shade for each pixel, and then `by_rule` decides.
        """
        image = self.image
        options = self._options
        # One chosen colour of a picture is read as plain values.
        whole = channel.ndim > len(image.shape) or not getattr(image, "coloured", False)
        picture = image if isinstance(image, Picture) and whole else None
        channel = cleaned(channel, image.step)
        values = colours.stored(picture, channel) if picture else channel
        if options.labels is not None:
            return by_labels(values, options.labels, self._subject, self._may_be_empty), values
        if options.threshold is not None:
            inside = (values > options.threshold) != bool(options.invert)
            side = "up to" if options.invert else "above"
            return Foreground(inside, f"values {side} {options.threshold:g}"), values
        fractions = (
            isinstance(image, NumpyImage) and values.dtype.kind == "f" and (values % 1).any()
        )
        if fractions and (values.min() < -0.3 * values.max() or values.max() <= 0.5):
            raise InputError(
                "these are neither labels nor probabilities; give "
                f'{self._subject.key("threshold")}, or for values of u use shape = "field"'
            )
        shade = values
        warnings: list[WarningText] = []
        if picture:
            shade, warnings = colours.shade(picture, channel, options.invert)
        foreground = by_rule(shade, options.invert, isinstance(image, Picture), self._subject)
        if foreground.rule and shade is not values and not np.array_equal(shade, values):
            foreground.rule = "the stronger half of a soft picture"
            foreground.labels = []
        foreground.warnings += warnings
        if picture and self._may_be_empty and options.invert is None and foreground.inside.all():
            foreground = Foreground(np.zeros_like(foreground.inside))
            foreground.warn("background", "it is of one colour, which is read as the background")
        if picture and picture.lossy and 0 < np.ptp(shade) <= 32:
            foreground.warn("lossy", "lossy compression spoils such faint labels; save them as PNG")
        return foreground, values

    def _chosen_segments(self) -> tuple[str, ...]:
        """The names of the segments that have any pixel in the object."""
        layers = self.image.channels
        options = self._options
        names = []
        for name, label, layer in self.image.segments:
            is_chosen = options.labels is None or label in options.labels
            if len(layers) > 1:
                is_chosen &= layer < len(layers) and options.channel in (None, layer)
            if is_chosen and (layers[min(layer, len(layers) - 1)][self.inside] == label).any():
                names.append(name)
        return tuple(names)

    def _check_one_label(self, channel: Array) -> None:
        """Warn if a tumor is made of several labels that nobody chose, as one may be a cavity."""
        subject = self._subject
        if self._options.labels is not None or subject.may_fill:
            return
        key = subject.key("labels")
        if len(self.segment_names) > 1:
            parts = f"segments {', '.join(self.segment_names)}"
            if len(self.image.channels) > 1:
                key += f" or {subject.key('channel')}"
        elif len(self.tumor_labels) > 1:
            parts = f"labels {listed(self.tumor_labels)}"
            if any(label % 1 for label in self.tumor_labels):
                key = subject.key("threshold")
        elif channel.ndim > self.inside.ndim and _differ(channel[self.inside]):
            parts = "several colours"
            key += f" or {subject.key('channel')}"
        else:
            return
        text = f"its {parts} are all read as {subject.noun}; {key} says which are"
        self._warn(SEVERAL_LABELS, text)

    def _account(
        self, foreground: Foreground, values: Array
    ) -> tuple[list[float], list[float], str]:
        """The labels that are present, those that were chosen, and the rule in words."""
        image = self.image
        options = self._options
        present = foreground.labels
        if not foreground.rule and not present:
            present = distinct(values).tolist()
        if options.labels is not None:
            chosen = [label for label in present if label in options.labels]
        elif foreground.rule:
            chosen = present
        else:
            chosen = np.unique(values.T[self.inside.T]).tolist()
        if image.layered and options.channel is None:
            present = distinct(image.values).tolist()
        if options.labels is None and not image.layered:
            present = chosen
        labels = [_plain(label) for label in present if label or label in chosen]
        word = "label" if len(chosen) == 1 else "labels"
        rule = foreground.rule or f"{word} {listed(chosen) or 'none'}"
        if len(labels) > len(chosen):
            rule += f" of {listed(labels)}"
        if image.names:
            rule += f" ({', '.join(image.names[:8])})"
        return labels, [_plain(label) for label in chosen], rule


def speck_warnings(pieces: Pieces, subject: Subject = TUMOR) -> list[WarningText]:
    """A warning of pieces and holes that are tiny, both in pixels and beside the largest piece."""
    largest = min(3 ** pieces.pixels.shape[1], int(pieces.sizes.max()) // 20)
    specks = int((pieces.sizes <= largest).sum())
    holes, _ = pieces.holes(largest + 1)
    if not specks and holes < 10:
        return []
    counts = [(specks, "speck"), (holes, "pinhole")]
    found = " and ".join(f"{n:,} {name}{'s' if n > 1 else ''}" for n, name in counts if n)
    text = (
        f"it has {found} of up to {largest} pixels, and the mesh is refined about each; "
        f"{subject.key('smallest')} = {largest + 1} removes them"
    )
    return [WarningText("specks", text)]


def remove_specks(inside: Array, smallest: int | None, subject: Subject) -> None:
    """Clear the pieces, and fill the holes, of fewer than `smallest` pixels.

    It changes `inside` in place, and does nothing if `smallest` is None.
    """
    if smallest is None or not inside.any():
        return
    if inside.ndim == 3 and 1 in inside.shape:
        inside = inside.squeeze(inside.shape.index(1))
    pieces = Pieces(inside)
    if pieces.sizes.max() < smallest:
        raise InputError(
            f"{subject.key('smallest')} = {smallest} leaves no {subject.noun}: "
            f"the largest piece is {pieces.sizes.max()}"
        )
    inside[tuple(pieces.pixels[pieces.sizes[pieces.numbers] < smallest].T)] = False
    inside[tuple(pieces.holes(smallest)[1].T)] = True


def _differ(colours: Array) -> bool:
    """Whether the rows of an array of colours are not all the same."""
    return bool((colours != colours[:1]).any())


def _plain(label: float) -> float:
    """A label as JSON should show it: 2 rather than 2.0, and no digits beyond single precision."""
    return int(label) if float(label).is_integer() else float(f"{label:.7g}")

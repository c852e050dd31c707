"""The tumor in an image file, before it is placed in a domain, and the account of it."""

from pathlib import Path

import numpy as np

from ..files.reading import reading
from ..shapes.pixels import Pieces
from ..support.data import Array
from ..support.errors import InputError
from . import colours
from .formats import NumpyImage, Picture, read_image
from .labels import Reading, by_labels, by_rule, cleaned, distinct, listed
from .options import MaskOptions


class Segmentation:
    """Which pixels of a file are tumor. A `later` file passes over keys that it has no use for."""

    def __init__(
        self, path: Path, options: MaskOptions, max_voxels: int, *, later: bool = False
    ) -> None:
        self.image = image = read_image(path, max_voxels, options.header)
        self._options, self._source = options, f"mask {path.name}"
        self.affine, self.unit, self.spacing = image.affine, image.unit, image.spacing
        self.warnings = list(image.warnings)
        with reading(path, "a mask"):
            if options.spacing is not None:
                self._respace(list(options.spacing))
            found, values = self._select(self._channel(later))
            self.inside = found.inside
            remove_specks(self.inside, options.smallest)
        self.warnings += found.warnings
        self.voxels = int(np.count_nonzero(self.inside))
        self.volume = self.voxels * float(np.prod(self.spacing))

        present = found.labels if found.rule or found.labels else distinct(values).tolist()
        if options.labels is not None:
            chosen = [label for label in present if label in options.labels]
        else:
            chosen = present if found.rule else np.unique(values.T[self.inside.T]).tolist()
        if image.layered and options.channel is None:
            present = distinct(image.values).tolist()
        if options.labels is None and not image.layered:
            present = chosen
        self.tumor_labels = [_plain(label) for label in chosen]
        self.labels = [_plain(label) for label in present if label or label in chosen]
        self._rule = found.rule or f"label{'s' * (len(chosen) != 1)} {listed(chosen) or 'none'}"
        if len(self.labels) > len(chosen):
            self._rule += f" of {listed(self.labels)}"
        if image.names:
            self._rule += f" ({', '.join(image.names[:8])})"

    @property
    def description(self) -> str:
        dimension = self.inside.ndim
        unit = "" if self.unit in ("pixel", "unit") else f" {self.unit}"
        return (
            f"{self._source}: {self._rule}; {self.voxels:,} of "
            f"{' × '.join(map(str, self.inside.shape))} {'voxels' if dimension == 3 else 'pixels'}"
            f", spacing {' × '.join(f'{h:.4g}' for h in self.spacing)}{unit}, "
            f"{'volume' if dimension == 3 else 'area'} {self.volume:.6g}"
            f"{unit and unit + '²³'[dimension - 2]}"
        )

    def _respace(self, spacing: list[float]) -> None:
        if self.image.located:
            raise InputError(
                "initial.spacing is not for scans such as NIfTI, which state their own"
            )
        if len(spacing) != len(self.image.shape):
            raise InputError(f"initial.spacing must have {len(self.spacing)} entries, one an axis")
        ratios = np.divide(spacing, self.spacing)
        self.warnings = [text for text in self.warnings if "initial.spacing" not in text]
        if self.unit != "pixel" and np.ptp(ratios) > 0.01 * ratios.min():
            self.warnings.append(
                f"initial.spacing is used, but disagrees with its header's {self.spacing}"
            )
        self.unit = self.unit if np.allclose(ratios, 1) else "unit"
        self.affine, self.spacing = np.diag([*spacing, 1.0]), spacing
        self.affine[:-1, -1] = np.divide(spacing, 2)

    def _channel(self, later: bool) -> Array:
        """The channel that holds the mask; of a coloured picture, with its axis of colours."""
        image, number, labels = self.image, self._options.channel, self._options.labels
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
            if labels is not None:
                channels = [np.where(np.isin(layer, labels), layer, 0) for layer in channels]
                if any(sum((layer == n).any() for layer in channels) > 1 for n in labels):
                    self.warnings.append(
                        "segments in several layers share one of initial.labels, and all are read "
                        "as tumor; initial.channel takes one layer"
                    )
            merged = np.maximum.reduce(channels)
            return merged if merged.any() else np.maximum.reduce(image.channels)
        choices = f"initial.channel must choose one, from 0 to {len(channels) - 1}"
        if number is None:
            counts = [len(distinct(np.nan_to_num(channel))) for channel in channels]
            filled = [n for n, count in enumerate(counts) if count > 1] or [0]
            plain = [n for n in filled if counts[n] <= 16]
            if all(np.array_equal(channels[n], channels[filled[0]]) for n in filled):
                number = filled[0]
            elif len(plain) == 1:
                number = plain[0]
                self.warnings.append(
                    f"of its {len(channels)} channels, number {number} looks most like a mask and "
                    "is read; initial.channel settles it"
                )
        if number is None or number >= len(channels):
            raise InputError(
                f"it has the shape {image.values.shape}, with {len(channels)} channels, times or "
                f"layers; {choices}"
            )
        self._source += f", channel {number}"
        return channels[number]

    def _select(self, channel: Array) -> tuple[Reading, Array]:
        """The tumor, and the stored values from which it was read."""
        image, options = self.image, self._options
        whole = channel.ndim > len(image.shape) or not getattr(image, "coloured", False)
        picture = image if isinstance(image, Picture) and whole else None
        channel = cleaned(channel, image.step)
        values = colours.stored(picture, channel) if picture else channel
        if options.labels is not None:
            return by_labels(values, options.labels), values
        if (cut := options.threshold) is not None:
            side = "up to" if options.invert else "above"
            return Reading((values > cut) != bool(options.invert), f"values {side} {cut:g}"), values
        fractions = (
            isinstance(image, NumpyImage) and values.dtype.kind == "f" and (values % 1).any()
        )
        if fractions and (values.min() < -0.3 * values.max() or values.max() <= 0.5):
            raise InputError(
                "these are neither labels nor probabilities; give initial.threshold, or for "
                'values of u use shape = "field"'
            )
        shade, warnings = (
            colours.shade(picture, channel, options.invert) if picture else (values, [])
        )
        found = by_rule(shade, options.invert, isinstance(image, Picture))
        if found.rule and shade is not values and not np.array_equal(shade, values):
            found.rule, found.labels = "the stronger half of a soft picture", []
        if picture and picture.lossy and 0 < np.ptp(shade) <= 32:
            warnings.append("lossy compression spoils such faint labels; save them as PNG")
        found.warnings += warnings
        return found, values


def speck_warnings(pieces: Pieces) -> list[str]:
    """A word on pieces and holes that are tiny, both in pixels and beside the largest piece."""
    largest = min(3 ** pieces.pixels.shape[1], int(pieces.sizes.max()) // 20)
    specks = int((pieces.sizes <= largest).sum())
    holes = pieces.holes(largest + 1)[0]
    if not specks and holes < 10:
        return []
    counts = [(specks, "speck"), (holes, "pinhole")]
    found = " and ".join(f"{n:,} {name}{'s' * (n > 1)}" for n, name in counts if n)
    return [
        f"it has {found} of up to {largest} pixels, and the mesh is refined about each; "
        f"initial.smallest = {largest + 1} removes them"
    ]


def remove_specks(inside: Array, smallest: int | None) -> None:
    """Clear the pieces, and fill the holes, of fewer than `smallest` pixels."""
    if smallest is None or not inside.any():
        return
    if inside.ndim == 3 and 1 in inside.shape:
        inside = inside.squeeze(inside.shape.index(1))
    pieces = Pieces(inside)
    if pieces.sizes.max() < smallest:
        raise InputError(
            f"initial.smallest = {smallest} leaves no tumor: "
            f"the largest piece is {pieces.sizes.max()}"
        )
    inside[tuple(pieces.pixels[pieces.sizes[pieces.numbers] < smallest].T)] = False
    inside[tuple(pieces.holes(smallest)[1].T)] = True


def _plain(label: float) -> float:
    return int(label) if float(label).is_integer() else float(f"{label:.7g}")

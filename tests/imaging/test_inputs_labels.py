"""Which pixels are tumor: labels, soft and compressed pictures, colours, and what is in doubt."""

import struct
import zlib

import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
from masks import compressed, radius, read, save
from PIL import Image
from scipy.ndimage import gaussian_filter, shift, zoom

from tumor_firedrake.support.errors import InputError

R = radius((96, 80))
DISC = R < 24
WHITE = DISC * np.uint8(255)
SQUARE = np.zeros((64, 64), bool)
SQUARE[20:40, 20:40] = True
NESTED = np.select([R < 8, R < 16, DISC], [1, 4, 2]).astype(np.uint8)


def numbered(count, size, gap):
    """count × count squares, numbered from 1."""
    numbers = np.arange(1, count**2 + 1, dtype=np.uint16).reshape(count, count)
    return np.pad(np.kron(numbers, np.pad(np.ones((size, size), np.uint16), (0, gap))), 4)


def supersampled(factor):
    fine = radius(
        (96 * factor, 80 * factor), np.multiply((96, 80), 0.47 * factor) + factor / 2 - 0.5
    )
    return (fine < 24 * factor).reshape(96, factor, 80, factor).mean(axis=(1, 3))


def bytes_of(fractions, top=255):
    return np.round(fractions * top).astype(np.uint8)


LABELS = {
    "nested": NESTED,
    "spread over the greys": NESTED * np.uint8(60),
    "1 and 255": np.select([R < 9, DISC], [255, 1]).astype(np.uint8),
    "25 objects": numbered(5, 6, 4),
    "400 objects that touch": numbered(20, 4, 0),
    "100 slivers that touch": np.pad(np.repeat(numbered(10, 1, 0), 3, axis=0), 2),
    "100 objects of one pixel": numbered(10, 1, 2),
    "sparse numbers": numbered(6, 3, 1) ** 2 * 40,
    "fractions": NESTED / np.float32(4),
    "negative": DISC * np.int16(-1),
    "int64": SQUARE.astype(np.int64),
    "float64": NESTED.astype(float),
}
SOFT = {
    **{f"blurred by {s}": bytes_of(gaussian_filter(DISC * 1.0, s)) for s in (0.5, 1, 3)},
    **{f"supersampled {n} times": bytes_of(supersampled(n)) for n in (2, 3, 8)},
    **{f"JPEG at {q}": compressed(WHITE, q) for q in (30, 75, 95, 100)},
    "JPEG of a grey tumor": compressed(DISC * np.uint8(100), 75),
    "JPEG on white": compressed(255 - WHITE, 75),
    "per cent": bytes_of(gaussian_filter(DISC * 1.0, 1), 100),
    "probability": (1 / (1 + np.exp(R - 24))).astype(np.float32),
    "cubic": shift(DISC * 1.0, 0.1, order=3),
    "linear": shift(DISC * 1.0, 0.3, order=1),
    "noisy": (DISC * 0.9 + np.random.default_rng(0).uniform(0, 0.1, DISC.shape)),
}
FORMATS = [".png", ".tif", ".npy", ".nii.gz", ".nrrd"]


def in_every_format(tmp_path, array):
    for ending in FORMATS[array.dtype.kind != "u" :]:
        found = read(save(tmp_path / f"mask{ending}", array))
        yield found.inside.reshape(array.shape), found.warnings


@pytest.mark.parametrize("kind", LABELS)
def test_every_label_is_tumor(tmp_path, kind):
    for inside, warnings in in_every_format(tmp_path, LABELS[kind]):
        assert np.array_equal(inside, LABELS[kind] != 0)
        several = len(np.unique(LABELS[kind][inside])) > 1
        assert [warning.kind for warning in warnings] == ["several-labels"] * several


@pytest.mark.parametrize("kind", SOFT)
def test_soft_images_are_cut_halfway(tmp_path, kind):
    for inside, warnings in in_every_format(tmp_path, SOFT[kind]):
        assert inside[R < 23.4].all() and not inside[R > 24.6].any()
        assert not warnings


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("shape", [(64, 64), (48, 48, 48)])
def test_interpolated_labels_keep_their_regions(tmp_path, order, shape):
    r = radius(shape)
    labels = np.select([r < 8, r < 14, r < 20], [1.0, 4.0, 2.0])
    path = save(
        tmp_path / "mask.nii", zoom(labels, 1.5, order=order, grid_mode=True, mode="nearest")
    )
    found, factor = read(path), 1.5 ** len(shape)
    assert found.voxels == pytest.approx((r < 20).sum() * factor, rel=0.02)
    assert found.labels == [1, 2, 4] and "initial.threshold" in found.warnings[0]
    assert read(path, labels=[1, 4]).voxels == pytest.approx((r < 14).sum() * factor, rel=0.06)


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.int16])
def test_labels_that_the_header_scales(tmp_path, dtype):
    labels = np.zeros((20, 20, 20))
    for margin, label in [(4, 2), (6, 4), (8, 1)]:
        labels[margin:-margin, margin:-margin, margin:-margin] = label
    nibabel.Nifti1Image(labels, np.eye(4), dtype=dtype).to_filename(tmp_path / "mask.nii")
    found = read(tmp_path / "mask.nii")
    assert (found.voxels, found.labels) == (1728, [1, 2, 4])
    assert [warning.kind for warning in found.warnings] == ["several-labels"]
    assert read(tmp_path / "mask.nii", labels=[1, 4]).voxels == 512


@pytest.mark.parametrize("ending", [".nii", ".npy", ".tif", ".mha"])
@pytest.mark.parametrize("value", [1, 0, 0.9])
def test_nan_is_background(tmp_path, ending, value):
    cube = np.full((20, 20, 20), np.nan, np.float32)
    cube[5:15, 5:15, 5:15] = value
    assert read(save(tmp_path / f"mask{ending}", cube)).voxels == 1000


@pytest.mark.parametrize("ending", FORMATS)
def test_a_dark_speck_on_a_light_border(tmp_path, ending):
    array = ~SQUARE * np.uint8(255)
    array[0, 5] = 0
    path = save(tmp_path / f"mask{ending}", array)
    assert read(path).voxels == 401 and "initial.invert" in read(path).warnings[0]
    assert [read(path, invert=flag).voxels for flag in (True, False)] == [401, 3695]
    assert not read(path, invert=True).warnings


DOUBTFUL = {
    "a scan": (bytes_of(gaussian_filter(np.where(R < 35, 0.4, 0) + 0.6 * (R < 9), 1)), "threshold"),
    "a cone": (bytes_of(np.clip(1 - R / 35, 0, 1)), "threshold"),
    "an enlarged blur": (np.kron(SOFT["blurred by 1"], np.ones((2, 2), np.uint8)), "threshold"),
    "compressed labels": (compressed(NESTED * np.uint8(60), 75), "threshold"),
    "rounded interpolation": (np.round(shift(DISC * 2.0, 0.5, order=1)).astype(np.uint8), "labels"),
    "a rim": (np.select([R < 23, DISC], [255, 128]).astype(np.uint8), "labels"),
    "a faint probability": (SOFT["blurred by 3"] / 255 * np.exp(-R / 200) * 0.8, "threshold"),
    "a distance": (24 - R, "threshold"),
    "padding": (np.where(R > 38, -1, DISC).astype(np.int16), "labels"),
    "a grey ground": (np.select([R < 9, DISC], [0, 255], 128).astype(np.uint8), "labels"),
    "mostly tumor": ((radius((40, 40), (0, 0)) < 46) * np.uint8(255), "invert"),
}


@pytest.mark.parametrize("kind", DOUBTFUL)
def test_a_guess_names_the_key_that_settles_it(tmp_path, kind):
    array, key = DOUBTFUL[kind]
    path = save(tmp_path / "mask.tif", array)
    assert f"initial.{key}" in " ".join(read(path).warnings)
    settled = read(path, threshold=0.3)
    assert np.array_equal(settled.inside, array > 0.3) and not settled.warnings


COLOURS = {
    "two colours as light as their ground": [(0, 200, 0), (200, 0, 0), (0, 0, 200)],
    "viridis": [(68, 1, 84), (33, 145, 140), (253, 231, 37)],
    "black and white on blue": [(0, 0, 255), (0, 0, 0), (255, 255, 255)],
    "small numbers": [(0, 0, 0), (1, 0, 0), (0, 2, 0)],
    "paint on a clear ground": [(9, 9, 9, 0), (255, 0, 0, 128), (0, 255, 0, 128)],
    "no opacity at all": [(0, 0, 0, 0), (255, 0, 0, 0), (0, 255, 0, 0)],
}


@pytest.mark.parametrize("kind", COLOURS)
def test_colours(tmp_path, kind):
    array = np.array(COLOURS[kind], np.uint8)[DISC * 1 + (R < 10)]
    found = read(save(tmp_path / "mask.png", array))
    assert np.array_equal(found.inside, DISC)
    assert [warning.kind for warning in found.warnings] == ["several-labels"]


@pytest.mark.parametrize("colours", [[(0, 0, 0), (255, 0, 0)], [(255, 255, 255), (0, 90, 200)]])
def test_a_coloured_jpeg(tmp_path, colours):
    Image.fromarray(np.array(colours, np.uint8)[DISC.T[::-1] * 1]).save(tmp_path / "mask.jpg")
    found = read(tmp_path / "mask.jpg")
    assert found.inside[R < 23].all() and not found.inside[R > 25].any() and not found.warnings


def png_of_four_bits(array):
    rows = np.pad(array[:, ::2] * 16 + array[:, 1::2], [(0, 0), (1, 0)])
    header = struct.pack(">2I5B", *array.shape[::-1], 4, 0, 0, 0, 0)
    chunks = [b"IHDR" + header, b"IDAT" + zlib.compress(rows.tobytes()), b"IEND"]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks
    )


def test_labels_are_the_stored_values(tmp_path):
    hidden = Image.fromarray(NESTED)
    hidden.putpalette([0, 0, 0, 255, 0, 0] + [0] * 9)
    hidden.save(tmp_path / "palette.png")
    hidden.save(tmp_path / "palette.tif")
    deep = np.repeat(NESTED[..., None], 3, axis=2).astype(np.uint16)
    (tmp_path / "deep.png").write_bytes(imagecodecs.png_encode(deep))
    tifffile.imwrite(tmp_path / "deep.tif", deep, photometric="rgb", compression="lzw")
    tifffile.imwrite(tmp_path / "negative.tif", NESTED, photometric="miniswhite")
    Image.fromarray(NESTED).save(tmp_path / "misnamed.png", "TIFF")
    (tmp_path / "four bits.png").write_bytes(png_of_four_bits(NESTED))
    for path in tmp_path.iterdir():
        assert (read(path).voxels, read(path).labels) == (DISC.sum(), [1, 2, 4]), path.name
        assert read(path, labels=[1, 4]).voxels == (R < 16).sum(), path.name
    assert "it has no 3" in read(path, labels=[1, 3]).warnings[0]


def test_a_colour_is_chosen_by_its_channel(tmp_path):
    array = np.stack([WHITE, (R < 9) * np.uint8(255), 0 * WHITE], axis=-1)
    assert np.array_equal(read(save(tmp_path / "mask.png", array), channel=1).inside, R < 9)
    with pytest.raises(InputError, match="from 0 to 2"):
        read(tmp_path / "mask.png", channel=3)

"""Masks and fields, in and out, through case files."""

import itertools
import shutil

import nibabel
import numpy as np
import pytest
from PIL import Image
from scipy.spatial import Delaunay

from tumor_firedrake.case import dice, load_case
from tumor_firedrake.imaging import sample
from tumor_firedrake.shapes import Field
from tumor_firedrake.support.data import Snapshot
from tumor_firedrake.support.errors import InputError

# A lopsided tumor at the top left of a picture with 20 rows and 40 columns.
SEEN = np.zeros((20, 40), bool)
SEEN[2:8, 4:20] = True
PLANE = ["domain.lower=[-2, -1]", "domain.upper=[2, 1]"]
PLANE_EXTENT = np.array([[-1.6, 0.2], [0.0, 0.8]])

# The same in a volume of 1 × 2 × 4 mm voxels, 40 mm along each axis.
VOLUME = np.zeros((40, 20, 10), np.int16)
VOLUME[4:20, 12:18, 1:5] = 2
AFFINE = np.array([[1, 0, 0, 100.5], [0, 2, 0, 1], [0, 0, 4, -18], [0, 0, 0, 1]])
VOLUME_EXTENT = np.array([[-0.8, 0.2, -0.8], [0.0, 0.8, 0.0]])


def load(path, *overrides, name="hknz_single", shape="mask"):
    options = [item if "." in item.split("=")[0] else f"initial.{item}" for item in overrides]
    return load_case(name, [f"initial.shape={shape}", f"initial.file={path}", *options])


def extent(mask):
    """The lower and upper corners of the tumor's pixels, in the domain."""
    centres = mask.points()[mask.values.ravel()]
    half = np.abs(mask.affine[:-1, :-1]).sum(axis=1) / 2
    return np.array([centres.min(axis=0) - half, centres.max(axis=0) + half])


def snapshot(bounds, function):
    """A function on an irregular mesh of the box."""
    corners = np.array(list(itertools.product(*np.transpose(bounds))))
    points = np.vstack([corners, np.random.default_rng(0).uniform(*bounds, (60, len(bounds[0])))])
    u = function(points)
    return Snapshot(0, 0.0, points, Delaunay(points).simplices, u, u, u)


def painted(tumor, ground, dtype=np.uint8):
    return Image.fromarray(np.array([ground, tumor], dtype)[SEEN.astype(int)])


def palette(tumor, ground, colours):
    picture = painted(tumor, ground)
    picture.putpalette(colours)
    return picture


PICTURES = {
    "one bit": Image.fromarray(SEEN),
    "0 and 1": painted(1, 0),
    "0 and 255": painted(255, 0),
    "16 bits, 0 and 1": painted(1, 0, np.uint16),
    "16 bits": painted(65535, 0, np.uint16),
    "black on white": painted(0, 255),
    "red on black": painted([200, 0, 0], [0, 0, 0]),
    "red on white": painted([255, 0, 0], [255, 255, 255]),
    "opaque": painted([255, 255, 255, 255], [0, 0, 0, 255]),
    "black on clear": painted([0, 0, 0, 255], [255, 255, 255, 0]),
    "grey and alpha": painted([255, 128], [255, 0]),
    "palette": palette(1, 0, [0, 0, 0, 128, 0, 0]),
    "palette, white first": palette(0, 1, [255, 255, 255, 0, 0, 0]),
    "soft": Image.fromarray((SEEN * 200 + np.arange(40)).astype(np.uint8)),
}


@pytest.mark.parametrize("suffix", [".png", ".TIF"])
@pytest.mark.parametrize("kind", PICTURES)
def test_pictures_are_read_the_right_way_up(tmp_path, kind, suffix):
    PICTURES[kind].save(tmp_path / f"mask{suffix}")
    assert extent(load(tmp_path / f"mask{suffix}", *PLANE).initial) == pytest.approx(PLANE_EXTENT)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_the_orientation_tag_is_followed(tmp_path, suffix):
    exif = Image.Exif()
    exif[274] = 6  # to be shown turned clockwise
    Image.fromarray(np.rot90(SEEN)).save(tmp_path / f"mask{suffix}", exif=exif)
    assert extent(load(tmp_path / f"mask{suffix}", *PLANE).initial) == pytest.approx(PLANE_EXTENT)


@pytest.mark.parametrize(
    "options, expected",
    [
        ([], PLANE_EXTENT / 2),
        (["placement=stretch"], PLANE_EXTENT / [2, 1]),
        (["spacing=[1, 2]"], PLANE_EXTENT / [2, 1]),
        (["scale=0.01", "offset=[0.5, 0]"], PLANE_EXTENT / 10 + [0.5, 0]),
        (["placement=world", "scale=0.01"], [[0.04, 0.12], [0.2, 0.18]]),
    ],
)
def test_placement(tmp_path, options, expected):
    np.save(tmp_path / "mask.npy", SEEN[::-1].T)
    case = load(tmp_path / "mask.npy", *options)
    assert extent(case.initial) == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    "orientation", [[[0, 1], [1, 1], [2, 1]], [[0, -1], [1, -1], [2, 1]], [[2, 1], [0, -1], [1, 1]]]
)
def test_nifti_in_any_orientation(tmp_path, orientation):
    path = tmp_path / "scan.nii.gz"
    image = nibabel.Nifti1Image(VOLUME, AFFINE).as_reoriented(np.array(orientation))
    image.set_qform(np.diag([-1, 1, 1, 1]), code=1)  # It disagrees, and the sform wins.
    image.to_filename(path)
    case = load(path, name="hknz_two_3d")
    assert extent(case.initial) == pytest.approx(VOLUME_EXTENT)
    assert extent(load(path, "slice=2").initial) == pytest.approx(VOLUME_EXTENT[:, :2])
    sagittal = load(path, f"slice={9 if orientation[0][1] == 1 else 30}", "slice_axis=x")
    assert extent(sagittal.initial) == pytest.approx(VOLUME_EXTENT[:, 1:])

    result = nibabel.load(
        case.export_mask(snapshot(case.bounds, lambda x: x[:, 1] - 0.4), tmp_path)
    )
    assert result.get_filename().endswith("final_mask.nii.gz")
    assert np.array_equal(result.get_sform(), image.get_sform())
    assert np.array_equal(result.get_qform(), image.get_qform())
    expected = np.zeros(VOLUME.shape)
    expected[:, 14:] = 1
    assert np.array_equal(nibabel.as_closest_canonical(result).get_fdata(), expected)


def test_an_oblique_slice_keeps_its_lengths(tmp_path):
    tilt = np.eye(4)
    tilt[1:3, 1:3] = [[0.8, -0.6], [0.6, 0.8]]
    nibabel.Nifti1Image(VOLUME, tilt @ AFFINE).to_filename(tmp_path / "scan.nii")
    mask = load(tmp_path / "scan.nii", "slice=2", "scale=0.05").initial
    assert extent(mask) == pytest.approx(VOLUME_EXTENT[:, :2], abs=1e-6)


def test_labels_and_the_export_of_a_slice(tmp_path):
    data = VOLUME.copy()
    data[30:35, 2:5] = 4
    nibabel.Nifti1Image(data[..., None], AFFINE).to_filename(tmp_path / "scan.nii")
    assert load(tmp_path / "scan.nii", "slice=2").initial.values.sum() == 96 + 15
    case = load(tmp_path / "scan.nii", "slice=2", "labels=2")
    assert extent(case.initial) == pytest.approx(VOLUME_EXTENT[:, :2])
    result = nibabel.load(case.export_mask(snapshot(case.bounds, lambda x: x[:, 0]), tmp_path))
    expected = np.zeros((40, 20, 10, 1))
    expected[20:, :, 2] = 1
    assert np.array_equal(result.get_fdata(), expected)


@pytest.mark.parametrize("options, name", [([], "hknz_two_3d"), (["slice=1"], "hknz_single")])
def test_a_scan_on_another_grid_lands_in_the_same_place(tmp_path, options, name):
    first = nibabel.Nifti1Image(VOLUME, AFFINE)
    first.to_filename(tmp_path / "first.nii")
    first.slicer[2:30, 5:, 1:3].to_filename(tmp_path / "later.nii")
    case = load(tmp_path / "first.nii", *options, name=name)
    expected = np.array([[-0.8, 0.2, -0.8], [0.0, 0.8, -0.4]])[:, : len(case.bounds[0])]
    assert extent(case.read_observation(tmp_path / "later.nii")) == pytest.approx(expected)


def test_a_tiff_stack_goes_in_and_out(tmp_path):
    first, *rest = (Image.fromarray(VOLUME[:, ::-1, k].T > 0) for k in range(10))
    first.save(tmp_path / "stack.tiff", save_all=True, append_images=rest)
    case = load(tmp_path / "stack.tiff", "spacing=[1, 2, 4]", name="hknz_two_3d")
    assert extent(case.initial) == pytest.approx(VOLUME_EXTENT)
    path = case.export_mask(snapshot(case.bounds, lambda x: x[:, 2] - 0.6), tmp_path)
    assert extent(case.read_observation(path)) == pytest.approx(np.array([[-1, -1, 0.6], [1] * 3]))


def test_export_and_dice_of_a_picture(tmp_path):
    PICTURES["0 and 1"].save(tmp_path / "mask.png")
    case = load(tmp_path / "mask.png", *PLANE)
    top = snapshot(case.bounds, lambda x: x[:, 1] - 0.5)
    expected = np.zeros(SEEN.shape)
    expected[:5] = 255
    assert np.array_equal(Image.open(case.export_mask(top, tmp_path)), expected)
    observation = case.read_observation(tmp_path / "mask.png")
    assert dice(top, observation) == 2 * 48 / (200 + 96)
    # Only the pixels in the mesh count.
    assert dice(snapshot(([-2, -1], [-1, 1]), lambda x: x[:, 1] - 0.5), observation) == 36 / 86
    assert load_case("hknz_single").export_mask(top, tmp_path) is None


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("simplices", [True, False])
def test_sampling_is_exact_for_a_linear_function(dimension, simplices):
    slope = np.array([1.0, -2.0, 0.5])[:dimension]
    mesh = snapshot(([0] * dimension, [1] * dimension), lambda x: x @ slope)
    points, cells = mesh.points, mesh.cells
    if not simplices:
        square = [[0, 0], [1, 0], [1, 1], [0, 1]]
        points = np.array(square if dimension == 2 else [[*p, z] for z in (0, 1) for p in square])
        cells = np.arange(len(points))[None]
    image = Field(np.zeros((13,) * dimension), [-0.25] * dimension, [1.25] * dimension)
    x = image.points()
    expected = np.where(((x >= 0) & (x <= 1)).all(axis=1), x @ slope, np.nan)
    found = sample(points, cells, points @ slope, image).ravel()
    assert found == pytest.approx(expected, abs=1e-6, nan_ok=True)


def test_a_field_is_indexed_by_x_first(tmp_path):
    np.save(tmp_path / "u.npy", np.array([[-1, -0.5, 0], [0, 0.5, 1]]))
    case = load(tmp_path / "u.npy", shape="field")
    points = np.array([[-1, 1], [1, 0], [0, -0.5]])
    assert case.initial.profile(points, 0.1) == pytest.approx([0, 0.5, -0.25])
    assert case.read_observation(tmp_path / "u.npy").profile(points, 9) == pytest.approx(
        [0, 0.5, -0.25]
    )


def test_a_saved_case_carries_its_files(tmp_path):
    source = tmp_path / "mes données"
    source.mkdir()
    PICTURES["0 and 1"].save(source / "Tumeur é.png")
    text = (
        load(source / "Tumeur é.png", *PLANE, "labels=[1]").save(tmp_path / "a").read_text("utf-8")
    )
    windows = text.replace('"inputs/Tumeur é.png"', r"'MES DONNÉES\tumeur é.PNG'")
    (tmp_path / "case.toml").write_text(windows, "cp1252")
    load_case(tmp_path / "case.toml").save(tmp_path / "run")
    shutil.rmtree(source)
    moved = (tmp_path / "run").rename(tmp_path / "moved")
    case = load_case(moved / "case.toml").with_overrides(["time.end=1"])
    assert extent(load_case(case.save(moved)).initial) == pytest.approx(PLANE_EXTENT)
    assert [file.name for file in (moved / "inputs").iterdir()] == ["Tumeur é.png"]


@pytest.mark.parametrize(
    "array, shape, options, message",
    [
        (np.zeros((4, 4), int), "mask", [], "the mask is empty"),
        (np.ones((4, 4), bool), "mask", [], "the mask is all tumor"),
        (np.eye(4, dtype=int), "mask", ["labels=[3]"], "its values are 0, 1"),
        (np.eye(4) / 2, "mask", [], 'use shape = "field"'),
        (np.eye(4, dtype=int), "mask", ["offset=[9, 0]"], "lies outside the domain"),
        (np.eye(4, dtype=int), "mask", ["slice=0"], "slice is for a volume"),
        (np.eye(4, dtype=int), "mask", ["limits.voxels=15"], "16 voxels .* limits.voxels"),
        (VOLUME, "mask", [], "slice is not given; of the slices 0 to 9 across z, 1 has"),
        (VOLUME, "mask", ["slice=10"], "picks slice 10"),
        (np.arange(4), "mask", [], "2 or 3 axes"),
        (np.array([[{}, {}]] * 2), "mask", [], "not a .npy array of numbers"),
        (np.full((4, 4), np.nan), "field", [], "NaN"),
        (np.eye(4) * 255, "field", [], "from 0 to 255"),
        (np.zeros((4, 4, 4)), "field", [], "must have 2 axes"),
    ],
)
def test_bad_arrays_are_refused(tmp_path, array, shape, options, message):
    np.save(tmp_path / "bad.npy", array)
    with pytest.raises(InputError, match=f"initial.file: .*{message}"):
        load(tmp_path / "bad.npy", *options, shape=shape)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".nii", ".nii.gz", ".npy"])
def test_truncated_and_oversized_files_are_refused(tmp_path, suffix):
    path = tmp_path / f"mask{suffix}"
    if suffix == ".npy":
        np.save(path, SEEN)
    elif "nii" in suffix:
        nibabel.Nifti1Image(SEEN.astype(np.uint8), np.eye(4)).to_filename(path)
    else:
        PICTURES["0 and 1"].save(path)
    assert load(path).initial.values.sum() == 96
    with pytest.raises(InputError, match="800 voxels"):
        load(path, "limits.voxels=799")
    data = path.read_bytes()
    for size in (0, 10, len(data) * 2 // 3):
        path.write_bytes(data[:size])
        with pytest.raises(InputError, match=f"mask{suffix} is truncated"):
            load(path)

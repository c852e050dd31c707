"""Each image has its own grid, spacing and frame, by the rules of its format."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from masks import radius, read, save
from PIL import Image
from scipy.spatial.transform import Rotation

from tumor_firedrake import InputError, Organ, load_case
from tumor_firedrake.imaging import read_image

FSL = ([0, 0, 0, 1, 1, 2], [0, 1, 2, 1, 2, 2])
MRTRIX = ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])
LOWER = ([0, 1, 1, 2, 2, 2], [0, 0, 1, 0, 1, 2])
FIBRE = np.array([2.0, 3.0, 6.0]) / 7  # to the right, anterior and superior
TILT = Rotation.from_euler("xyz", [20, -35, 50], degrees=True).as_matrix()
GRIDS = {
    "RAS": np.eye(3),
    "LAS": np.diag([-1.0, 1, 1]),
    "permuted": np.eye(3)[:, [2, 0, 1]],
    "swapped": np.eye(3)[:, [0, 2, 1]],
    "oblique": TILT,
    "oblique and flipped": TILT * [1, -1, 1],
}
SPACES = {"RAS": [1, 1, 1], "left-anterior-superior": [-1, 1, 1], "LPS": [-1, -1, 1]}
SIZES = np.array([1.0, 2.0, 3.0])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def organ():
    return Organ(save(Path("organ.nii"), np.ones((2, 2, 2), np.uint8)))


def kinds(source):
    return [warning.kind for warning in source.warnings]


def tensors(fibre, order):
    """An image of one cigar-shaped tensor, whose fibre has these components.

    Its first slice is isotropic, which leaves only one order in which all are positive definite.
    """
    image = np.tile(3e-4 * np.eye(3) + 1.4e-3 * np.outer(fibre, fibre), (5, 5, 5, 1, 1))
    image[0] = 2.3e-3 / 3 * np.eye(3)
    return np.ascontiguousarray(image[..., order[0], order[1]], dtype="<f4")


def about_origin(axes):
    return nibabel.affines.from_matvec(axes * SIZES, -2 * axes @ SIZES)


def vectors(matrix):
    return " ".join(f"({','.join(map(str, column))})" for column in matrix.T)


def nrrd(values, *fields, name="a.nrrd"):
    """A file whose first axis is the array's last."""
    kind = {"f": "float", "u": "uchar"}[values.dtype.kind]
    lines = ["NRRD0005", f"type: {kind}", f"dimension: {values.ndim}", "endian: little"]
    lines += [f"sizes: {' '.join(map(str, values.shape[::-1]))}", "encoding: raw", *fields]
    if name.endswith(".nhdr"):
        Path("a.raw").write_bytes(values.tobytes())
        Path(name).write_text("\n".join([*lines, "data file: a.raw\n"]))
    else:
        Path(name).write_bytes("\n".join([*lines, "\n"]).encode() + values.tobytes())
    return Path(name)


def assert_fibre(tensor):
    expected = (3 * np.eye(3) + 14 * np.outer(FIBRE, FIBRE)) / (23 / 3)
    assert tensor.at(np.zeros((1, 3)))[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("grid", GRIDS)
def test_tensors_of_fsl_and_mrtrix(organ, grid):
    """FSL counts its first axis from the far end in a right-handed image, so two points do too."""
    affine = about_origin(GRIDS[grid])
    ends = nibabel.affines.apply_affine(np.linalg.inv(affine), [np.zeros(3), FIBRE])
    if np.linalg.det(affine) > 0:
        ends[:, 0] = 4 - ends[:, 0]
    for values in (tensors((ends[1] - ends[0]) * SIZES, FSL), tensors(FIBRE, MRTRIX)):
        found = organ.tensor(save(Path("a.nii"), values, affine))
        assert_fibre(found)
        assert found.warnings == []
        assert_fibre(organ.tensor("a.nii", found.keys["order"], found.keys["axes"]))
        for axes in ("image", "scanner"):
            assert_fibre(organ.tensor("a.nii", axes=axes))


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("kind", ["list", "3D-symmetric-matrix", "3D-masked-symmetric-matrix", ""])
def test_tensors_of_nrrd(organ, space, kind):
    signs = np.array(SPACES[space])
    affine = about_origin(GRIDS["oblique and flipped"])[:3] * signs[:, None]
    fields = [f"space: {space}", f"space directions: none {vectors(affine[:, :3])}"]
    fields += [f"space origin: {vectors(affine[:, 3:])}"]
    fields += [f"kinds: {kind} domain domain domain"] if kind else []
    for frame, name in ((None, "a.nrrd"), (TILT.T * [1, 1, -1], "a.nhdr")):
        fibre = FIBRE * signs if frame is None else np.linalg.solve(frame, FIBRE * signs)
        values = tensors(fibre, FSL)
        if "masked" in kind:
            values = np.insert(values, 0, 1, axis=-1)
        stated = [] if frame is None else [f"measurement frame: {vectors(frame)}"]
        assert_fibre(organ.tensor(nrrd(values, *fields, *stated, name=name)))


def test_tensors_that_follow_no_convention(organ):
    affine = about_origin(TILT)
    save(Path("a.nii"), tensors(TILT.T @ FIBRE, LOWER), affine)
    assert_fibre(organ.tensor("a.nii"))
    assert kinds(organ.tensor("a.nii")) == ["tensor-axes"]
    assert kinds(organ.tensor("a.nii", axes="image")) == []
    save(Path("a.nii"), tensors(FIBRE, FSL), affine)
    assert "give order" in organ.tensor("a.nii", axes="scanner").warnings[0]
    assert_fibre(organ.tensor("a.nii", "xx xy xz yy yz zz", "scanner"))


def written_again(image, name):
    image.write(np.ones(image.shape, dtype=bool), Path(name))
    return read_image(Path(name), 10**6)


@pytest.mark.parametrize(
    "fields, expected",
    [
        (["space: RAS", "Space Directions: (0,2,0) (3,0,0) (0,0,4)"], [[0, 3, 0], [2, 0, 0]]),
        (["space: LAS", "spacedirections: (2,0,0) (0,3,0) (0,0,4)"], [[-2, 0, 0], [0, 3, 0]]),
        (
            ["axis mins: 0 0 0", "axis maxs: 4 6 12", "centers: cell node node"],
            [[2, 0, 0], [0, 3, 0]],
        ),
        (["spacings: -0.2 0.3 0.4", 'units: "cm" "cm" "cm"'], [[-2, 0, 0], [0, 3, 0]]),
    ],
)
def test_geometry_of_nrrd(fields, expected):
    image = read_image(nrrd(np.ones((4, 3, 2), np.uint8), *fields), 10**6)
    assert image.affine[:3, :3] == pytest.approx(np.array([*expected, [0, 0, 4]]))
    assert written_again(image, "b.nrrd").affine == pytest.approx(image.affine)


def test_a_nrrd_space_with_time_keeps_its_sides():
    directions = f"space directions: {vectors(np.diag([2, 3, 4, 1]))}"
    image = read_image(nrrd(np.ones((1, 4, 3, 2), np.uint8), "space: RAST", directions), 10**6)
    for one in (image, written_again(image, "b.nrrd")):
        assert one.affine == pytest.approx(np.diag([2, 3, 4, 1]))


def test_what_itk_and_nibabel_pass_over():
    header = "NDims = 3\nDimSize = 2 2 2\nElementType = MET_UCHAR\n{}\nElementDataFile = LOCAL\n"
    Path("a.mha").write_text(header.format("ElementSpacing = 1 2 3\nDistanceUnits = cm") + "x" * 8)
    image = read_image(Path("a.mha"), 10**6)
    assert image.spacing == written_again(image, "b.mha").spacing == [10, 20, 30]
    Path("a.mha").write_text(header.format("AnatomicalOrientation = LPI") + "x" * 8)
    assert kinds(read_image(Path("a.mha"), 10**6)) == ["left-right"]
    data = save(Path("a.mgh"), np.ones((2, 2, 2), np.uint8)).read_bytes()
    Path("a.mgh").write_bytes(data[:28] + bytes(2) + data[30:])
    assert kinds(read_image(Path("a.mgh"), 10**6)) == ["left-right"]


@pytest.mark.parametrize(
    "dots, unit, options, expected",
    [
        ((1000, 500), "CENTIMETER", {}, [0.01, 0.02]),
        ((2540, 2540), "INCH", {}, [0.01, 0.01]),
        ((2540, 2540), "INCH", {"imagej": True}, [0.01, 0.01]),
        ((1000, 1000), "CENTIMETER", {"ome": True}, [0.01, 0.01]),
        ((72, 72), "INCH", {}, None),
        ((300, 300), "INCH", {"imagej": True, "metadata": {"unit": "inch"}}, None),
        ((118.11, 118.11), "CENTIMETER", {}, None),
        ((1, 1), "INCH", {}, None),
        ((1000, 1000), "NONE", {}, None),
    ],
)
def test_resolution_tags_of_a_tiff(dots, unit, options, expected):
    square = np.pad(np.full((10, 10), 255, np.uint8), 2)
    tifffile.imwrite("a.tif", square, resolution=dots, resolutionunit=unit, **options)
    image = read_image(Path("a.tif"), 10**6)
    for one in (image, written_again(image, "b.tif")):
        assert one.true_spacing == pytest.approx(expected)
    if expected:
        assert np.ptp(Organ("a.tif").frame.bounds, axis=0) == pytest.approx(
            np.multiply(10, expected)
        )


def test_a_stack_without_a_distance_of_slices_says_so():
    tags = {"resolution": (2000, 2000), "resolutionunit": "CENTIMETER"}
    tifffile.imwrite("a.tif", np.ones((5, 6, 6), np.uint8), photometric="minisblack", **tags)
    assert kinds(Organ("a.tif")) == ["pixel-size"]


def test_a_case_in_pixels_counts_those_of_a_calibrated_picture():
    micrograph("well.tif", 400, 10, 96)
    micrograph("first.tif", 160, 10, 96)
    Path("case.toml").write_text(
        'model = "glss"\nunits.length = "pixel"\ntime = {step = 0.01, end = 1}\n'
        'initial = {shape = "mask", file = "first.tif"}\ndomain.mask = "well.tif"\n'
    )
    assert load_case("case.toml").mask.pixel_sizes == pytest.approx([1, 1])


def micrograph(name, microns, pixel, count):
    """A disc of a radius in µm, at the centre of the picture."""
    disc = radius((count, count), [(count - 1) / 2] * 2) * pixel < microns
    notes = {"resolution": (1 / pixel, 1 / pixel), "metadata": {"unit": "um"}}
    tifffile.imwrite(name, disc.astype(np.uint8) * 255, imagej=True, **notes)


@pytest.mark.parametrize("domain", ['mask = "well.tif"', "lower=[0,0]\nupper=[1,1]\ncells=[8,8]"])
@pytest.mark.parametrize("count", [96, 70, 192])
def test_pictures_keep_their_own_size_of_pixel(domain, count):
    micrograph("well.tif", 400, 10, 96)
    micrograph("first.tif", 160, 10, 96)
    micrograph("later.tif", 100, 5, count)
    Path("case.toml").write_text(
        'model = "glss"\nunits.length = "mm"\ntime = {step = 0.01, end = 1}\n'
        f'initial = {{shape = "mask", file = "first.tif"}}\n[domain]\n{domain}\n'
    )
    case = load_case("case.toml")
    for one in (case, load_case(case.save(Path("saved")))):
        later = one.read_observation("later.tif")
        assert later.values.sum() * later.pixel_sizes.prod() == pytest.approx(np.pi / 100, rel=0.01)
        assert later.centroid == pytest.approx(one.mask.centroid)
        assert later.spacing == pytest.approx([0.005, 0.005])
        assert kinds(later) == ([] if count == 192 else ["unregistered"])
    if case.organ:
        tissue = case.organ.tissue("later.tif")
        assert tissue.at(later.centroid + [[0.09, 0], [0.11, 0]]) == pytest.approx([1, 0])


LABELS = np.zeros((9, 9, 9), np.uint8)
LABELS[2:4, 2:7, 2:7] = 3
LABELS[4:7, 2:7, 2:7] = 4


def test_several_labels_in_one_tumor():
    path = save(Path("a.nii"), LABELS)
    assert kinds(read(path)) == ["several-labels"]
    assert read(path, labels=[3, 4]).warnings == Organ(path).warnings == []
    colours = np.array([[0, 0, 0]] * 3 + [[255, 0, 0], [0, 255, 0]], np.uint8)
    Image.fromarray(colours[LABELS[:, :, 4]]).save("a.png")
    assert kinds(read(Path("a.png"))) == ["several-labels"]


def test_a_mask_tells_its_segments_centroid_and_spacing():
    fields = ["space: RAS", f"space directions: {vectors(np.diag(SIZES))}"]
    for n, (label, name) in enumerate({3: "enhancing", 4: "cavity", 5: "unused"}.items()):
        keys = {"ID": n, "Name": name, "LabelValue": label, "Layer": 0}
        fields += [f"Segment{n}_{key}:={entry}" for key, entry in keys.items()]
    organ = Organ(save(Path("organ.nii"), np.ones((30, 30, 30), np.uint8)))
    both = organ.tumor(nrrd(LABELS.T, *fields, name="a.seg.nrrd"))
    assert both.segment_names == ("enhancing", "cavity")
    assert "segments enhancing, cavity are all read as tumor" in both.warnings[0]
    one = organ.tumor("a.seg.nrrd", labels=[3])
    assert (one.segment_names, one.labels, one.spacing) == (("enhancing",), [3], [1, 2, 3])
    assert one.centroid == pytest.approx([2.5, 8, 12])


@pytest.mark.parametrize(
    "values, keys, plane",
    [(0 * LABELS, {}, {}), (LABELS, {"labels": [1]}, {}), (LABELS, {"labels": [3]}, {"slice": 0})],
)
def test_an_empty_mask_is_data_for_a_caller_that_asks(values, keys, plane):
    organ = Organ(save(Path("organ.nii"), np.ones_like(LABELS)), **plane)
    save(Path("a.nii"), values)
    with pytest.raises(InputError, match="empty|no tumor"):
        organ.tumor("a.nii", **keys)
    mask = organ.tumor("a.nii", may_be_empty=True, **keys)
    assert mask.is_empty and mask.centroid is None and len(mask.pieces.pixels) == 0
    assert (mask.profile(mask.points(), 1.0) == -1).all()
    assert not read(mask.write(mask.values, Path("out"))).inside.any()

"""Scans and stacks: where their voxels lie, their channels, and the way back out."""

import shutil

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from masks import read, save
from PIL import Image, ImageOps
from scipy.spatial.transform import Rotation
from test_inputs import AFFINE, PLANE, SEEN, VOLUME, VOLUME_EXTENT, extent, load, snapshot

from tumor_firedrake.case import load_case
from tumor_firedrake.imaging import WRITTEN_ENDINGS, read_image
from tumor_firedrake.support.errors import InputError

SCANS = [".nii.gz", ".nrrd", ".seg.nrrd", ".nhdr", ".mha", ".mhd", ".hdr", ".img", ".mgz", ".mgh"]
OBLIQUE = np.eye(4)
OBLIQUE[:3, :3] = Rotation.from_euler("zx", [100, 20], degrees=True).as_matrix()
OBLIQUE = OBLIQUE @ AFFINE * [1, 1, -1, 1]


def load3(path, *overrides):
    return load(path, *overrides, name="hknz_two_3d")


def nrrd(path, array, *lines):
    sizes = " ".join(map(str, array.shape))
    header = ["NRRD0004", "type: uchar", f"dimension: {array.ndim}", f"sizes: {sizes}", *lines]
    path.write_bytes(
        "\n".join([*header, "encoding: raw\n\n"]).encode() + np.uint8(array).T.tobytes()
    )
    return path


@pytest.mark.parametrize("ending", SCANS)
def test_a_scan_lands_in_one_place_and_returns_in_its_format(tmp_path, ending):
    (source := tmp_path / "données").mkdir()
    path = save(source / f"day 0{ending}", VOLUME, OBLIQUE)
    found = read(path)
    assert (found.voxels, found.labels, found.warnings) == (384, [2], [])
    assert found.spacing == pytest.approx([2, 1, 4]) and found.volume == pytest.approx(3072)
    assert found.affine == pytest.approx(OBLIQUE, abs=1e-4)

    saved = load3(path).save(tmp_path / "run")
    shutil.rmtree(source)
    case = load_case(saved)
    later = case.read_observation(save(tmp_path / "later.nii", VOLUME[2:], OBLIQUE @ shifted(2)))
    assert extent(later) == pytest.approx(extent(case.initial), abs=1e-5) and not later.warnings

    result = case.export_mask(snapshot(case.bounds, lambda x: x[:, 0] - 0.1), tmp_path / "run")
    assert result.name == f"final_mask{ending}"
    assert read(result).affine == pytest.approx(OBLIQUE, abs=1e-4)
    assert np.array_equal(read(result).inside.ravel(), case.initial.points()[:, 0] > 0.1)
    for file in (tmp_path / "run").glob("final_mask*"):
        assert file.name.removeprefix("final_mask") in WRITTEN_ENDINGS


def shifted(voxels):
    return np.eye(4) + voxels * np.eye(4, k=3)


@pytest.mark.parametrize("ending", [*SCANS, ".tif", ".npy"])
def test_any_array_is_written_like_an_image(tmp_path, ending):
    image = read_image(save(tmp_path / f"scan{ending}", VOLUME, AFFINE), 10**6)
    values = np.random.default_rng(0).random(image.shape)
    image.write(values, tmp_path / f"out{ending}")
    assert read_image(tmp_path / f"out{ending}", 10**6).values == pytest.approx(values, abs=1e-6)


@pytest.mark.parametrize(
    "lines",
    [
        ["space: RAS", "space directions: (1,0,0) (0,2,0) (0,0,4)", "space origin: (100.5,1,-18)"],
        [
            "space: LPS",
            "space directions: (-1,0,0) (0,-2,0) (0,0,4)",
            "space origin: (-100.5,-1,-18)",
        ],
        [
            "space: LAS",
            "space directions: (-.1,0,0) (0,.2,0) (0,0,.4)",
            'space units: "cm" "cm" "cm"',
            "space origin: (-10.05,.1,-1.8)",
        ],
        ["spacings: 1 2 4"],
        ["spacings: 1000 2000 4000", 'units: "microns" "microns" "microns"'],
    ],
)
def test_nrrd_frames_and_units(tmp_path, lines):
    case = load3(nrrd(tmp_path / "SCAN.NRRD", VOLUME, *lines))
    assert extent(case.initial) == pytest.approx(VOLUME_EXTENT)
    result = case.export_mask(snapshot(case.bounds, lambda x: x[:, 0]), tmp_path)
    for found in (read(tmp_path / "SCAN.NRRD"), read(result)):
        assert found.spacing == pytest.approx([1, 2, 4])
        assert found.affine[:3, 3] == pytest.approx(AFFINE[:3, 3] if lines[2:] else [0.5, 1, 2])


def test_layers_of_a_slicer_segmentation(tmp_path):
    layers = np.zeros((2, 20, 20, 20))
    layers[0, 5:15, 5:15, 5:15], layers[0, :2, :2, :2], layers[1, 10:17, 5:15, 5:15] = 1, 2, 1
    segments = [
        f"Segment{n}_{key}:={value}"
        for n, row in enumerate([("a", "core", 1, 0), ("b", "œdème", 2, 0), ("c", "rim", 1, 1)])
        for key, value in zip(["ID", "Name", "LabelValue", "Layer"], row, strict=True)
    ]
    frame = ["space: left-posterior-superior", "space directions: none (1,0,0) (0,1,0) (0,0,3)"]
    path = nrrd(
        tmp_path / "a.seg.nrrd", layers, *frame, "kinds: list domain domain domain", *segments
    )
    found = read(path)
    assert (found.voxels, found.spacing, found.labels) == (1208, [1, 1, 3], [1, 2])
    assert "2 = œdème" in found.description
    assert read(path, labels=[2]).voxels == 8
    assert "initial.channel" in read(path, labels=[1]).warnings[0]
    assert read(path, labels=[1], channel=1).voxels == 700


@pytest.mark.parametrize("entry", ["data/all.raw", "data/s%02d.raw 0 9 1", "LIST"])
def test_detached_data_goes_with_the_case(tmp_path, entry):
    for run, volume in [("first", VOLUME), ("second", VOLUME[::-1])]:
        (data := tmp_path / run / "data").mkdir(parents=True)
        (data / "all.raw").write_bytes(np.uint8(volume).T.tobytes())
        for k in range(10):
            (data / f"s{k:02}.raw").write_bytes(np.uint8(volume).T[k].tobytes())
        names = "".join(f"data/s{k:02}.raw\n" for k in range(10)) * (entry == "LIST")
        head = "NRRD0004\ntype: uchar\ndimension: 3\nsizes: 40 20 10\nencoding: raw\n"
        (data.parent / "a.nhdr").write_text(f"{head}data file: {entry}\n{names}")
        saved = load3(data.parent / "a.nhdr").save(tmp_path / "run")
        shutil.rmtree(data)
        assert np.array_equal(load_case(saved).initial.values, volume > 0)
        assert (
            load_case(saved).save(tmp_path / "run", "again.toml").read_text() == saved.read_text()
        )
        with pytest.raises(InputError, match=r"needs the file .*\.raw"):
            load3(data.parent / "a.nhdr")


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("ending", [".nrrd", ".nhdr", ".mha", ".mhd", ".hdr"])
def test_truncated_scans_are_refused(tmp_path, ending, packed, capfd):
    noise = np.random.default_rng(0).integers(0, 2, (30, 30, 30), np.uint8)
    sitk.WriteImage(sitk.GetImageFromArray(noise), tmp_path / f"scan{ending}", packed)
    with pytest.raises(InputError, match="27,000 voxels"):
        read_image(tmp_path / f"scan{ending}", 1000)
    data = max(tmp_path.iterdir(), key=lambda path: path.stat().st_size)
    data.write_bytes(data.read_bytes()[:-900])
    with pytest.raises(InputError, match="truncated"):
        read(tmp_path / f"scan{ending}")
    assert not capfd.readouterr().err


def test_analyze_keeps_its_spacing_and_admits_its_doubt(tmp_path):
    nibabel.AnalyzeImage(VOLUME, np.diag([1, 2, 4, 1])).to_filename(tmp_path / "old.hdr")
    case = load3(tmp_path / "old.img")
    assert "left from right" in case.warnings()[0]
    result = case.export_mask(snapshot(case.bounds, lambda x: x[:, 0]), tmp_path)
    assert np.array_equal(read(result).affine, read(tmp_path / "old.hdr").affine)
    assert read(result).spacing == [1, 2, 4]


def test_headers_that_disagree(tmp_path):
    image = nibabel.Nifti1Image(np.pad(np.ones((10, 10, 10), np.int16), 5), None)
    image.header.set_sform(np.eye(4), 1)
    image.header.set_zooms((1.5, 1.5, 3))
    image.to_filename(path := tmp_path / "mask.nii.gz")
    assert 'initial.header = "sform" or "pixdim"' in read(path).warnings[0]
    for header, volume in [("sform", 1000), ("pixdim", 6750)]:
        assert (read(path, header=header).volume, read(path, header=header).warnings) == (
            volume,
            [],
        )
    with pytest.raises(InputError, match="sets no qform"):
        read(path, header="qform")
    image.header.set_qform(np.diag([-1, 1, 1, 1]), 1)
    image.to_filename(path)
    assert "38 mm apart" in read(path).warnings[0]
    assert read(path, header="qform").affine[0, 0] == -1


STACK = np.zeros((6, 2, 32, 32), np.uint8)
STACK[1:5, 0, 8:24, 8:24] = 255
SIZES = {
    "PhysicalSizeX": 0.5,
    "PhysicalSizeY": 0.5,
    "PhysicalSizeZ": 2000,
    "PhysicalSizeZUnit": "nm",
}


def imagej(path, stack):
    notes = {"axes": "ZCYX", "unit": "micron", "spacing": 2.0}
    tifffile.imwrite(path, stack, imagej=True, resolution=(2, 2), metadata=notes)


def imagej_by_pillow(path, stack):
    first, *rest = map(Image.fromarray, stack.reshape(12, 32, 32))
    text = (
        "ImageJ=1.54f\nimages=12\nchannels=2\nslices=6\nhyperstack=true\nunit=micron\nspacing=2.0\n"
    )
    first.save(path, save_all=True, append_images=rest, description=text, resolution=2.0)


def ome(path, stack):
    tifffile.imwrite(path, stack.swapaxes(0, 1), ome=True, metadata={"axes": "CZYX"} | SIZES)


@pytest.mark.parametrize("write", [imagej, imagej_by_pillow, ome])
def test_stacks_keep_their_spacing_and_channels(tmp_path, write):
    write(path := tmp_path / "stack.tif", STACK)
    found = read(path)
    assert (found.inside.shape, found.voxels, found.warnings) == ((32, 32, 6), 1024, [])
    assert (found.spacing, found.unit) == ([0.5, 0.5, 2], "µm")
    case = load3(path)
    assert extent(case.initial)[1] == pytest.approx([0.5, 0.5, 0.5])
    result = read(case.export_mask(snapshot(case.bounds, lambda x: x[:, 2]), tmp_path))
    assert (result.spacing, result.unit, result.voxels) == ([0.5, 0.5, 2], "µm", 3072)

    case = load3(path, "scale=0.05")
    assert extent(case.initial)[1] == pytest.approx([0.4] * 3) and "pixels" in case.warnings()[0]
    case = load3(path, "scale=0.05", "spacing=[0.5, 0.5, 2]")
    assert extent(case.initial)[1] == pytest.approx([0.2] * 3) and not case.warnings()

    stack = STACK.copy()
    stack[:, 1] = np.random.default_rng(0).integers(0, 255, stack[:, 1].shape)
    write(path, stack[:, ::-1])
    assert read(path).voxels == 1024 and "initial.channel" in read(path).warnings[0]
    path.write_bytes(path.read_bytes()[:7000])
    with pytest.raises(InputError, match="truncated"):
        read(path)


@pytest.mark.parametrize("ending", [".nii", ".nrrd", ".mha", ".npy"])
def test_several_masks_in_one_file_need_a_choice(tmp_path, ending):
    both, path = np.stack([VOLUME, VOLUME * (np.arange(10) < 3)], axis=-1), tmp_path / f"a{ending}"
    if ending in (".nii", ".npy"):
        save(path, both)
    else:
        sitk.WriteImage(sitk.GetImageFromArray(both.T, isVector=False), path)
    with pytest.raises(InputError, match="initial.channel must choose one, from 0 to 1"):
        read(path)
    case = load3(path, "channel=1")
    assert case.initial.values.sum() == 192
    result = case.export_mask(snapshot(case.bounds, lambda x: x[:, 0]), tmp_path)
    assert case.read_observation(result).values.sum() == 4000


@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_is_shown_as_a_viewer_shows_it(tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    for name in ("a.png", "a.jpg", "a.tif"):
        Image.fromarray(SEEN * np.uint8(255)).save(tmp_path / name, exif=exif)
        seen = np.array(ImageOps.exif_transpose(Image.open(tmp_path / "a.png"))) > 0
        assert np.array_equal(read(tmp_path / name).inside, seen[::-1].T)


def test_a_jpeg_returns_as_png(tmp_path):
    Image.fromarray(SEEN * np.uint8(255)).save(tmp_path / "a.JPG")
    case = load(tmp_path / "a.JPG", *PLANE)
    result = case.export_mask(snapshot(case.bounds, lambda x: x[:, 0]), tmp_path)
    assert (result.name, Image.open(result).format) == ("final_mask.png", "PNG")


@pytest.mark.parametrize("name", ["series", "series/IM0001", "seg.dcm", "misnamed.nii"])
def test_dicom_is_told_how_to_convert(tmp_path, name):
    (tmp_path / "series").mkdir()
    for file in ("series/IM0001", "seg.dcm", "misnamed.nii"):
        (tmp_path / file).write_bytes(bytes(128) + b"DICM" + bytes(400))
    with pytest.raises(InputError, match="is DICOM.*dcm2niix"):
        load(tmp_path / name)

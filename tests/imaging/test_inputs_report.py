"""What a case and `inspect` say of their files, and the cost of stray voxels and many balls."""

import json
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from masks import radius, save
from scipy.ndimage import label
from test_inputs import AFFINE, VOLUME, load, snapshot
from test_inputs_gmsh import VERSION_2

from tumor_firedrake.case import builtin_names, load_case
from tumor_firedrake.cli import main
from tumor_firedrake.shapes import Balls, Mask
from tumor_firedrake.shapes.pixels import Pieces
from tumor_firedrake.support.errors import InputError


def test_a_mask_is_described_in_one_line(tmp_path):
    case = load(save(tmp_path / "a.nii", VOLUME, AFFINE), name="hknz_two_3d")
    assert case.describe() == [
        "mask a.nii: label 2; 384 of 40 × 20 × 10 voxels, spacing 1 × 2 × 4 mm, volume 3072 mm³; "
        'scale 0.05 per mm (placement = "fit"); in the domain it measures 0.384, '
        "from (-0.8, 0.2, -0.8) to (0, 0.8, 0)"
    ]
    assert case.warnings() == []


def test_the_built_in_cases_raise_no_doubt():
    for case in map(load_case, builtin_names()):
        assert case.describe() == case.warnings() == []


def test_a_tumor_cut_by_the_domain(tmp_path):
    cube = np.zeros((100, 100, 100), np.uint8)
    cube[75:85, 75:85, 75:85] = 1
    box = ["domain.lower=[-3, -3, -3]", "domain.upper=[3, 3, 3]", "domain.symmetry=[]"]
    path = save(tmp_path / "a.nii", cube)
    case = load(path, "scale=0.1", *box, name="hknz_two_3d")
    for warnings in (case.warnings(), case.read_observation(path).warnings):
        assert "875 of its 1,000 voxels (87.5%) lie outside" in warnings[0]

    half = [save(tmp_path / "b.png", radius((40, 40), (19.5, 19.5)) < 10), "offset=[-1, 0]"]
    assert "(50%)" in load(*half).warnings()[0]
    assert not load(*half, 'domain.symmetry=["x"]').warnings()
    (tmp_path / "a.msh").write_text(VERSION_2)
    assert "(50%)" in load(*half, f"domain.mesh={tmp_path / 'a.msh'}").warnings()[0]
    assert "cut" in load_case("hknz_single", ["initial.centers=[[0.95, 0]]"]).warnings()[0]


def test_absurdly_many_steps():
    assert "18,000,000 steps" in load_case("hknz_single", ["time.end=180"]).warnings()[0]


def test_specks_are_counted_and_removed(tmp_path):
    r = radius((256, 256))
    path = save(tmp_path / "a.png", (r < 60) ^ (np.random.default_rng(0).random(r.shape) < 0.02))
    (warning,) = load(path).warnings()
    assert "specks and" in warning and "initial.smallest = 10" in warning
    case = load_case(load(path, "smallest=10").save(tmp_path / "run"))
    assert case.initial.values[r < 58].all() and not case.initial.values[r > 63].any()
    assert not case.warnings()


def test_observations_that_cannot_be_aligned_or_are_floats(tmp_path):
    disc = radius((40, 40)) < 10
    case = load(save(tmp_path / "a.png", disc))
    assert "grids differ" in case.read_observation(save(tmp_path / "b.png", disc[:33])).warnings[0]
    floats = save(tmp_path / "c.npy", disc * 1.0)
    assert np.array_equal(case.read_observation(floats).values, disc)
    assert 'shape = "mask"' in load(floats, shape="field").warnings()[0]


@pytest.mark.parametrize("shape, share", [((60, 50), 0.4), ((20, 25, 15), 0.08)])
def test_pieces_are_those_that_scipy_finds(shape, share):
    image = np.asfortranarray(np.random.default_rng(0).random(shape) < share)
    numbers, count = label(image, np.ones([3] * len(shape)))
    pieces = Pieces(image)
    assert len(set(zip(pieces.numbers, numbers[tuple(pieces.pixels.T)], strict=True))) == count
    assert (len(pieces.sizes), len(pieces.pixels)) == (count, image.sum())


def test_stray_voxels_cost_no_memory(tmp_path):
    volume = np.zeros((256, 256, 256), np.uint8)
    volume[100:130, 100:130, 100:130] = 1
    clean = Mask(volume, np.eye(4))
    volume[5, 5, 5] = volume[-5, -5, -5] = volume[3:7, -9:-4, 3:7] = 1
    path = save(tmp_path / "a.nii", volume)
    tracemalloc.start()
    case = load(path, name="hknz_two_3d")
    assert "2 specks" in case.warnings()[0]
    case.export_mask(snapshot(([0] * 3, [0.1] * 3), lambda x: x[:, 0]), tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * volume.size
    at = np.random.default_rng(0).uniform(90, 140, (2000, 3))
    mask = case.initial
    assert mask.distance(mask.points(at)) * 128 == pytest.approx(clean.distance(at), abs=1e-3)
    assert (mask.distance(mask.points(np.array([[5, 5, 5], [5, 6, 5]]))) > 0).tolist() == [1, 0]


def test_many_balls():
    random = np.random.default_rng(0)
    centers, radii = random.uniform(-1, 1, (10_000, 2)), random.uniform(0.002, 0.006, 10_000)
    points = random.uniform(-1, 1, (200, 2))
    gaps = radii - np.linalg.norm(points[:, None] - centers, axis=2)
    exact = np.minimum((1 + np.tanh(gaps / (0.002 * np.sqrt(2)))).sum(axis=1) - 1, 1)
    assert Balls(centers, radii).profile(points, 0.002) == pytest.approx(exact, abs=1e-8)
    with pytest.raises(InputError, match="10,000 balls are too crowded"):
        keys = [f"initial.centers={centers.tolist()}", f"initial.radii={radii.tolist()}"]
        load_case("hknz_single", [*keys, "parameters.epsilon=0.02"])


def test_inspect_needs_no_firedrake(tmp_path):
    volume = VOLUME.copy()
    volume[30:35, 2:5] = 4
    path = save(tmp_path / "a.nrrd", volume, AFFINE)
    code = (
        "import sys; from tumor_firedrake.cli import main; status = main(sys.argv[1:]); "
        "sys.exit(status or 'firedrake' in sys.modules or 'petsc4py' in sys.modules)"
    )
    command = [sys.executable, "-c", code, "inspect", path, "--labels", "4", "--json"]
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert [found[key] for key in ("voxels", "spacing", "volume", "labels", "tumor_labels")] == [
        150,
        [1, 2, 4],
        1200,
        [2, 4],
        [4],
    ]


def test_inspect_takes_meshes_and_refuses_bad_files(tmp_path, capsys):
    (path := tmp_path / "a.msh").write_text(VERSION_2)
    assert main(["inspect", str(path)]) == 0
    (line,) = load_case("hknz_single", [f"domain.mesh={path}"]).describe()
    assert capsys.readouterr().out == f"{line}\n" and "4 nodes, 2 triangles, area 4," in line
    assert main(["inspect", str(path), "--labels", "1"]) == 2
    assert main(["inspect", str(tmp_path / "none.png")]) == 2

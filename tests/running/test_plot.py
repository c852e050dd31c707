"""The pictures and the geometry behind them, on fields that are known in closed form."""

import itertools

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from PIL import Image

from tumor_firedrake.cli import main
from tumor_firedrake.output.folder import RunFolder, read_warnings
from tumor_firedrake.plotting.panels import TUMOR_COLOR
from tumor_firedrake.plotting.pictures import plot_summary
from tumor_firedrake.plotting.scene import Scene, window_around
from tumor_firedrake.support.data import Report, Snapshot


def ball(dimension, radius, *, center=0.0, lower=-1.0, cells=16, simplices=True, step=0):
    """u is the signed distance to a sphere, and sigma is linear."""
    axis = np.linspace(lower, 1, cells + 1)
    points = np.array(list(itertools.product(axis, repeat=dimension)))
    strides = (cells + 1) ** np.arange(dimension)[::-1]
    origins = np.flatnonzero((points < 1).all(axis=1))[:, None]
    if simplices:
        offsets = [np.cumsum([0, *order]) for order in itertools.permutations(strides)]
    else:
        square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) @ strides[:2]
        offsets = [square if dimension == 2 else np.concatenate([square, square + 1])]
    connectivity = np.vstack([origins + offset for offset in offsets])
    u = radius - np.linalg.norm(points - center, axis=1)
    return Snapshot(step, step / 10, points, connectivity, u, u, points @ [1, 2, 3][:dimension])


def length(segments):
    return np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1).sum()


def area(section):
    return abs(np.linalg.det(section.triangles[:, 1:] - section.triangles[:, :1])).sum() / 2


def write_run(path, snapshots, symmetry=()):
    folder = RunFolder(path)
    folder.claim(overwrite=False)
    folder.start(symmetry)
    for snapshot in snapshots:
        step = snapshot.step
        folder.add_row(Report(step, snapshot.time, 0.1, 289, 2, 9, 4, -1, 1, step, 1, 1, 0, 0.1))
        folder.add_snapshot(snapshot)
    folder.close()


def sharp(snapshot):
    snapshot.u[:] = np.tanh(snapshot.u / 0.03)
    return snapshot


@pytest.mark.parametrize("simplices", [True, False])
def test_a_mirrored_quadrant_shows_the_whole_circle(simplices):
    section = Scene(ball(2, 0.6, lower=0, simplices=simplices), [0, 1]).section()
    assert area(section) == pytest.approx(4)
    assert length(section.interface()) == pytest.approx(2 * np.pi * 0.6, rel=5e-3)
    np.testing.assert_allclose(section.sigma, abs(section.triangles) @ [1, 2])


@pytest.mark.parametrize("simplices", [True, False])
@pytest.mark.parametrize("position", [-1.0, 0.0, 0.3, 1.0])
def test_a_slice_covers_its_plane_once(simplices, position):
    section = Scene(ball(3, 0.7, simplices=simplices)).section(1, position)
    assert section.axes == (0, 2)
    assert area(section) == pytest.approx(4)
    np.testing.assert_allclose(section.sigma, section.triangles @ [1, 3] + 2 * position, atol=1e-9)
    radius = np.sqrt(max(0.7**2 - position**2, 0))
    assert length(section.interface()) == pytest.approx(2 * np.pi * radius, rel=0.02)


@pytest.mark.parametrize("simplices", [True, False])
def test_a_mirrored_octant_shows_the_whole_sphere(simplices):
    triangles, normals = Scene(ball(3, 0.7, lower=0, simplices=simplices), [0, 1, 2]).isosurface()
    sides = triangles[:, 1:] - triangles[:, :1]
    surface = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1).sum() / 2
    assert surface == pytest.approx(4 * np.pi * 0.7**2, rel=0.01)
    np.testing.assert_allclose(normals, triangles / 0.7, atol=0.1)


def test_a_slice_does_not_fall_between_two_tumors():
    snapshot = ball(3, 0.3, center=[0, 0, 0.5])
    snapshot.u[:] = np.maximum(snapshot.u, ball(3, 0.3, center=[0, 0, -0.5]).u)
    assert Scene(snapshot).position_through_tumor(2) == 0.5


def test_the_window_follows_the_tumor_and_stays_in_the_domain():
    corner = Scene(ball(2, 0.26, center=[0.75, 0.0]))
    np.testing.assert_allclose(window_around([corner], margin=0.2), [[0.1, -0.45], [1, 0.45]])
    np.testing.assert_array_equal(window_around([Scene(ball(2, -1))]), [[-1, -1], [1, 1]])


def test_the_animation_shows_the_tumor_grow(tmp_path, capsys):
    radii = [0.3, 0.45, 0.6]
    snapshots = [ball(2, r, lower=0, cells=40, step=step) for step, r in enumerate(radii)]
    write_run(tmp_path, map(sharp, snapshots), ["x", "y"])
    assert main(["plot", str(tmp_path)]) == 0
    names = ["summary.png", "animation.gif"]
    assert capsys.readouterr().out.splitlines() == [str(tmp_path / name) for name in names]
    extents = []
    with Image.open(tmp_path / "animation.gif") as animation:
        for frame in range(animation.n_frames):
            animation.seek(frame)
            pixels = np.asarray(animation.convert("RGB"))[:, :360] / 255
            red = np.linalg.norm(pixels - to_rgb(TUMOR_COLOR), axis=-1) < 0.5
            extents.append([red.sum(axis=0).max(), red.sum(axis=1).max()])
    assert np.array(extents) / extents[-1] == pytest.approx(np.outer(radii, [1, 1]) / 0.6, abs=0.03)


def test_a_3d_run_gets_an_isosurface_and_slices(tmp_path):
    write_run(tmp_path, [sharp(ball(3, 0.6, lower=0))], ["x", "y", "z"])
    assert main(["plot", str(tmp_path), "--no-animation"]) == 0
    assert {p.stem for p in tmp_path.glob("*.png")} == {"summary", "isosurface", "slices"}
    with Image.open(tmp_path / "isosurface.png") as picture:
        pixels = np.asarray(picture).astype(int)
    red = pixels[..., 0] > pixels[..., 1] + 25
    disc = np.pi / 4 * red.any(axis=0).sum() * red.any(axis=1).sum()
    assert red.sum() == pytest.approx(disc, rel=0.02)
    assert red.mean() > 0.1


def test_a_damaged_snapshot_is_left_out_and_no_tumor_is_needed(tmp_path, caplog):
    write_run(tmp_path, [ball(3, -1, cells=2, step=step) for step in range(2)])
    path = tmp_path / "fields/step_00000001.vtu"
    path.write_bytes(path.read_bytes()[:500])
    with Image.open(plot_summary(tmp_path)) as picture:
        assert picture.format == "PNG"
    assert "step_00000001.vtu is damaged" in caplog.text


def test_warnings_and_species_show_in_the_summary(tmp_path):
    snapshot = sharp(ball(2, 0.6))
    write_run(tmp_path, [snapshot])
    (tmp_path / "run.json").write_text('{"symmetry": []}')  # as format 1 has it
    plain = np.array(Image.open(plot_summary(tmp_path)).convert("RGB"))
    for messages in (["Use --accuracy on $a_$.png"], ["Use --accuracy on $a_$.png", "ε"]):
        RunFolder(tmp_path).warn(messages)
    assert read_warnings(tmp_path) == messages
    warned = np.array(Image.open(plot_summary(tmp_path)).convert("RGB"))
    assert [(p[:80] == (0x8A, 0x1C, 0)).all(axis=2).any() for p in (plain, warned)] == [False, True]

    snapshot.species["drug"] = 1e-12 * snapshot.sigma
    write_run(tmp_path / "drug", [snapshot])
    assert Image.open(plot_summary(tmp_path / "drug")).height > len(plain) + 300  # 2 in


@pytest.mark.parametrize("dimension", [2, 3])
def test_species_are_cut_and_mirrored_like_the_nutrient(dimension):
    snapshot = ball(dimension, 0.6, lower=0, cells=5)
    snapshot.species["drug"] = 2 * snapshot.sigma
    section = Scene(snapshot, [0]).section(2, 0.3).within(np.array([[-0.5, 0], [0.5, 0.5]]))
    np.testing.assert_allclose(section.field("drug"), 2 * section.sigma)

"""Grids that pass an image's edges: as a domain, and as a file."""

import numpy as np
import pytest
from masks import radius, save

from tumor_firedrake import InputError, Organ
from tumor_firedrake.imaging import read_image

OBLIQUE = np.array([[0, -2, 0, 5], [1.2, 0, -0.6, -7], [0.9, 0, 0.8, 3], [0, 0, 0, 1]])


@pytest.mark.parametrize("ending", [".nii.gz", ".mgz", ".nrrd", ".mha"])
def test_window_of_a_scan_keeps_each_voxel_in_its_place(ending, tmp_path):
    ball = radius((9, 8, 7)) < 3
    file = save(tmp_path / f"scan{ending}", ball.astype("u1"), OBLIQUE)
    mask = Organ(file).file
    wider = np.pad(ball, [(2, 1), (0, 3), (4, 4)])
    written = Organ(mask.write_window(wider, np.array([-2, 0, -4]), tmp_path / "wider")).file
    assert written.values.shape == wider.shape
    expected = mask.points(np.argwhere(ball))
    assert written.points(np.argwhere(written.values)) == pytest.approx(expected, abs=1e-4)
    again = read_image(mask.write(ball, tmp_path / "again"), 10**6)
    assert again.affine == pytest.approx(OBLIQUE, abs=1e-4)


@pytest.mark.parametrize("ending", [".png", ".tif", ".npy"])
def test_window_of_a_picture_is_that_picture_padded(ending, tmp_path):
    disc = radius((9, 8)) < 3
    mask = Organ(save(tmp_path / f"scan{ending}", disc)).file
    wider = np.pad(disc, [(2, 1), (0, 3)])
    file = mask.write_window(wider, np.array([-2, 0]), tmp_path / "wider")
    assert np.array_equal(read_image(file, 10**6).values > 0, wider)


def test_window_is_the_domain_whatever_the_mask_holds(tmp_path):
    file = save(tmp_path / "scan.npy", radius((9, 8)) < 3)
    points = Organ(file, window=[[-4, 2], [11, 9]]).mesh(2).points
    assert points.min(axis=0).tolist() == [-4, 2] and points.max(axis=0).tolist() == [12, 10]


@pytest.mark.parametrize(
    "window",
    [[[0, 0]], [[0, 0], [5]], [[5, 5], [0, 9]], [[0, 0], [5, 5.5]], [[0, 0], [1e9, 1e9]], 3],
)
def test_bad_window_is_refused(window, tmp_path):
    with pytest.raises(InputError, match="window|limits.voxels"):
        Organ(save(tmp_path / "scan.npy", radius((9, 8)) < 3), window=window)


def test_distance_in_an_organ_has_no_jump_far_from_the_outline(tmp_path):
    organ = Organ(save(tmp_path / "organ.npy", np.ones((300, 300), bool)))
    tumor = organ.tumor(save(tmp_path / "tumor.npy", radius((300, 300), (149.5, 149.5)) < 70))
    along = np.linspace(0, 140, 50)
    points = 150 + np.outer(along, [0.6, 0.8])
    assert tumor.distance(points, 400) == pytest.approx(70 - along, abs=1)

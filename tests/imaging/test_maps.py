"""Coefficients from arrays and images."""

import numpy as np
import pytest
from masks import save
from test_inputs import AFFINE, VOLUME, load
from test_inputs_formats import OBLIQUE

from tumor_firedrake import InputError, Map, read_map


@pytest.mark.parametrize("value_shape", [(), (2,), (2, 2)])
def test_a_map_is_exact_for_a_linear_function(value_shape):
    slope = np.random.default_rng(0).random((2, *value_shape))
    grid = np.stack(np.meshgrid(np.linspace(1, 3, 5), [-1, 0], indexing="ij"), axis=-1)
    values = np.tensordot(grid, slope, 1)
    points = np.array([[1, -1], [3 + 1e-14, 0], [1.7, -0.15]])
    found = Map(values, [1, -1], [3, 0])
    assert found.value_shape == value_shape
    assert found.at(points) == pytest.approx(np.tensordot(points, slope, 1))
    assert found.at(np.empty((0, 2))).shape == (0, *value_shape)
    with pytest.raises(InputError, match=r"\(3.01, 0\) lies beyond .* \(1, -1\) to \(3, 0\)"):
        found.at([[3.01, 0]])
    assert (Map(values, [1, -1], [3, 0], outside=7).at([[3.01, 0]]) == 7).all()


def test_nan_is_refused_only_where_it_is_needed():
    values = [[1, np.nan], [3, 4]]
    assert Map(values, [0, 0], [1, 1]).at([[0.5, 0]]) == [2]
    assert Map(values, [0, 0], [1, 1], outside=0).at([[0.5, 0.5]]) == [2]
    with pytest.raises(InputError, match="not finite"):
        Map(values, [0, 0], [1, 1]).at([[0.5, 0.5]])


@pytest.mark.parametrize("ending", [".nii", ".nrrd", ".mha", ".mgz"])
def test_a_scan_lies_where_its_header_says(tmp_path, ending):
    values = np.random.default_rng(0).random((4, 5, 6), np.float32)
    found = read_map(save(tmp_path / f"a{ending}", values, OBLIQUE))
    at = np.array([[1, 2, 3, 1], [-0.5, 0, 0, 1], [-0.6, 0, 0, 1]]) @ OBLIQUE.T[:, :3]
    assert found.at(at[:2]) == pytest.approx([values[1, 2, 3], values[0, 0, 0]], abs=1e-4)
    with pytest.raises(InputError, match="beyond"):
        found.at(at[2:])


@pytest.mark.parametrize("ending", [".png", ".tif", ".npy", ".nii", ".nrrd"])
def test_an_image_fills_a_box_as_a_mask_does(tmp_path, ending):
    path = save(tmp_path / f"a{ending}", np.uint8(VOLUME[..., 2]), AFFINE * [-1, 1, 1, 1])
    mask = load(path, "placement=stretch").initial
    found = read_map(path, [-1, -1], [1, 1])
    assert found.at(mask.points()) == pytest.approx(2 * mask.values.ravel())
    assert found.at([[-1, -1], [1, 1]]).tolist() == [0, 0]


@pytest.mark.parametrize("ending", [".npy", ".nii"])
def test_further_axes_hold_a_tensor(tmp_path, ending):
    tensor = np.array([[1.0, 2], [3, 4]])
    values = np.broadcast_to(tensor, (4, 5, *[1] * (ending == ".nii"), 2, 2))
    found = read_map(save(tmp_path / f"a{ending}", values), [0, 0], [1, 1])
    assert found.at([[0.3, 0.4]])[0] == pytest.approx(tensor)

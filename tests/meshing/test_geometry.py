"""Point location and zero sets, on a linear function for which they are exact."""

import numpy as np
import pytest
from small import nodes_of

from tumor_firedrake import Box
from tumor_firedrake.meshing.box import box_grid
from tumor_firedrake.meshing.geometry import (
    ZeroSet,
    cells_containing,
    edges_of,
    rasterize,
)
from tumor_firedrake.meshing.transfer import Locator


def linear(points):
    return points @ [1.0, 0.2, 0.1][: points.shape[1]] - 3.3


@pytest.fixture(params=[2, 3])
def grid(request):
    return box_grid(Box([0] * request.param, [7] * request.param, [3] * request.param))


def test_the_three_searches_agree(grid):
    shape = (9,) * grid.dimension
    pixels = np.argwhere(np.ones(shape)).astype(float)
    inside = (pixels <= 7).all(axis=1)
    values = linear(grid.points)

    probes, _ = cells_containing(grid.points, grid.cells, pixels)
    assert np.array_equal(np.unique(probes), np.flatnonzero(inside))
    interpolated = Locator(nodes_of(grid)).interpolation(pixels[inside]).apply(values)
    assert interpolated == pytest.approx(linear(pixels[inside]))
    box, image = rasterize(grid.points, grid.cells, values, shape)
    assert box == (slice(0, 8),) * grid.dimension
    assert image.ravel() == pytest.approx(linear(pixels[inside]), abs=1e-6)


def test_zero_set_of_a_linear_function_is_its_plane(grid):
    values = linear(grid.points)
    gradient = np.array([1.0, 0.2, 0.1][: grid.dimension])
    zero_set = ZeroSet(grid.cells, values)

    pieces = zero_set.interpolate(grid.points)
    sides = pieces[:, 1:] - pieces[:, :1]
    area = np.sqrt(np.linalg.det(sides @ sides.swapaxes(1, 2))).sum() / (grid.dimension - 1)
    assert area == pytest.approx(7 ** (grid.dimension - 1) * np.linalg.norm(gradient))

    feet, normals = zero_set.tangent_planes(grid.points)
    assert np.allclose(normals, gradient / np.linalg.norm(gradient))
    on_edges = ZeroSet(edges_of(grid.cells, grid.dimension), values).interpolate(grid.points)
    for points in (pieces.reshape(-1, grid.dimension), feet, on_edges[:, 0]):
        assert linear(points) == pytest.approx(0, abs=1e-12)

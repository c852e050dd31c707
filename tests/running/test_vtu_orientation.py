"""VTK's own filters find a positive size in every cell of a snapshot."""

import numpy as np
import pytest
from masks import radius, save
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from tumor_firedrake import Box, Organ
from tumor_firedrake.meshing.box import box_grid
from tumor_firedrake.output import fields
from tumor_firedrake.support.data import Snapshot


def check(folder, points, cells, measure):
    """The integral of 1 is the measure, no cell is inverted, and the cells come back unchanged."""
    ones = np.ones(len(points))
    entry = fields.write_snapshot(folder, Snapshot(0, 0.0, points, cells, ones, ones, ones))
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(folder / entry.file))
    total = vtkIntegrateAttributes()
    sizes = vtkCellSizeFilter()
    for step in (total, sizes):
        step.SetInputConnection(reader.GetOutputPort())
        step.Update()
    assert total.GetOutput().GetPointData().GetArray("u").GetValue(0) == pytest.approx(measure)
    if points.shape[1] == 3:
        assert vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray("Volume")).min() > 0
    else:  # VTK's areas have no sign, so the shoelace formula gives it.
        written = vtk_to_numpy(reader.GetOutput().GetCells().GetConnectivityArray())
        x, y = points[written.reshape(cells.shape)].T
        assert (x * np.roll(y, -1, axis=0) - y * np.roll(x, -1, axis=0)).sum(axis=0).min() > 0
    np.testing.assert_array_equal(fields.read_snapshot(folder, entry).cells, cells)


@pytest.mark.parametrize("element", ["p1", "q1"])
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("sign", [1, -1])
def test_boxes_and_their_mirror_images(tmp_path, dimension, element, sign):
    grid = box_grid(Box([0] * dimension, [2] * dimension, [3] * dimension, element=element))
    check(tmp_path, grid.points * [sign, 1, 1][:dimension], grid.cells, 2**dimension)


def test_an_organ_in_a_left_handed_frame(tmp_path):
    inside = radius((8, 8, 8)) < 3
    grid = Organ(save(tmp_path / "a.nii", inside.astype("u1"), np.diag([-1.0, 1, 1, 1]))).mesh(1)
    check(tmp_path, grid.points, grid.cells, inside.sum())

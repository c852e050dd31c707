"""The names that scripts import from `tumor_firedrake.inputs`."""

from tumor_firedrake import imaging, inputs
from tumor_firedrake.imaging import formats
from tumor_firedrake.inputs import images
from tumor_firedrake.meshing.gmsh import read_mesh


def test_released_names_are_the_same_objects():
    assert inputs.read_mesh is read_mesh
    names = "WRITTEN_ENDINGS FieldFile MaskFile MaskOptions Organ dice read_image read_map sample"
    for name in names.split():
        assert getattr(inputs, name) is getattr(imaging, name)
    names = "HEADERS WRITTEN_ENDINGS Image NumpyImage Picture bundle read_image written_ending"
    for name in names.split():
        assert getattr(images, name) is getattr(formats, name)

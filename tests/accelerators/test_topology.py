"""The topology that is made from arrays is the one that PETSc and Firedrake would find."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.cython import dmcommon
from scipy.spatial import Delaunay

from tumor_firedrake import Balls, Box, InputError, Refinement
from tumor_firedrake.accelerators import mesh as accelerator
from tumor_firedrake.accelerators.petsc import call
from tumor_firedrake.meshing.balance import balanced
from tumor_firedrake.meshing.box import box_grid
from tumor_firedrake.meshing.build import build_mesh
from tumor_firedrake.meshing.domain import Domain
from tumor_firedrake.meshing.part import Part
from tumor_firedrake.support.data import Grid

LABELS = ("exterior_facets", "interior_facets", "Face Sets", *accelerator._CLASSES)


def grids(dimension):
    """A refined box, and random cells around a hole with tags that overlap or lie inside."""
    coarse = box_grid(Box([0] * dimension, [1] * dimension, [2] * dimension), mirrored=True)
    ball, band = Balls([[0.1] * dimension], [0.2]), Refinement(levels=5 - dimension, padding=0)
    seeds = ball.seeds(dimension)
    domain = Domain(coarse, band, fd.COMM_SELF)
    yield domain.band_around(lambda x: ball.profile(x, 0.01)[None], seeds).grid
    points = np.random.default_rng(1).random((40, dimension))
    cells = Delaunay(points).simplices
    cells = np.delete(cells, np.abs(points[cells] - 0.5).sum(axis=(1, 2)).argmin(), axis=0)
    facets = np.concatenate([cells[:9, 1:], cells[7:12, 1:]])
    yield Grid(points, cells.astype(np.int64), facets, np.repeat([7, 30], [9, 5]))


def strata(plex):
    found = {}
    for name in LABELS:
        for value in plex.getLabelIdIS(name).indices:
            if plex.getStratumSize(name, value):
                found[name, value] = plex.getStratumIS(name, value).indices.tolist()
    return found


def check_against_firedrake(mesh):
    made, plex = mesh.topology, mesh.topology_dm
    call("DMPlexCheckSymmetry", plex)
    call("DMPlexCheckSkeleton", plex, 0)
    call("DMPlexCheckFaces", plex, 0)
    call("DMPlexCheckPointSF", plex, None, 0)
    call("DMPlexCheckInterfaceCones", plex)
    dmcommon.validate_mesh(plex)
    np.testing.assert_array_equal(made.cell_closure, type(made).cell_closure.func(made))
    expected = dmcommon.entity_orientations(made, made.cell_closure)
    np.testing.assert_array_equal(made.entity_orientations, expected)
    on_facets = np.arange(plex.getDimension() + 1) == plex.getDimension() - 1
    expected = dmcommon.get_facet_ordering(plex, made.create_section(on_facets)[0])
    np.testing.assert_array_equal(made._facet_ordering, expected)

    ours = strata(plex)
    for name in accelerator._CLASSES:
        plex.removeLabel(name)
    dmcommon.mark_entity_classes(plex)
    dmcommon.label_facets(plex)
    dmcommon.complete_facet_labels(plex)
    assert ours == strata(plex)
    np.testing.assert_array_equal(made._entity_classes, dmcommon.get_entity_classes(plex))


def measures(mesh):
    """Numbers that depend on the edges, faces, tags and halo, but not on their numbering."""
    x, V = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "CG", 3)
    cubic = fd.Function(V).interpolate(x[0] ** 2 * x[1])
    steps = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(x[0])
    tags = [int(tag) for tag in mesh.exterior_facets.unique_markers]
    forms = [cubic * fd.dx, cubic * fd.ds, fd.jump(steps) ** 2 * fd.dS]
    forms += [cubic * fd.ds(tags[0]) + fd.avg(cubic) * fd.dS(tags[0])]
    held = fd.Function(V)
    fd.DirichletBC(V, 1, tags[-1]).apply(held)
    return [V.dim(), *map(fd.assemble, [*forms, held * fd.dx])]


def test_topology_in_the_plane_is_firedrakes(monkeypatch, tmp_path):
    check_topologies(grids(2), monkeypatch, tmp_path)


@pytest.mark.slow
@pytest.mark.parallel([1, 3])
def test_topology_is_firedrakes(monkeypatch, tmp_path):
    check_topologies([*grids(2), *grids(3)], monkeypatch, tmp_path)


def check_topologies(some_grids, monkeypatch, tmp_path):
    comm = fd.COMM_WORLD
    monkeypatch.delenv("TUMOR_FIREDRAKE_PLAIN", raising=False)
    scattered = [Part.of(grid, comm) for grid in some_grids]
    for part in [*scattered, *map(balanced, scattered if comm.size > 1 else ())]:
        mesh, path = build_mesh(part, time=1.0)[1], comm.bcast(str(tmp_path / "mesh.h5"))
        with monkeypatch.context() as general:
            general.setenv("TUMOR_FIREDRAKE_PLAIN", "1")
            _, plain = build_mesh(part)
            attributes = set(vars(plain.topology))
            expected = measures(plain)
        names = [
            (m.topology._distribution_name, m.topology._permutation_name) for m in (mesh, plain)
        ]
        assert names[0] == names[1]
        assert (
            mesh.topology._distribution_parameters.keys() == plain._distribution_parameters.keys()
        )
        assert attributes <= vars(mesh.topology).keys()
        np.testing.assert_allclose(measures(mesh), expected, rtol=1e-11, atol=1e-14)
        with fd.CheckpointFile(path, "w") as file:
            file.save_mesh(mesh)
        with fd.CheckpointFile(path, "r") as file:
            loaded = file.load_mesh(mesh.name)
        np.testing.assert_allclose(measures(loaded), expected, rtol=1e-11, atol=1e-14)
        both = [fd.FunctionSpace(level, "CG", 1) for level in fd.MeshHierarchy(mesh, 1)]
        assert measures(both[1].mesh())[1:3] == pytest.approx(expected[1:3])
        coarse, fine = (fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())[0]) for V in both)
        prolonged = fd.prolong(coarse, fd.Function(both[1]))
        np.testing.assert_allclose(prolonged.dat.data_ro, fine.dat.data_ro, atol=1e-9)
        check_against_firedrake(mesh)


@pytest.mark.parametrize("dimension", [2, 3])
def test_tag_on_no_side_of_a_cell_is_refused(dimension):
    grid = box_grid(Box([0] * dimension, [1] * dimension, [3] * dimension))
    facets = grid.facets.copy()
    facets[0, 0] = len(grid.points) - 1
    with pytest.raises(InputError, match="has the tag 1, but is no side of a cell"):
        Domain(Grid(grid.points, grid.cells, facets, grid.tags), None, None)

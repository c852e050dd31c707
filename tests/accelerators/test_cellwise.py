"""Matrices that are added up and stored at known places, against PETSc's insertion."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp

from tumor_firedrake.accelerators.cellwise import Inserted, Scattered, assemblers
from tumor_firedrake.accelerators.matrix import InPlaceMatrix
from tumor_firedrake.accelerators.storage import BlockMatrix
from tumor_firedrake.solvers.matrices import product


def assert_same_rows(assembler, form):
    width = form.arguments()[0].function_space().dim()
    ours, theirs = (
        sp.csr_array((values, columns, starts), (len(starts) - 1, width)).toarray()
        for starts, columns, values in (assembler.assemble(), Inserted(form, None).assemble())
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parallel([1, 3])
def test_scattered_rows_are_petscs():
    meshes = fd.UnitDiskMesh(2), fd.UnitSquareMesh(4, 5, quadrilateral=True)
    for mesh in (*meshes, fd.UnitCubeMesh(2, 3, 2)):
        V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
        p, v, c = fd.TrialFunction(V), fd.TestFunction(V), fd.Constant([2.0, 3.0])
        z = fd.Function(V * fd.FunctionSpace(mesh, "DG", 0) * fd.FunctionSpace(mesh, "CG", 2))
        real = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.5)
        form = (z[2] * p.dx(0) + c[1] * real * p) * v * fd.dx + z[1] * p * v.dx(1) * fd.dx(degree=1)
        (assembler,) = assemblers({"only": form}, V).values()
        assert isinstance(assembler, Scattered)
        for shift in (0, 1):
            for part in z.subfunctions:
                part.interpolate(shift + x[0] ** 2 - x[1])
            c.assign([1, 4 + shift]), real.assign(2 - shift)
            assert_same_rows(assembler, form)


def test_blocks_on_one_rank():
    test_blocks_written_in_place_act_as_the_dense_matrix()


@pytest.mark.slow
@pytest.mark.parallel(3)
def test_blocks_written_in_place_act_as_the_dense_matrix():
    comm, random, count = fd.COMM_WORLD, np.random.default_rng(0), 14
    nodes = np.split(np.arange(count, dtype=np.int32), [9, 9][: comm.size - 1])[comm.rank]
    rows, columns = np.indices((count, count), dtype=np.int32)[:, nodes].reshape(2, -1)
    for k in (1, 2, 3):
        kept = (random.random((count, count)) < 0.4) | np.eye(count, dtype=bool)
        matrix = BlockMatrix(rows - nodes[:1], columns, kept[nodes].ravel(), nodes, k, comm)
        dense, every = np.zeros((k, k, count, count)), np.arange(count)
        for changed in ([(0, k - 1), (0, 0)], [(k - 1, 0)], []):
            for block in changed:
                dense[block] = random.normal(size=(count, count))
            couplings = {block: (2.0, dense[block][nodes].ravel() / 2) for block in changed}
            dense[..., every, every] = random.normal(size=(k, k, count))
            matrix.write(couplings, dense[..., nodes, nodes])
            (x, y), probe = matrix.mat.createVecs(), random.normal(size=(count, k))
            x.array[:] = probe[nodes].ravel()
            matrix.mat.mult(x, y)
            expected = np.einsum("ijmn,nj->mi", dense * kept, probe)
            np.testing.assert_allclose(y.array, expected[nodes].ravel(), atol=1e-13)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_pattern_grows_once_while_a_diffusion_spreads():
    mesh = fd.UnitCubeMesh(5, 4, 3)
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    mesh.coordinates.dat.data[:, 0] += 0.2 * mesh.coordinates.dat.data[:, 1]
    p, v, weight = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V)
    diffusion = weight * fd.inner(fd.grad(p), fd.grad(v)) * fd.dx
    for form in (diffusion, diffusion + p * v * fd.ds(1)):
        matrix, made = InPlaceMatrix(form, []), []
        for front in (0.1, 0.3, 0.6, 2):
            weight.interpolate(fd.max_value(front - x[0], 0))
            made.append(matrix.update())
            probe = np.cos(np.arange(V.dof_dset.size))[None]
            expected = product(fd.assemble(form).petscmat, probe)
            np.testing.assert_allclose(matrix.times(probe), expected, atol=1e-13)
        assert made[0] is not made[1] is made[-1]


def test_other_integrals_are_left_to_petsc():
    mesh = fd.UnitSquareMesh(4, 4)
    left = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
    left = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(left)
    V = fd.FunctionSpace(fd.RelabeledMesh(mesh, [left], [9]), "CG", 1)
    p, v = fd.TrialFunction(V), fd.TestFunction(V)
    for other in (p * v * fd.dx(9), p * v * fd.ds(2), p("+").dx(0) * v("-").dx(0) * fd.dS):
        forms = {"cells": p * v * fd.dx, "other": other}
        made = assemblers(forms, V)
        np.testing.assert_equal(made["cells"].assemble()[:2], made["other"].assemble()[:2])
        for name, form in forms.items():
            assert_same_rows(made[name], form)

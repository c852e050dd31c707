"""The UFL forms against the paper's matrices."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import ufl
from dense import Matrices, assert_same_matrix, reorder
from marks import slow_but
from small import MODELS, STEPS, after, distance, simulation

from tumor_firedrake import Potential
from tumor_firedrake.accelerators.lumped import NodalBlocks
from tumor_firedrake.accelerators.matrix import InPlaceMatrix
from tumor_firedrake.support.forms import lumped
from tumor_firedrake.support.functions import ChangeDetector
from tumor_firedrake.support.pointwise import Nodal, NotNodalError

MESHES = [(8, 2, "p1"), (8, 2, "q1"), (4, 3, "p1"), (4, 3, "q1")]


@pytest.mark.parametrize("mesh", slow_but(MESHES, (8, 2, "p1")), ids=str)
@pytest.mark.parametrize("name", MODELS)
def test_steps_solve_the_papers_systems(name, mesh):
    run, p, tau = simulation(name, *mesh, preset="direct"), MODELS[name], STEPS[name]
    old = older = run.snapshot()
    dense = Matrices(old)
    for _ in range(3):
        if name == "hknz":
            system = dense.hknz_system(p, tau, old.u, older.u, old.sigma)
            w, sigma, u = np.split(np.linalg.solve(*system), 3)
        else:
            u, w, sigma = dense.glss_step(p, tau, old.u, old.sigma)
        report = run.step()
        old, older = run.snapshot(), old
        assert distance(old, replace(old, u=u, w=w, sigma=sigma)) < 1e-8
    assert report.tumor_volume == pytest.approx(dense.m @ (1 + u) / 2)
    assert report.nutrient_mass == pytest.approx(dense.m @ sigma)
    psi, gradient = (1 - u**2) ** 2 / 4, p.epsilon / 2 * u @ dense.K @ u
    if name == "hknz":
        energy = gradient + dense.m @ (psi / p.epsilon + sigma**2 / (2 * p.regularization))
    elif name == "smooth":
        energy = p.surface_tension * (gradient + dense.m @ psi / p.epsilon)
    else:
        energy = p.surface_tension * (gradient + dense.m @ (1 - u**2) / (2 * p.epsilon))
        energy += dense.m @ (u - u.clip(-1, 1)) ** 2 / (2 * p.penalty)
    assert report.energy == pytest.approx(energy)


def test_hknz_matrix_is_the_papers():
    run = simulation("hknz", 8, preset="paper")
    start = run.snapshot()
    run.step()
    expected, _ = Matrices(start).hknz_system(run.model, STEPS["hknz"], *[start.u] * 2, start.sigma)
    matrix = run.solver.snes.getJacobian()[0][:, :]
    assert_same_matrix(reorder(run, matrix, [1, 2, 0]), expected)


def test_diffusivity_is_floored_where_u_overshoots():
    model = replace(MODELS["smooth"], diffusivity=200.0, active_transport=0.0)
    run = after(20, "smooth", model=model)
    assert (201 - 199 * run.report.u_max) / 2 < 0
    assert 0 < run.snapshot().sigma.min() < run.snapshot().sigma.max() < 1.2 + 1e-3


def test_replaced_terms_that_restate_the_defaults_change_nothing():
    model = replace(
        MODELS["smooth"],
        mobility=lambda u: (1 + 2 * u + u**2) / 2,
        source=lambda u, sigma: (1.7 * sigma - 0.3) * (1 + u),
        psi=Potential(convex=lambda u: u**4 / 4, expansive=lambda u: u**2 / 2),
    )
    assert (
        distance(after(3, "smooth", model=model).snapshot(), after(3, "smooth").snapshot()) < 1e-9
    )


def test_replaced_source_sets_the_growth():
    run = simulation("smooth", model=replace(MODELS["smooth"], source=lambda u, sigma: 0.5))
    before, area = run.report.tumor_volume, 2 * 1.9
    assert run.step().tumor_volume - before == pytest.approx(STEPS["smooth"] * 0.5 * area / 2)


@pytest.mark.slow
def test_hknz_with_a_quartic_convex_part_is_solved_by_newton():
    psi = Potential(convex=lambda u: (u**4 + 1) / 4, expansive=lambda u: u**2 / 2)
    run = simulation("hknz", model=replace(MODELS["hknz"], psi=psi, growth=lambda u: 0))
    start, report = run.report, run.step()
    assert report.newton > 1
    assert report.energy < start.energy
    assert report.tumor_volume == pytest.approx(start.tumor_volume, rel=1e-13)


def test_nodal_values_give_the_lumped_integral():
    mesh = fd.UnitSquareMesh(3, 4)
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    u, v = fd.Function(V).interpolate(x[0] - 2 * x[1]), fd.TestFunction(V)
    density = ufl.conditional(ufl.And(u > -1, u < 0.3), ufl.tanh(u) ** 2, abs(u) / fd.Constant(3))
    density += ufl.atan2(x[1], 1 + ufl.dot(x, x)) * ufl.max_value(u, ufl.exp(u) - 1.5)
    mass = fd.assemble(v * lumped(mesh)).dat.data_ro
    values = Nodal(density, mesh.coordinates.dat.data_ro)()
    np.testing.assert_allclose(mass * values, fd.assemble(density * v * lumped(mesh)).dat.data_ro)
    with pytest.raises(NotNodalError):
        Nodal(u.dx(0), mesh.coordinates.dat.data_ro)


@pytest.mark.slow
def test_interleaved_matrix_follows_its_coefficients():
    mesh = fd.UnitSquareMesh(4, 3)
    V = fd.FunctionSpace(mesh, "CG", 1)
    (p, q), (v, r) = fd.TrialFunctions(V * V), fd.TestFunctions(V * V)
    a, c, x = fd.Function(V), fd.Constant(0.0), fd.SpatialCoordinate(mesh)
    form = (a * fd.inner(fd.grad(q), fd.grad(v)) + c * p * r) * fd.dx
    form += (a**2 * p * v + q * r + a.dx(0) * q * v) * lumped(mesh)
    matrix = InPlaceMatrix(form, [])
    order = np.arange(2 * V.dim()).reshape(2, -1).T.ravel()
    for value in (0.0, 0.0, 2.0):  # the consistent mass matrix needs a larger pattern
        c.assign(value)
        a.interpolate(a + x[0] * x[1] + 1)
        expected = fd.assemble(form, mat_type="aij").petscmat[:, :][np.ix_(order, order)]
        assert_same_matrix(matrix.update()[:, :], expected)


def test_nodal_reads_every_kind_of_coefficient_as_firedrake_does():
    mesh = fd.UnitSquareMesh(3, 4)
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    vectors, tensors = fd.VectorFunctionSpace(mesh, "CG", 1), fd.TensorFunctionSpace(mesh, "CG", 1)
    b, T, z = fd.Function(vectors), fd.Function(tensors), fd.Function(vectors * V)
    for part in (b, T, *z.subfunctions):
        part.dat.data[:] = np.random.default_rng(0).normal(size=part.dat.data.shape)
    real, C = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.5), fd.Constant([[1, 2], [3, 5]])
    chosen = ufl.variable(ufl.conditional(x[0] > 0.5, b, 2 * x))
    density = ufl.dot(chosen, (T * C + ufl.Identity(2)) * x) + real * z[1] - z[2] + ufl.det(T)
    points, expected = mesh.coordinates.dat.data_ro, fd.Function(V).interpolate(density)
    np.testing.assert_allclose(Nodal(density, points)(), expected.dat.data_ro, atol=1e-13)

    elsewhere = fd.FunctionSpace(fd.RectangleMesh(3, 4, 2, 1), "CG", 1)
    symmetric = fd.TensorFunctionSpace(mesh, "CG", 1, symmetry=True)
    for space in (elsewhere, symmetric, fd.FunctionSpace(mesh, "CG", 2)):
        f = fd.Function(space)
        with pytest.raises(NotNodalError):
            Nodal(ufl.inner(f, f), points)


def test_nodal_tells_when_nan_has_reached_a_choice():
    mesh = fd.UnitSquareMesh(2, 2)
    root = ufl.sqrt(fd.SpatialCoordinate(mesh)[0] - 0.75)
    values = Nodal(ufl.max_value(root, 0.1), mesh.coordinates.dat.data_ro)
    assert (set(values()), values.exact) == ({0.1, 0.5}, False)


def test_interleaved_matrix_falls_back_where_firedrake_disagrees(monkeypatch):
    mesh = fd.UnitSquareMesh(4, 3)
    V = fd.FunctionSpace(mesh, "CG", 1)
    p, v = fd.TrialFunction(V), fd.TestFunction(V)
    form = fd.inner(fd.grad(p), fd.grad(v)) * fd.dx + 2 * p * v * lumped(mesh)
    monkeypatch.setattr(NodalBlocks, "evaluate", lambda self: [np.full(V.dim(), 2.001)])
    assert_same_matrix(InPlaceMatrix(form, []).update()[:, :], fd.assemble(form).petscmat[:, :])


def test_watch_sees_the_mesh_move():
    mesh = fd.UnitSquareMesh(2, 2)
    watch = ChangeDetector(1 * fd.dx(domain=mesh), mesh.comm)
    assert [watch.changed(), watch.changed()] == [True, False]
    mesh.coordinates.dat.data[:] *= 2
    assert watch.changed()


def test_parameter_of_a_replaced_source_is_reported_unless_the_term_names_it():
    model = replace(MODELS["smooth"], source=lambda u, apoptosis: -apoptosis * (1 + u))
    unread = [text for text in simulation("smooth", model=model).warnings if text.kind == "unread"]
    assert [text.split()[0] for text in unread] == ["proliferation"]

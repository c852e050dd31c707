"""The residual that is taken from the matrix, against Firedrake's assembly."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from small import MODELS, after

from tumor_firedrake import Refinement, TimeStepping
from tumor_firedrake.accelerators.matrix import InPlaceMatrix
from tumor_firedrake.accelerators.residual import _Residual, residual_of
from tumor_firedrake.support.forms import lumped
from tumor_firedrake.support.functions import fill, flat
from tumor_firedrake.support.plain import VARIABLE


@pytest.fixture(autouse=True)
def accelerators_on(monkeypatch):
    monkeypatch.delenv(VARIABLE, raising=False)


def problem(gradient_term, bcs=False):
    """A form with a known field and a constant, its unknown, and the accelerator's answer."""
    mesh = fd.UnitSquareMesh(5, 4)
    V = fd.FunctionSpace(mesh, "CG", 1)
    z = fd.Function(V * V)
    known = fd.Function(V).assign(1)
    tau = fd.Constant(0.1)
    u, w = fd.split(z)
    v, r = fd.TestFunctions(V * V)
    F = (u * v + (w - fd.max_value(u, 0) ** 3) * r) * lumped(mesh)
    F += tau * inner(grad(w), grad(v)) * dx + inner(gradient_term(u, known), grad(r)) * dx
    conditions = [fd.DirichletBC(z.function_space().sub(0), 0, 1)] if bcs else []
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, z, conditions))
    matrix = InPlaceMatrix(fd.derivative(F, z), conditions)
    matrix.update()
    return F, (z, known, tau), residual_of(solver, matrix)


@pytest.mark.parallel([1, 2])
def test_it_follows_the_unknown_the_fields_and_the_constants():
    F, changing, residual = problem(lambda u, known: known * grad(u + known))
    random = np.random.default_rng(changing[0].comm.rank)
    for coefficient in (*changing, *changing):
        is_constant = isinstance(coefficient, fd.Constant)
        values = (
            3 * flat(coefficient) if is_constant else random.normal(size=len(flat(coefficient)))
        )
        fill(coefficient, values)
        np.testing.assert_allclose(residual(), flat(fd.assemble(F)), rtol=0, atol=1e-12)


def test_it_declines_what_the_matrix_does_not_describe():
    def jump(u, known):
        return grad(u) + fd.conditional(u > 0, 1, 0) * grad(known)

    assert problem(jump)[-1] is NotImplemented
    assert problem(lambda u, known: u * grad(u))[-1] is NotImplemented
    assert problem(lambda u, known: grad(u), bcs=True)[-1] is NotImplemented


def test_a_wrong_product_is_noticed(monkeypatch):
    F, (z, *_), residual = problem(lambda u, known: grad(u))
    monkeypatch.setattr(InPlaceMatrix, "times_cell_terms", lambda self, values: 0 * values)
    fill(z, np.cos(np.arange(len(flat(z)))))
    for _ in range(2):
        np.testing.assert_allclose(residual(), flat(fd.assemble(F)), rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("scheme", ["paper", pytest.param("second_order", marks=pytest.mark.slow)])
def test_the_models_use_it(name, scheme, monkeypatch):
    used = set()

    def assemble(self, *arguments, original=_Residual.assemble, **named):
        used.add(self)
        return original(self, *arguments, **named)

    monkeypatch.setattr(_Residual, "assemble", assemble)
    time = TimeStepping(step=2e-4, end=1.0, scheme=scheme)
    after(3, name, 6, time=time, refinement=Refinement(levels=2, aligned=scheme != "paper"))
    assert [one._agrees for one in used] == [True]

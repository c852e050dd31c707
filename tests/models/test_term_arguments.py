"""A term's argument with a name that the package knows means that thing. Nothing is compiled."""

import pytest
import ufl
from finat.ufl import FiniteElement, VectorElement

from tumor_firedrake import GLSS, HKNZ, InputError, Potential
from tumor_firedrake.models.terms import Namespace, evaluate

MESH = ufl.Mesh(VectorElement("Lagrange", ufl.triangle, 1))
SPACE = ufl.FunctionSpace(MESH, FiniteElement("Lagrange", ufl.triangle, 1))
U, W, SIGMA, T, RATE = (ufl.Coefficient(SPACE) for _ in range(5))
X = ufl.SpatialCoordinate(MESH)
K = Namespace(u=U, w=W, sigma=SIGMA, t=T, x=X, proliferation=RATE, _declared=(), _dimension=2)
K._local = lambda name, value: ufl.as_ufl(value)


def growth(term):
    return evaluate("growth", term, K, u=U)


def source(term):
    return evaluate("source", term, K, u=U, sigma=SIGMA)


def potential(term):
    return Potential(term, term).within(K).convex(U)


@pytest.mark.parametrize(
    "call, term, expected",
    [
        (growth, lambda sigma: 3 * sigma, 3 * SIGMA),
        (growth, lambda t: 3 * t, 3 * T),
        (growth, lambda w, u: w - u, W - U),
        (growth, lambda proliferation: proliferation, RATE),
        (growth, lambda phi, sigma: phi - sigma, U - SIGMA),
        (growth, lambda x: x[0], X[0]),
        (growth, lambda x: (1 + x) ** 2, (1 + U) ** 2),
        (growth, lambda x: 2, ufl.as_ufl(2)),
        (growth, lambda *, sigma: sigma, SIGMA),
        (source, lambda phi, t: phi - t, U - T),
        (source, lambda phi, nutrient: phi - nutrient, U - SIGMA),
        (source, lambda phi, x: phi - x[1], U - X[1]),
        (source, lambda t, w: t - w, T - W),
        (source, lambda x, y: x * y, U * SIGMA),
        (source, lambda u, rate=0.3: rate * u, 0.3 * U),
        (potential, lambda x: x**4, U**4),
        (potential, lambda x: x**2 / 2, U**2 / 2),
        (potential, lambda u, x: x[0] * u, X[0] * U),
    ],
)
def test_each_name_means_its_thing(call, term, expected):
    assert bool(call(term) == expected)


@pytest.mark.parametrize(
    "call, term, message",
    [
        (growth, lambda x: 1 - x**2, "could be u or the position.*lambda u, x"),
        (growth, lambda x: x[5], "cannot be evaluated"),
        (growth, lambda nutrient: nutrient, "could be sigma"),
        (growth, lambda Sigma: Sigma, "could be sigma"),
        (source, lambda s, u: s - u, "lambda u, sigma"),
        (source, lambda sigma, phi: sigma - phi, "lambda u, sigma"),
        (potential, lambda sigma: sigma**4, "must be a function of u"),
    ],
)
def test_what_has_two_readings_is_refused(call, term, message):
    with pytest.raises(InputError, match=message):
        call(term)


def test_estimates_do_not_take_another_field_for_u():
    assert GLSS(mobility=lambda sigma: 7 * sigma)._term_mobility is None
    assert GLSS(mobility=lambda x: 7 * (1 + x))._term_mobility == 14
    assert HKNZ(psi=Potential(lambda x: (x**4 + 1) / 4, lambda x: x**2 / 2)).profile is not None

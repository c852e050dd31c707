"""Orders of convergence, conservation laws, and the paper's own figures."""

from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, grad, pi, sin
from marks import slow
from small import GLSS_VALUES, MODELS, simulation

from tumor_firedrake import GLSS, Box, FourFinger, Refinement, Simulation, TimeStepping
from tumor_firedrake.support.forms import lumped


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def manufactured_errors(cells, quadrilateral):
    """Forcing makes a chosen (u, w, σ) steady, so that only the error in space is left."""
    mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=quadrilateral)
    (x, y), p = fd.SpatialCoordinate(mesh), GLSS(**GLSS_VALUES)
    bump = (sin(pi * x) * sin(pi * y)) ** 4
    u, sigma = 0.6 + 0.3 * bump, p.boundary_nutrient - 0.4 * bump
    w = p.surface_tension * ((u**3 - u) / p.epsilon - p.epsilon * div(grad(u)))
    w -= p.chemotaxis * sigma
    D = (1 + p.diffusivity + u * (1 - p.diffusivity)) / 2
    food = p.consumption / 2 * sigma * (u + 1) - div(D * grad(sigma - p.active_transport * u))
    V = fd.FunctionSpace(mesh, "CG", 1)
    growth = fd.Function(V).interpolate(-div((1 + u) ** 2 / 2 * grad(w)))
    food = fd.Function(V).interpolate(food)

    @dataclass(frozen=True, kw_only=True)
    class Forced(GLSS):
        def steady_nutrient(self, k, sigma, u, v):
            return super().steady_nutrient(k, sigma, u, v) - food * v * lumped(mesh)

    model = Forced(source=lambda u, sigma: growth, **GLSS_VALUES)
    run = Simulation(model, mesh, u, TimeStepping(step=2e-3, end=1e-2), nutrient=sigma)
    run.run()
    exact = zip((u, w, sigma), (run.u, run.w, run.sigma), strict=True)
    return [fd.assemble((a - b) ** 2 * fd.dx(degree=6)) ** 0.5 for a, b in exact]


@pytest.mark.parametrize("quadrilateral", [False, slow(True)])
def test_second_order_in_space(quadrilateral):
    assert orders([manufactured_errors(n, quadrilateral) for n in (16, 32, 64)]).min() > 1.9


def smooth_start(name, steps, end, **time):
    """A wide profile, which has no initial layer to spoil the order."""
    run = Simulation(
        MODELS[name],
        Box([-1, -1], [1, 1], [16, 16]),
        lambda x: 0.2 + 0.5 * fd.cos(pi * x[0]) * fd.cos(pi * x[1]),
        TimeStepping(step=end / steps, end=end, **time),
        preset="direct",
    )
    run.run()
    return run.snapshot()


@pytest.mark.parametrize(
    "name, scheme, end, low, high",
    [
        ("hknz", "paper", 4e-3, 1.9, 2.2),
        ("smooth", "paper", 2e-2, 0.85, 1.15),
        ("smooth", "second_order", 2e-2, 1.8, 2.2),
    ],
)
def test_order_in_time(name, scheme, end, low, high):
    runs = [smooth_start(name, steps, end, scheme=scheme) for steps in (20, 40, 80)]
    changes = [
        [np.abs(a.u - b.u).max(), np.abs(a.sigma - b.sigma).max()]
        for a, b in zip(runs, runs[1:], strict=False)
    ]
    assert low < orders(changes).min() <= orders(changes).max() < high


@pytest.mark.parametrize("dimension, cells", [(2, 24), slow(3, 8)])
def test_hknz_conserves_mass_and_loses_energy(dimension, cells):
    run = simulation("hknz", cells, dimension)
    reports = [run.report, *run.run(steps=40)]
    mass = [2 * r.tumor_volume + r.nutrient_mass for r in reports]
    np.testing.assert_allclose(mass, mass[0], rtol=1e-13)
    assert (np.diff([r.energy for r in reports]) < 0).all()
    assert reports[-1].tumor_volume > 1.02 * reports[0].tumor_volume


@pytest.mark.parametrize("scheme", ["paper", "second_order"])
def test_uniform_growth_is_exponential(scheme):
    model = replace(MODELS["smooth"], consumption=0.0, active_transport=0.0)
    time = TimeStepping(step=1e-3, end=0.1, scheme=scheme)
    run = simulation("smooth", model=model, time=time, nutrient=1.2)
    ratio = 1 / run.report.tumor_volume * run.run()[-1].tumor_volume
    rate = 1.7 * 1.2 - 0.3
    expected = (1 - 1e-3 * rate) ** -100 if scheme == "paper" else np.exp(0.1 * rate)
    assert ratio == pytest.approx(expected, rel=1e-6 if scheme == "paper" else 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "potential, table, tolerance",
    [
        ("smooth", [1.019581, 1.036436, 1.036828, 1.034482, 1.031603], 6e-3),
        ("obstacle", [1.000049, 1.000052, 1.000051, 1.000051, 1.000051], 5e-6),
    ],
)
def test_the_papers_table_of_largest_values(potential, table, tolerance):
    run = Simulation(
        GLSS(potential=potential),
        Box([-12.5, -12.5], [12.5, 12.5], [64, 64]),
        FourFinger(),
        TimeStepping(step=1e-5, end=2e-4),
        refinement=Refinement(levels=4),
    )
    largest = [report.u_max for report in run.run() if report.step in (1, 5, 10, 15, 20)]
    np.testing.assert_allclose(largest, table, atol=tolerance, rtol=0)

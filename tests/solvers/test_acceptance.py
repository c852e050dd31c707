"""Whatever the terms and the options, a step is the solution of its equations or is refused."""

import random
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import pytest
from firedrake import avg, dS, ds, dx, grad, inner, jump
from marks import slow, slow_but
from small import MODELS, after, distance, simulation

from tumor_firedrake import GLSS, HKNZ, Balls, Box, InputError, Simulation, SolveError, TimeStepping
from tumor_firedrake.models import Past

VERTICES = {"scheme": "KMV", "degree": 1}
TERMS = [
    lambda f, g, v, x: f * g * v * dx(**VERTICES),
    lambda f, g, v, x: (f * g - x[0]) * v * dx,
    lambda f, g, v, x: fd.sin(f + g) * v * dx(1, **VERTICES),
    lambda f, g, v, x: f * f * v * dx(scheme="KMV", degree=2),
    lambda f, g, v, x: fd.exp(f / 9) * v * dx(1, degree=1),
    lambda f, g, v, x: (f - 2) * (1 - g) * v * ds,
    lambda f, g, v, x: x[1] * f * v * ds(2),
    lambda f, g, v, x: 1e-3 * inner(jump(grad(f)), jump(grad(v))) * dS + avg(g) * avg(v) / 9 * dS,
    lambda f, g, v, x: f.dx(0) * v / 9 * dx(**VERTICES),
    lambda f, g, v, x: fd.conditional(x[0] > 0.4, f, fd.max_value(g, 0)) * v * dx(**VERTICES),
]
LINEAR_SOLVERS = [
    {},
    {"ksp_type": "gmres", "pc_type": "ilu"},
    {"ksp_type": "preonly", "pc_type": "jacobi"},
    {"ksp_type": "preonly", "pc_type": "lu"},
    {"ksp_type": "bcgs", "pc_type": "sor"},
    {"ksp_type": "preonly"},
    {"ksp_max_it": 2, "ksp_convergence_test": "skip"},
    {"ksp_rtol": 0.3},
    {"ksp_atol": 1e3},
]
NEWTON_RULES = [
    {},
    {"snes_atol": 10.0},
    {"snes_rtol": 0.5},
    {"snes_stol": 0.5},
    {"snes_type": "ksponly"},
    {"snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True},
    {"snes_max_it": 0, "snes_convergence_test": "skip"},
    {"snes_max_it": 1, "snes_convergence_test": "skip"},
    {"snes_linesearch_damping": 0.2, "snes_stol": 0.1},
    {"tumor_norm": "euclidean", "snes_atol": 1e-2},
]


def extended(model, **extras):
    """The model with τ extra(fields, v) added to each equation that is named."""

    @dataclass(frozen=True, kw_only=True)
    class Extended(type(model)):
        def equations(self, k, new, past, scheme):
            plain = super().equations(k, new, past, scheme)

            def add(name):
                return lambda v: getattr(plain, name)(v) + past.tau * extras[name](new, v)

            return replace(plain, **{name: add(name) for name in extras})

    return Extended(**{n: getattr(model, n) for n in model.positive + model.non_negative})


def plain_step(run, tau):
    """The first step of a run, by Firedrake's default Newton and LU."""
    model, V = run.model, run.u.function_space()
    k, u, sigma = model.coefficients(), run.u.copy(deepcopy=True), run.sigma.copy(deepcopy=True)
    z = fd.Function(fd.MixedFunctionSpace([V] * (2 if model.quasi_steady else 3)))
    z.sub(0).assign(u)
    past = Past(fd.Constant(tau), u, sigma, u, sigma)
    F = model.equations(k, fd.split(z), past, "paper").residual(
        fd.TestFunctions(z.ufl_function_space())
    )
    exact = {"snes_rtol": 1e-13, "snes_atol": 1e-14, "snes_stol": 1e-13}
    fd.solve(F == 0, z, solver_parameters=exact)
    if model.quasi_steady:
        F = model.steady_nutrient(k, sigma, u.assign(z.sub(0)), fd.TestFunction(V))
        supply = fd.DirichletBC(V, k.boundary_nutrient, "on_boundary")
        fd.solve(F == 0, sigma, bcs=supply, solver_parameters=exact)
    return z.sub(0).dat.data_ro, (sigma if model.quasi_steady else z.sub(2)).dat.data_ro


@pytest.mark.parametrize("seed", slow_but(range(6), 0))
def test_random_terms_and_options_match_lu_or_raise(seed):
    draw, model = random.Random(seed), MODELS["hknz" if seed % 2 else "smooth"]
    square = fd.UnitSquareMesh(9, 8)
    left = fd.conditional(fd.SpatialCoordinate(square)[0] < 0.45, 1, 0)
    marked = fd.Function(fd.FunctionSpace(square, "DG", 0)).interpolate(left)
    mesh = fd.RelabeledMesh(square, [marked], [1])

    def extra(term):
        i, j = (draw.randrange(2 + seed % 2) for _ in range(2))
        size = fd.Constant(draw.uniform(-3, 3))
        return lambda new, v: term(new[i], new[j], size * v, fd.SpatialCoordinate(mesh))

    # The seeds go through all the terms between them.
    names = draw.sample(["mass", "potential", "nutrient"][: 2 + seed % 2], 2)
    terms = [extra(TERMS[(2 * seed + n) % len(TERMS)]) for n in range(2)]
    model, tau = extended(model, **dict(zip(names, terms, strict=True))), 10 ** draw.uniform(-4, -3)

    def start(**options):
        ball, time = Balls([[0.5, 0.45]], [0.3]), TimeStepping(step=tau, end=1)
        return Simulation(model, mesh, ball, time, nutrient=0.9, recover=False, **options)

    def options():
        return draw.choice(LINEAR_SOLVERS) | draw.choice(NEWTON_RULES)

    (u, sigma), solved = plain_step(start(), tau), 0
    trials = [{"preset": "auto"}, {"preset": "direct"}]
    for key in ["solver_parameters"] * 5 + ["nutrient_parameters"] * 2 * model.quasi_steady:
        trials.append({"preset": draw.choice(["auto", "direct"]), key: options()})
    for trial in trials:
        try:
            run = start(**trial)
            run.step()
        except (SolveError, InputError):
            assert len(trial) > 1, "a preset by itself must succeed"
            continue
        solved += 1
        np.testing.assert_allclose(run.u.dat.data_ro, u, rtol=0, atol=2e-6, err_msg=str(trial))
        np.testing.assert_allclose(
            run.sigma.dat.data_ro, sigma, rtol=0, atol=2e-6, err_msg=str(trial)
        )
    assert solved > 2


def change(name, tau, **options):
    run = simulation(name, 12, time=TimeStepping(step=tau, end=1), **options)
    before = run.snapshot().u
    run.step()
    return run.snapshot().u - before


@pytest.mark.parametrize("tau", [1e-3, 1e-10])
@pytest.mark.parametrize("name", ["hknz", "smooth"])
@pytest.mark.parametrize("options", [LINEAR_SOLVERS[i] for i in (1, 2, 8)], ids=str)
def test_no_step_is_frozen_however_small_its_change(name, tau, options):
    right = change(name, tau, preset="direct")
    found = change(name, tau, solver_parameters=options)
    assert np.abs(found - right).max() < min(2e-6, 2e-3 * np.abs(right).max())


@pytest.mark.parametrize("preset", ["auto", "paper"])
@pytest.mark.parametrize("options", [NEWTON_RULES[i] for i in (1, 4, 7)], ids=str)
def test_solver_that_stops_early_is_made_to_go_on(preset, options):
    run = after(1, "smooth", 12, preset=preset, solver_parameters=options, recover=False)
    assert run.report.newton > 1
    assert distance(run.snapshot(), after(1, "smooth", 12, preset="direct").snapshot()) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("units", [1e-9, 1e9])
def test_nutrient_is_judged_in_any_units(units):
    @dataclass(frozen=True, kw_only=True)
    class Scaled(GLSS):
        def steady_nutrient(self, k, sigma, u, v):
            return super().steady_nutrient(k, sigma, u, fd.Constant(units) * v)

    options = {"model": Scaled(epsilon=0.09), "recover": False}
    right = after(1, "smooth", 12, model=GLSS(epsilon=0.09)).snapshot()
    assert distance(after(1, "smooth", 12, **options).snapshot(), right) < 1e-6
    with pytest.raises(SolveError, match="nutrient solve failed"):
        after(1, "smooth", 12, nutrient_parameters=LINEAR_SOLVERS[2], **options)


def grow(model, preset, steps=10, initial=None):
    box, time = Box([-1, -1], [1, 1], [20, 20]), TimeStepping(step=1e-3, end=1)
    initial = initial or Balls([[0, 0]], [0.45])
    run = Simulation(model, box, initial, time, preset=preset, recover=False)
    return run.report, run.run(steps=steps)[-1]


@pytest.mark.parametrize("preset", ["auto", "direct"])
def test_mass_correction_spares_a_source_that_is_not_lumped(preset):
    model = GLSS(epsilon=0.08, proliferation=0)
    first, last = grow(extended(model, mass=lambda new, v: -5 * (1 + new[0]) * v * dx), preset)
    assert last.tumor_volume == pytest.approx(first.tumor_volume / (1 - 5e-3) ** 10, rel=1e-13)


@pytest.mark.parametrize("preset", ["auto", "direct", slow("paper")])
def test_mass_correction_spares_an_inflow(preset):
    model = HKNZ(epsilon=0.08, proliferation=0)
    first, last = grow(extended(model, nutrient=lambda new, v: (new[2] - 2) * v * ds), preset)
    assert last.tumor_volume == pytest.approx(first.tumor_volume, rel=1e-7)
    assert last.nutrient_mass - first.nutrient_mass == pytest.approx(8 * 0.01, rel=0.1)


@pytest.mark.slow
def test_block_with_only_a_boundary_term():
    model = extended(HKNZ(epsilon=0.08), nutrient=lambda z, v: (1 - z[0]) * (z[2] - 2) * v * ds)
    fast, direct = (grow(model, preset, 2)[1] for preset in ("auto", "direct"))
    assert fast.energy == pytest.approx(direct.energy, rel=1e-7)


@pytest.mark.parametrize("preset", [slow("auto"), "direct"])
def test_maximum_that_hides_nan_is_firedrakes(preset):
    def growth(root):
        return HKNZ(epsilon=0.08, growth=lambda u: 3 * root(1 - u * u))

    def overshooting(x):
        return 1.1 * fd.tanh(9 * x[0])

    hiding = grow(growth(lambda s: fd.max_value(fd.sqrt(s), 0)), preset, 2, overshooting)[1]
    sound = grow(growth(lambda s: fd.sqrt(fd.max_value(s, 0))), "direct", 2, overshooting)[1]
    assert hiding.nutrient_mass == pytest.approx(sound.nutrient_mass, rel=1e-6)

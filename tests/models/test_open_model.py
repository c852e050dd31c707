"""Further fields, time, varying coefficients and boundaries, against closed forms."""

import json
from dataclasses import dataclass, replace

import firedrake as fd
import meshio
import numpy as np
import pytest
from marks import slow
from small import MODELS, after, distance, simulation

from tumor_firedrake import (
    GLSS,
    HKNZ,
    Balls,
    Box,
    InputError,
    Map,
    Potential,
    Refinement,
    Simulation,
    Species,
    TimeStepping,
    load_state,
    record,
)

SQUARE, BALL = Box([0, 0], [1, 1], [12, 12]), Balls([[0.5, 0.45]], [0.3])
STILL = {"epsilon": 0.09, "proliferation": 0.0}
MOVING = Refinement(levels=1, every_step=True)


def bdf2(step, end, tolerance=None):
    return TimeStepping(step=step, end=end, scheme="second_order", tolerance=tolerance)


def integral(run, name):
    return fd.assemble(run.field(name) * fd.dx)


@pytest.mark.slow
def test_coupled_species_converge_at_second_order():
    """a = cos(πx) exp(−t) feeds b = cos(πx) t exp(−t), and the steady c is 2b."""

    def error(cells):
        D = 1 / np.pi**2
        species = [
            Species("c", steady=True, source=lambda b, c: 2 * b - c),
            Species("a", diffusivity=D, initial=lambda x: fd.cos(np.pi * x[0])),
            Species("b", diffusivity=D, source=lambda a: a),
        ]
        box, time = Box([0, 0], [1, 0.1], [cells, 1], element="q1"), bdf2(0.5 / cells, 1.0)
        run = Simulation(HKNZ(species=species, **STILL), box, -1.0, time)
        run.run()
        end = run.snapshot()
        exact = np.cos(np.pi * end.points[:, 0]) / np.e
        return [abs(end.species[n] - f * exact).max() for n, f in {"a": 1, "b": 1, "c": 2}.items()]

    coarse, fine = np.array(error(10)), np.array(error(20))
    assert fine.max() < 2e-3
    assert np.log2(coarse / fine).min() > 1.8


@pytest.mark.parametrize("preset", ["auto", slow("balanced"), "direct"])
def test_steady_species_with_drift_between_held_ends(preset):
    def value(x, t):
        return x[0] * (1 + t)

    drug = Species(
        "drug",
        steady=True,
        diffusivity=1.0,
        drift=lambda drug: fd.as_vector([2 * drug, 0]),
        boundary=value,
        supply=[1, 2],
    )
    run = Simulation(HKNZ(species=[drug], **STILL), SQUARE, BALL, bdf2(0.25, 0.5), preset=preset)
    run.run()
    end = run.snapshot()
    exact = 1.5 * np.expm1(2 * end.points[:, 0]) / np.expm1(2)
    np.testing.assert_allclose(end.species["drug"], exact, atol=6e-3)


def dosed(kind=GLSS, **more):
    """A drug is infused from t = 0.02 to 0.03 and then stays; the tumor dies in proportion."""
    drug = Species("drug", source=lambda t: fd.conditional(fd.And(t >= 0.02, t < 0.03), 500, 0))
    return kind(
        species=[drug],
        switches=[0.03, 0.02],
        source=lambda u, drug: -drug * (1 + u),
        **STILL | more,
    )


@pytest.mark.parametrize("step, tolerance", [(7e-4, None), (1e-2, 1e-4)])
def test_steps_land_on_switches_and_follow_the_closed_form(step, tolerance):
    box = replace(SQUARE, cells=[6, 6])
    run = Simulation(
        dosed(), box, BALL, bdf2(step, 0.05, tolerance), refinement=Refinement(levels=1)
    )
    start, reports = run.report.tumor_volume, run.run()
    volumes = {report.time: report.tumor_volume / start for report in reports}
    assert volumes[0.02] == pytest.approx(1, abs=1e-10)
    assert volumes[0.03] == pytest.approx(np.exp(-0.025), rel=3e-4)
    assert volumes[0.05] == pytest.approx(np.exp(-0.125), rel=3e-4)
    assert integral(run, "drug") == pytest.approx(5, rel=1e-7)


def test_a_species_is_recorded_and_resumes_in_mid_dose(tmp_path):
    def make(state=None):
        box = replace(SQUARE, cells=[6, 6])
        return Simulation(dosed(), box, BALL, bdf2(5e-3, 0.04), refinement=MOVING, state=state)

    whole = make()
    whole.run()
    record(make(), tmp_path, steps=4, plot=False)  # stops on a switch
    record(make(load_state(tmp_path)), tmp_path, steps=1, resume=True, plot=False)
    record(last := make(load_state(tmp_path)), tmp_path, resume=True)
    assert distance(last.snapshot(), whole.snapshot()) < 1e-6
    np.testing.assert_allclose(np.load(tmp_path / "final.npz")["drug"], 5)
    np.testing.assert_allclose(meshio.read(max(tmp_path.glob("fields/*"))).point_data["drug"], 5)
    with pytest.raises(InputError, match="state has the fields u, w, sigma, drug"):
        Simulation(GLSS(), SQUARE, BALL, bdf2(1e-3, 1), state=load_state(tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["paper", "second_order"])
def test_time_and_inflows_keep_the_order_of_hknz(scheme):
    inflows = {"u": {2: lambda t: 4 * t}, "sigma": lambda t: 6 * t}
    time = TimeStepping(step=2e-3, end=0.1, scheme=scheme)
    box = replace(SQUARE, symmetry=["y"])
    run = Simulation(HKNZ(inflows=inflows, **STILL), box, BALL, time)
    first, last = run.report, run.run()[-1]
    error = 1e-9 if scheme == "paper" else 1e-3  # the midpoint rule is exact
    assert last.tumor_volume - first.tumor_volume == pytest.approx(0.01, rel=error)
    assert last.nutrient_mass - first.nutrient_mass == pytest.approx(3 * 0.03, rel=error)


@pytest.mark.parametrize("kind", ["robin", "flux", "subclass"])
def test_nutrient_enters_by_a_robin_condition_or_a_flux(kind, caplog):
    """In a strip full of tumor σ″ = 4σ, so σ = A cosh 2x."""

    @dataclass(frozen=True, kw_only=True)
    class Robin(GLSS):
        def steady_nutrient(self, k, sigma, u, v):
            return super().steady_nutrient(k, sigma, u, v) + 3 * (sigma - 1) * v * fd.ds(2)

    values = STILL | {"consumption": 4.0, "chemotaxis": 0.0}
    inflow = 1.5 if kind == "flux" else lambda sigma: 3 * (1 - sigma)
    model = (
        Robin(**values) if kind == "subclass" else GLSS(inflows={"sigma": {2: inflow}}, **values)
    )
    box = Box([0, 0], [1, 0.1], [40, 1], element="q1")
    run = Simulation(model, box, 1.0, bdf2(1e-3, 1), supply=[], refinement=None)
    A = 1.5 / (2 * np.sinh(2)) if kind == "flux" else 3 / (2 * np.sinh(2) + 3 * np.cosh(2))
    end = run.snapshot()
    np.testing.assert_allclose(end.sigma, A * np.cosh(2 * end.points[:, 0]), rtol=1e-3)
    assert "no effect" not in caplog.text
    held = Simulation(model, box, 1.0, bdf2(1e-3, 1))
    assert ("no effect" in " ".join(held.warnings)) == (kind == "subclass")


def test_every_kind_of_coefficient_gives_the_same_run():
    mesh = fd.RectangleMesh(3, 3, 1.5, 1.5, originX=-1.5, originY=-1.5)
    x = fd.SpatialCoordinate(mesh)
    corners = np.array([[2 + a - b / 2 for b in (-0.9, 1)] for a in (-1, 1)])
    kinds = [
        lambda x: 2 + x[0] - x[1] / 2,
        2 + x[0] - x[1] / 2,
        fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(2 + x[0] - x[1] / 2),
        corners,
        Map(corners, [-1, -0.9], [1, 1]),
    ]

    def finish(**changes):
        model = replace(MODELS["smooth"], **changes)
        return after(3, "smooth", 6, model=model, refinement=MOVING).snapshot()

    expected = finish(source=lambda u, s, x: ((2 + x[0] - x[1] / 2) * s - 0.3) * (1 + u))
    assert distance(expected, finish(proliferation=2.0)) > 1e-4
    for kind in kinds:
        assert distance(finish(proliferation=kind), expected) < 1e-6
    named = finish(given={"P": kinds[-1]}, source=lambda u, sigma, P: (P * sigma - 0.3) * (1 + u))
    assert distance(named, expected) < 1e-6


def test_a_function_changed_between_steps_takes_effect():
    rate = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "DG", 0))
    model = GLSS(epsilon=0.09, source=lambda u, s: rate * (1 + u))
    run = Simulation(model, SQUARE, BALL, TimeStepping(step=1e-2, end=1))
    before = run.report.tumor_volume
    assert run.step().tumor_volume == pytest.approx(before, rel=1e-12)
    rate.assign(2)
    assert run.step().tumor_volume == pytest.approx(before / 0.98, rel=1e-10)


@pytest.mark.parametrize("preset", ["auto", slow("balanced"), "direct"])
def test_tensor_mobility_sets_the_decay_of_a_mode(preset):
    """With ψ = u²/2, cos(πx) cos(πy) decays at (m₁ + m₂) π² (2π²ε + 1/ε)."""
    model = HKNZ(
        mobility=np.tile(np.diag([0.01, 0.07]), (2, 2, 1, 1)),
        psi=Potential(lambda u: u * u / 2, lambda u: 0),
        **STILL,
    )
    box, time = Box([0, 0], [1, 1], [20, 20], element="q1"), bdf2(2e-3, 0.04)
    run = Simulation(
        model, box, lambda x: fd.cos(np.pi * x[0]) * fd.cos(np.pi * x[1]), time, preset=preset
    )
    rate = 0.08 * np.pi**2 * (2 * np.pi**2 * 0.09 + 1 / 0.09)
    assert run.run()[-1].u_max == pytest.approx(np.exp(-0.04 * rate), rel=5e-3)


def test_terms_with_names_of_their_own_get_their_arguments_in_order():
    def finish(**terms):
        return after(1, "smooth", model=replace(MODELS["smooth"], **terms)).snapshot()

    own = finish(
        mobility=lambda x: (1 + x) ** 2 / 2,
        source=lambda x, y, t=0.3: (1.7 * y - t) * (1 + x),
    )
    assert distance(own, finish()) < 1e-7
    assert distance(finish(mobility=lambda *a: (1 + a[0]) ** 2 / 2), own) < 1e-7


@dataclass(frozen=True, kw_only=True)
class InRegion(GLSS):
    def equations(self, k, new, past, scheme):
        e = super().equations(k, new, past, scheme)
        return replace(e, mass=lambda v: e.mass(v) + new[0] * v * fd.dx(3))


@pytest.mark.parametrize(
    "changes, words",
    [
        (
            {"source": lambda u, sigma, durg: durg, "species": [Species("drug")]},
            "did you mean drug",
        ),
        ({"source": lambda u, sigma: "fast"}, "source must return UFL"),
        ({"source": lambda u, x: x}, "source must have the shape"),
        ({"mobility": lambda u: fd.Identity(3)}, "mobility must have the shape"),
        ({"proliferation": lambda x: x[0]}, "proliferation must be at least 0"),
        ({"proliferation": lambda x: fd.sqrt(x[0])}, "proliferation is not finite"),
        ({"proliferation": lambda x: 900 * x[0] ** 2}, "time.step must be less"),
        ({"proliferation": Map(np.ones((2, 2)), [0, 0], [1, 1])}, "proliferation"),
        ({"proliferation": np.ones(5)}, "proliferation"),
        ({"epsilon": lambda x: 1}, "epsilon cannot vary"),
        ({"species": [Species("a"), Species("a")]}, "a names two"),
        ({"species": ["drug"]}, "Species"),
        ({"given": {"M": np.eye(2)}}, "M could be a matrix or values"),
        ({"proliferation": "vessels.png"}, "read_map"),
        ({"given": {"t": 1.0}}, "cannot name"),
        ({"given": {"a": "image.png"}}, "a must be a number"),
        ({"inflows": {"w": 1.0}}, "inflows are for"),
        ({"inflows": {"u": {9: 1.0}}}, "boundary tags"),
        ({"switches": [float("nan")]}, "switches"),
    ],
)
def test_bad_physics_is_named(changes, words):
    with pytest.raises(InputError, match=words):
        simulation("smooth", 4, model=replace(MODELS["smooth"], **changes))


def test_contradicting_or_empty_regions_are_refused_and_an_idle_supply_is_reported():
    assert "supply has no effect" in simulation("hknz", 4, supply=[1]).warnings[-1]
    with pytest.raises(InputError, match=r"\[2\] are in supply and have an inflow"):
        simulation("smooth", 4, model=GLSS(inflows={"sigma": {2: 1.0}}), supply=[1, 2])
    with pytest.raises(InputError, match="subdomain 3"):
        simulation("smooth", 4, model=InRegion())


def test_a_form_on_another_mesh_is_told_how_to_get_there():
    rate = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 1))

    @dataclass(frozen=True, kw_only=True)
    class Foreign(GLSS):
        def steady_nutrient(self, k, sigma, u, v):
            return super().steady_nutrient(k, sigma, u, v) + rate * v * fd.dx

    with pytest.raises(InputError, match="given="):
        Simulation(Foreign(), SQUARE, BALL, bdf2(1e-3, 1))


def test_record_calls_back_and_keeps_its_changes_and_warnings(tmp_path):
    seen = []

    def treat(run):
        seen.append(run.steps)
        if run.steps == 2:
            run.u.assign(-1)

    record(simulation("smooth", 4), tmp_path, steps=3, callback=treat, plot=False)
    volumes = np.genfromtxt(tmp_path / "history.csv", delimiter=",", names=True)["tumor_volume"]
    assert seen == [1, 2, 3]
    assert volumes[1] > 0.5
    np.testing.assert_allclose(volumes[2:], 0, atol=1e-12)
    assert "--accuracy" in json.loads((tmp_path / "run.json").read_text())["warnings"][0]

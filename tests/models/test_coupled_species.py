"""A species that is solved for together with the phase field, and the drift of u."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
    taylor_test,
)
from marks import slow_but
from small import MODELS, after, distance, simulation

from tumor_firedrake import InputError, Species, TimeStepping


def flowing(name="smooth", *, coupled=True, level=0.3):
    """A model whose tumor drifts down the gradient of a pressure that its growth raises."""
    pressure = Species(
        "p", steady=True, coupled=coupled, diffusivity=1.0, source=lambda u: 1 + u, boundary=level
    )
    return replace(MODELS[name], species=[pressure], drift=lambda u, p: -(1 + u) * p * fd.grad(p))


def bdf2(step, end=1.0):
    return TimeStepping(step=step, end=end, scheme="second_order")


@pytest.mark.parametrize("preset", slow_but(["auto", "balanced"], "auto"))
@pytest.mark.parametrize("name", slow_but(["smooth", "hknz"], "smooth"))
def test_presets_agree_with_the_direct_solver(name, preset):
    ours, direct = (
        after(3, name, model=flowing(name), time=bdf2(5e-4), preset=one, recover=False).snapshot()
        for one in (preset, "direct")
    )
    assert distance(ours, direct) < 2e-6
    np.testing.assert_allclose(ours.species["p"], direct.species["p"], atol=2e-6)
    assert ours.species["p"].min() == pytest.approx(0.3)


@pytest.mark.slow
def test_coupled_and_lagged_species_converge_to_each_other():
    def gap(step):
        runs = [
            simulation("smooth", model=flowing(coupled=coupled), time=bdf2(step, 0.02))
            for coupled in (True, False)
        ]
        for run in runs:
            run.run()
        return np.abs(runs[0].snapshot().u - runs[1].snapshot().u).max()

    assert gap(5e-4) < gap(1e-3) / 3


@pytest.mark.slow
def test_uniform_drift_carries_the_tumor_along():
    model = replace(
        MODELS["smooth"],
        proliferation=0.0,
        apoptosis=0.0,
        chemotaxis=0.0,
        drift=lambda u: (1 + u) * fd.as_vector([-1.0, 0.5]),
    )
    run = simulation("smooth", 40, model=model, time=bdf2(5e-3, 0.1))

    def centroid():
        x = fd.SpatialCoordinate(run.mesh)
        moments = [fd.assemble((1 + run.u) / 2 * x[i] * fd.dx) for i in range(2)]
        return np.array(moments) / run.report.tumor_volume

    start = centroid()
    volume = run.report.tumor_volume
    run.run()
    np.testing.assert_allclose(centroid() - start, [-0.1, 0.05], atol=3e-3)
    assert run.report.tumor_volume == pytest.approx(volume, rel=1e-12)


@pytest.mark.slow
def test_gradient_in_the_boundary_value_of_a_coupled_species():
    R = fd.FunctionSpace(fd.UnitIntervalMesh(1), "R", 0)
    level = fd.Function(R, val=0.3)
    continue_annotation()
    try:
        with set_working_tape():
            run = after(3, "smooth", 8, model=flowing(level=level), time=bdf2(2e-3))
            reduced = ReducedFunctional(
                fd.assemble((run.u * run.field("p")) ** 2 * fd.dx), Control(level)
            )
    finally:
        pause_annotation()
    assert taylor_test(reduced, level, fd.Function(R, val=1.0)) > 1.9


def test_what_cannot_hold_a_coupled_species_is_refused():
    with pytest.raises(InputError, match="preset paper"):
        after(1, "smooth", model=flowing(), preset="paper")
    with pytest.raises(InputError, match="second_order"):
        simulation("hknz", model=flowing("hknz"))

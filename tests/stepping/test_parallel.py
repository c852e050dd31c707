"""Several ranks give one rank's answer."""

import firedrake as fd
import numpy as np
import pytest
from endurance import endure
from small import MODELS, after, distance

from tumor_firedrake import Refinement, Simulation, TimeStepping


def check_against_one_rank(cases):
    """One launch for all cases, since starting Firedrake takes longer than they do."""
    for name, mesh, preset, options in cases:
        tight = {"snes_atol": 1e-10} if preset == "paper" else None
        together = after(
            2, name, *mesh, preset=preset, solver_parameters=tight, recover=False, **options
        )
        alone = after(2, name, *mesh, preset="direct", comm=fd.COMM_SELF, **options)
        assert distance(together.snapshot(), alone.snapshot()) < 1e-6, (name, preset)
        assert together.report.energy == pytest.approx(alone.report.energy)


@pytest.mark.parallel(2)
def test_two_ranks_match_one_rank_in_the_plane():
    adaptive = {"refinement": Refinement(levels=2, every_step=True)}
    cases = [(name, (6, 2), "auto", adaptive) for name in MODELS]
    check_against_one_rank([*cases, ("smooth", (12, 2), "balanced", {})])


@pytest.mark.slow
@pytest.mark.parallel([2, 3])
def test_ranks_match_one_rank():
    adaptive = {"refinement": Refinement(levels=2, every_step=True)}
    presets = ("paper", "balanced") if fd.COMM_WORLD.size == 2 else ("balanced",)
    cases = [(name, (12, 2), preset, {}) for name in MODELS for preset in presets]
    cases += [(name, (6, 2), "auto", adaptive) for name in MODELS]
    cases += [("smooth", (3, 3), "auto", {"refinement": Refinement(levels=1)})]
    cases += [("hknz", (12, 2, "q1"), "direct", {})]
    check_against_one_rank(cases)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_own_distributed_mesh():
    def finish(comm, refinement):
        mesh = fd.UnitSquareMesh(6, 6, diagonal="crossed", comm=comm)
        x = fd.SpatialCoordinate(mesh)
        u = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.tanh(8 * (x[0] - 0.4)))
        time = TimeStepping(step=1e-3, end=2e-3)
        run = Simulation(MODELS["smooth"], mesh, u, time, refinement=refinement, supply=[1, 3])
        report = run.run()[-1]
        return report.nodes, report.energy, report.nutrient_mass

    for refinement in (None, Refinement(levels=1)):
        expected = finish(fd.COMM_SELF, refinement)
        np.testing.assert_allclose(finish(fd.COMM_WORLD, refinement), expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_remeshing_wears_nothing_out():
    wear = endure(60, warm_up=20)
    assert wear.memory_growth < 0.1
    assert wear.objects_gained < 1000
    assert wear.kernels_loaded == 0
    assert wear.mass_drift < 1e-13
    assert wear.imbalance < 0.1
    assert wear.meshes > 1

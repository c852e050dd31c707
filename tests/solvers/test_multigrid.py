"""Geometric multigrid under `auto`: its transfers, when it is used, and its answers."""

from functools import partial

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from small import distance

from tumor_firedrake import GLSS, HKNZ, Balls, Box, Simulation, TimeStepping
from tumor_firedrake.meshing.box import box_grid
from tumor_firedrake.solvers import multigrid
from tumor_firedrake.solvers.interleaved import interleaved

BOX = Box([0, 0], [1, 0.8], [45, 32])


@pytest.fixture(autouse=True)
def small_meshes_count(monkeypatch):
    monkeypatch.setattr(multigrid, "_FEWEST_NODES", 100)


def run(model, domain=BOX, **options):
    time = TimeStepping(step=1e-3, end=6e-3)
    tumor = Balls([[0.4, 0.4]], [0.25])
    simulation = Simulation(model(epsilon=0.08), domain, tumor, time, recover=False, **options)
    simulation.run()
    return simulation


def preconditioner(simulation):
    return interleaved(simulation.solver.snes.ksp).ksp.pc


@pytest.mark.parametrize("cells", [[8, 5], [4, 6, 3]])
def test_halving_keeps_linear_functions(cells):
    upper = np.arange(2.0, 2 + len(cells))
    points = box_grid(Box([-1] * len(cells), list(upper), cells)).points
    kept, ends = multigrid.halving(points, (upper + 1) / cells, MPI.COMM_SELF)
    np.testing.assert_allclose(points[kept][ends].mean(axis=1), points, atol=1e-14)
    assert kept.mean() < 0.45


@pytest.mark.parallel([1, 2])
def test_multigrid_gives_the_direct_answer_in_fewer_iterations():
    fine = partial(run, HKNZ, Box([0, 0], [1, 0.8], [75, 56]))
    cycled = fine()
    plain = fine(solver_parameters={"interleaved_multigrid": 0})
    assert preconditioner(cycled).getType() == "python"
    assert cycled.report.krylov < 0.6 * plain.report.krylov
    assert distance(cycled.snapshot(), fine(preset="direct").snapshot()) < 2e-6


@pytest.mark.slow
def test_two_fields_with_a_mobility_that_changes(monkeypatch):
    made, model = [], partial(GLSS, mobility=30)
    original = multigrid.prolongations
    monkeypatch.setattr(multigrid, "prolongations", lambda *a: made.extend(original(*a)) or made)
    assert distance(run(model).snapshot(), run(model, preset="direct").snapshot()) < 2e-6
    assert made


def test_transposed_cycle_is_the_transpose():
    pc = preconditioner(simulation := run(HKNZ))
    x, y, forward, backward = (pc.getOperators()[0].createVecRight() for _ in range(4))
    x.array[:], y.array[:] = np.random.default_rng(0).normal(size=(2, 3 * simulation.report.nodes))
    pc.apply(x, forward)
    pc.applyTranspose(y, backward)
    assert pc.getType() == "python"
    assert y.dot(forward) == pytest.approx(x.dot(backward), rel=1e-9)
    x.array[:] = 2 * x.array_r  # the cycle remembers its last answer, but not for other values
    pc.apply(x, backward)
    np.testing.assert_allclose(backward.array_r, 2 * forward.array_r)


def test_ilu_stays_on_an_uneven_mesh_and_for_your_own_factorization():
    mesh = fd.UnitSquareMesh(40, 40)
    mesh.coordinates.dat.data[:] **= 1.2
    assert preconditioner(run(HKNZ, mesh)).getType() == "ilu"
    assert preconditioner(run(HKNZ, solver_parameters={"pc_factor_levels": 1})).getType() == "ilu"


@pytest.mark.parametrize("factor", [np.nan, 1.0])
def test_a_cycle_that_fails_or_does_not_help_is_dropped(monkeypatch, factor):
    calls = []

    def apply(self, pc, b, x):
        calls.append(self._levels[0][1].apply(b, x))
        x.scale(factor)

    monkeypatch.setattr(multigrid.Multigrid, "apply", apply)
    simulation = run(HKNZ)
    assert calls and preconditioner(simulation).getType() == "ilu"
    assert distance(simulation.snapshot(), run(HKNZ, preset="direct").snapshot()) < 2e-6


def test_a_kept_cycle_does_not_follow_the_matrix():
    """A longer step scales the stiff part. A cycle with the new residuals would be singular."""
    simulation = run(HKNZ)
    inner = interleaved(simulation.solver.snes.ksp)
    ksp = inner.ksp
    x, b = inner.matrix.mat.createVecs()
    b.array[:] = np.random.default_rng(0).normal(size=b.size)
    ksp.setTolerances(rtol=1e-6)
    ksp.solve(b, x)
    before = ksp.getIterationNumber()
    inner.matrix.mat.scale(2.0)
    ksp.solve(b, x)
    assert ksp.pc.getType() == "python"
    assert ksp.getIterationNumber() == before

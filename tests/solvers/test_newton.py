"""The transposed solve, and errors that are no numerical failures."""

import gc

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from firedrake.petsc import PETSc
from small import after, distance, simulation

from tumor_firedrake import Refinement
from tumor_firedrake.adjoint.transposed import solve_transposed
from tumor_firedrake.solvers.inexact import InexactNewton
from tumor_firedrake.solvers.newton import Newton
from tumor_firedrake.solvers.options import settings_for
from tumor_firedrake.solvers.presets import Presets
from tumor_firedrake.support.errors import StepFailure
from tumor_firedrake.support.forms import lumped

SYSTEMS = [(2, preset) for preset in ("auto", "robust", "balanced", "direct")]
SYSTEMS += [(3, "auto"), (3, "balanced")]
SYSTEMS += [(kind, p) for kind in ("nutrient", "species") for p in ("auto", "balanced", "direct")]


def system(kind, preset, dimension=2, options=None):
    """A Newton for a nonlinear form, and what a test needs to form its Jacobian."""
    mesh = fd.UnitSquareMesh(26, 24) if dimension == 2 else fd.UnitCubeMesh(9, 8, 8)
    V, x, dx_h = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh), lumped(mesh)
    old, tau = fd.Function(V).interpolate(fd.tanh(9 * (x[0] + x[1] ** 2 - 0.7))), fd.Constant(1e-3)
    presets, bcs = Presets(3 if kind == 3 else 2, False, dimension, mesh.comm.size), []
    if isinstance(kind, str):
        z, v, preset = fd.Function(V), fd.TestFunction(V), getattr(presets, kind)(preset)
        F = inner(grad(z), grad(v)) * dx + (z**3 + (1 + old) * z) * v * dx_h
        if kind == "species":
            F += 8 * z.dx(0) * v * dx
        bcs = [fd.DirichletBC(V, old, 1)]
    else:
        z, preset = fd.Function(fd.MixedFunctionSpace([V] * kind)), presets.phase(preset)
        (u, w, *s), (v, q, *r) = fd.split(z), fd.TestFunctions(z.function_space())
        F = (u - old) * v * dx_h + tau * (2 + old) * inner(grad(w), grad(v)) * dx
        F += (w - 10 * (u**3 - old)) * q * dx_h - 0.1 * inner(grad(u), grad(q)) * dx
        if s:
            F += (s[0] + tau * (s[0] - w)) * r[0] * dx_h + tau * inner(grad(s[0]), grad(r[0])) * dx
    z.subfunctions[0].assign(old)
    mass = fd.assemble(fd.TestFunction(V) * dx_h).dat.data_ro
    settings = settings_for("test", preset, options)
    method = InexactNewton if settings.interleaves else Newton
    return method(F, z, settings, mass=mass, bcs=bcs), F, z, bcs, tau


def check_transposed(*arguments):
    newton, F, z, bcs, tau = system(*arguments)
    b, expected = fd.Cofunction(z.function_space().dual()), fd.Function(z.function_space())
    rhs = np.random.default_rng(1).normal(1, 1, np.shape([p.dat.data_ro for p in z.subfunctions]))
    for part, values in zip(b.subfunctions, rhs, strict=True):
        part.dat.data_wo[:] = values
    held, found = [bc.reconstruct(g=0) for bc in bcs], None
    for _ in range(2):  # before any forward solve, and at a state that has had none
        found = solve_transposed(newton, rhs, found)
        fd.solve(fd.adjoint(fd.derivative(F, z)) == b, expected, bcs=held)
        values = np.array([part.dat.data_ro for part in expected.subfunctions])
        np.testing.assert_allclose(found, values, rtol=0, atol=1e-7 * np.abs(values).max())
        newton.solve()
        z *= 0.9
        tau.assign(2e-3)
    assert not solve_transposed(newton, 0 * rhs, found).any()
    newton.close()


@pytest.mark.parametrize("kind, preset", SYSTEMS)
def test_transposed_solve_matches_lu(kind, preset):
    check_transposed(kind, preset)


def test_transposed_solve_with_kept_multigrid():
    check_transposed("nutrient", "auto", 3)


def test_transposed_solve_ignores_a_lag():
    check_transposed(2, "auto", 2, {"snes_lag_jacobian": 3, "snes_lag_jacobian_persists": True})


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_transposed_solve_on_two_ranks():
    for kind, preset in SYSTEMS[:5] + SYSTEMS[6:8] + SYSTEMS[9:11]:
        check_transposed(kind, preset)


def test_transposed_solve_that_misses_its_tolerance_fails():
    newton, _, z, _, tau = system(2, "direct", 2, {"pc_type": "none"})
    tau.assign(10.0)
    with pytest.raises(StepFailure, match="relative residual"):
        solve_transposed(newton, np.random.default_rng(0).normal(size=(2, z.dat.data[0].size)))


class Raising(fd.PCBase):
    """Jacobi's method, until it is told what to raise."""

    error = None

    def initialize(self, pc):
        self.update(pc)

    def update(self, pc):
        self.diagonal = pc.getOperators()[1].getDiagonal()

    def apply(self, pc, x, y):
        if Raising.error is not None:
            raise Raising.error
        y.pointwiseDivide(x, self.diagonal)

    applyTranspose = apply


@pytest.mark.parametrize("steps", [0, 1])
@pytest.mark.parametrize(
    "error, expected",
    [
        (KeyboardInterrupt, KeyboardInterrupt),
        (MemoryError, MemoryError),
        (lambda: PETSc.Error(55), MemoryError),
    ],
)
def test_interrupt_and_lack_of_memory_stop_a_run_that_can_go_on(
    error, expected, steps, monkeypatch, caplog
):
    smoother = {"ksp_type": "chebyshev", "pc_type": "python", "pc_python_type": Raising}
    options = {"pc_type": "gamg", "mg_levels": smoother}
    run = after(steps, "smooth", nutrient_parameters=options)
    with monkeypatch.context() as patch, pytest.raises(expected):
        patch.setattr(Raising, "error", error())
        run.step()
    gc.collect()
    run.step()
    assert "trying" not in caplog.text
    assert distance(run.snapshot(), after(steps + 1, "smooth").snapshot()) < 1e-6


def test_mumps_without_memory_is_not_retried(caplog):
    with pytest.raises(MemoryError, match="ran out of memory"):
        after(1, "smooth", 64, preset="direct", solver_parameters={"mat_mumps_icntl_23": 1})
    assert "trying" not in caplog.text


@pytest.mark.parametrize("preset", ["auto", "balanced"])
def test_lent_solver_outlives_its_mesh(preset):
    run = simulation("smooth", 6, preset=preset, refinement=Refinement(levels=1, every_step=True))
    solver = run.solver
    ksp = solver.snes.ksp
    run.run(steps=3)
    assert run.solver is not solver
    del run
    gc.collect()
    assert solver.snes.getIterationNumber() > 0
    solver.solve()
    del solver
    gc.collect()
    assert ksp.pc.getType() in ("python", "fieldsplit")

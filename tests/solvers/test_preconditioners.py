"""Each preconditioner against its dense formula, and the iterations that it takes."""

from dataclasses import replace

import numpy as np
import pytest
from dense import Matrices, assert_same_matrix, reorder
from marks import slow
from numpy.linalg import inv
from scipy.linalg import block_diag
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve
from small import MODELS, STEPS, simulation

from tumor_firedrake import GLSS, Box, FourFinger, Refinement, Simulation, TimeStepping

TRIANGULAR = {"ksp_type": "bcgs", "pc_fieldsplit_schur_fact_type": "lower"}


def exact(*prefixes):
    return {f"{prefix}_pc_type": "lu" for prefix in prefixes}


FACTORS = exact("fieldsplit_1_left_aux", "fieldsplit_1_right_aux")


def preconditioner(name, preset, options, fields):
    """The inverse that the first step's last linear solve applied, and where it was formed."""
    run = simulation(name, 8, preset=preset, solver_parameters=options)
    start, found = run.snapshot(), {}
    points = run.mesh.coordinates.dat.data_ro
    node = np.linalg.norm(start.points[:, None] - points, axis=2).argmin(axis=1)

    def record(ksp, iteration, norm):
        if iteration == 0:
            x, y = ksp.getOperators()[0].createVecs()
            columns = []
            for column in np.eye(x.size):
                x.array[:] = column
                ksp.pc.apply(x, y)
                columns.append(y.array.copy())
            found.update(P=np.array(columns).T, u=run.solver.snes.getSolution().array_r[node])

    run.solver.snes.ksp.setMonitor(record)
    run.step()
    return inv(reorder(run, found["P"], fields)), Matrices(start), start, found["u"]


@pytest.mark.parametrize("triangular", [False, True])
def test_paper_hknz(triangular):
    options = FACTORS | exact("fieldsplit_0_fieldsplit_0_aux", "fieldsplit_0_fieldsplit_1_aux")
    P, d, _, _ = preconditioner(
        "hknz", "paper", options | (TRIANGULAR if triangular else {}), [1, 2, 0]
    )
    s, eps, tau = MODELS["hknz"].regularization, MODELS["hknz"].epsilon, STEPS["hknz"]
    A1 = s * s / eps * d.M + s * d.K
    factor = np.sqrt(eps / (2 * tau)) * A1 + s / tau * d.M
    expected = block_diag(A1, d.M / (2 * tau) + d.K / 4, factor @ inv(A1) @ factor)
    expected[2 * d.n :, : d.n] = triangular * s / tau * d.M
    assert_same_matrix(P, expected, 1e-8)


def test_paper_smooth():
    P, d, old, u = preconditioner("smooth", "paper", FACTORS | exact("fieldsplit_0_aux"), [0, 1])
    root = np.sqrt(STEPS["smooth"])
    A, B, C, _ = d.glss_blocks(MODELS["smooth"], root**2, u, old.u, old.sigma)
    S = -(C / root + B) @ inv(A) @ (root * A + d.M)
    P[:, d.n :] *= -1  # the paper's unknown is −w
    assert_same_matrix(P, np.block([[A, 0 * A], [B, -S]]), 1e-8)


def test_paper_obstacle():
    P, d, old, u = preconditioner("obstacle", "paper", FACTORS, [1, 0])
    root = np.sqrt(STEPS["obstacle"])
    A, B, C, _ = d.glss_blocks(MODELS["obstacle"], root**2, u, old.u, old.sigma)
    assert (np.abs(u) > 1).any()
    S = (C / root + B) @ inv(d.M) @ (root * A + d.M)
    P[:, : d.n] *= -1  # the paper's unknown is −w,
    P[: d.n] *= -1  # and its first equation has the other sign
    assert_same_matrix(P, np.block([[d.M, 0 * A], [-C, S]]), 1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_balanced(name):
    p, tau = MODELS[name], STEPS[name]
    options = {f"fieldsplit_0_{k}": v for k, v in FACTORS.items()} if name == "hknz" else FACTORS
    P, d, old, u = preconditioner(name, "balanced", options, [0, 1, 2][: 2 + (name == "hknz")])
    if name == "hknz":
        a, c = p.epsilon / 2 + p.alpha1 * tau, tau
        A = a * d.K + d.M * ((1.5 * u**2 - 0.5) / p.epsilon + p.alpha2 * tau)
        g = tau * p.regularization * p.proliferation / p.epsilon * np.maximum(1 - u**2, 0)
        B, C = d.M, tau * d.K + d.M * g
    else:
        a, g, c = p.surface_tension * p.epsilon, 0, np.zeros(d.n)
        A, B, C, _ = d.glss_blocks(p, tau, u, old.u, old.sigma)
        for weights, values, _ in d.rules:
            mobility = (1 + old.u[d.cells] @ values) ** 2 / 2
            np.add.at(c, d.cells, np.outer(tau * weights * mobility, values))
        c = np.maximum(c / B.diagonal(), 1e-8 * d.m**2 / a)
    s = (A - a * d.K).diagonal() / d.m
    left = np.maximum(1 / np.maximum(s, np.sqrt(a / c)) - g, 0)
    stable = d.m @ (s + g * a / c >= 0) / d.m.sum()
    right = np.maximum(
        1 / (np.maximum(g, np.sqrt(c / a)) - stable * np.minimum(s, 0) * c / a) - s, 0
    )
    schur = inv(inv(P)[: d.n, : d.n])
    assert_same_matrix(schur, 2 / 3 * (C + B * left) @ inv(d.M) @ (A + d.M * right), 1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_balanced_solves_the_transposed_system(name):
    run = simulation(name, 32, preset="balanced")
    run.step()
    ksp = run.solver.snes.ksp
    matrix = ksp.getOperators()[0]
    x, load = matrix.createVecs()
    load.array[:] = np.random.default_rng(0).normal(size=load.size)
    ksp.solveTranspose(load, x)
    expected = spsolve(csr_array(matrix.getValuesCSR()[::-1]).T, load.array)
    assert ksp.getIterationNumber() <= 20
    assert np.linalg.norm(x.array - expected) < 1e-6 * np.linalg.norm(expected)


def most_iterations(potential, preset, tau, levels=3, penalty=1e-5):
    """On a quadrant of the four-finger shape, with the paper's ε/h_f at three levels."""
    run = Simulation(
        GLSS(potential=potential, penalty=penalty, epsilon=0.04),
        Box([0, 0], [4, 4], [10, 10], symmetry=["x", "y"]),
        FourFinger(),
        TimeStepping(step=tau, end=1.0),
        refinement=Refinement(levels=levels),
        preset=preset,
        recover=False,
    )
    return max(report.krylov for report in run.run(steps=2))


@pytest.mark.parametrize(
    "potential, preset, tau, options, pinned",
    [
        ("smooth", "balanced", 1e-5, {}, 11),
        ("smooth", "balanced", 1e-2, {}, 11),
        ("smooth", "balanced", 1e-2, {"levels": 5}, 13),
        ("obstacle", "balanced", 1e-5, {}, 12),
        ("obstacle", "balanced", 1e-2, {"penalty": 1e-3}, 15),
        ("obstacle", "balanced", 1e-2, {"penalty": 1e-7}, 15),
        ("smooth", "paper", 1e-3, {}, 39),
        slow("obstacle", "paper", 1e-5, {}, 36),
        ("smooth", "auto", 1e-3, {}, 6),
    ],
    ids=str,
)
def test_glss_iteration_counts(potential, preset, tau, options, pinned):
    """Bi-CGSTAB's count moves by a fifth with the last bit of τ, so its median is pinned."""
    steps = tau * (1 + 4e-16 * np.arange(5 if preset == "paper" else 1))
    assert np.median([most_iterations(potential, preset, t, **options) for t in steps]) <= pinned


@pytest.mark.parametrize(
    "preset, options, pinned", [("paper", {}, 50), ("paper", TRIANGULAR, 35), ("balanced", {}, 12)]
)
def test_hknz_iteration_counts(preset, options, pinned):
    model = replace(MODELS["hknz"], epsilon=0.04)
    run = simulation("hknz", 48, model=model, preset=preset, solver_parameters=options)
    assert max(report.krylov for report in run.run(steps=3)) <= pinned

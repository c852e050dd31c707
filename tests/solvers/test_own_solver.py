"""The preconditioners in a plain Firedrake solver, on forms that are not the package's."""

import json
import re
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from marks import slow_but
from spinodal import ROWS, Spinodal

import tumor_firedrake
from tumor_firedrake import InputError, solver_parameters

BALANCED, DIRECT = solver_parameters("balanced"), solver_parameters("direct")
PAPER = solver_parameters("paper") | {"tau": 5e-6}
UNSYMMETRIC = Spinodal(mobility="degenerate", scales=(-3, 2, 5))


def manual():
    """The names that the examples of docs/preconditioners.md define."""
    text, names = (Path(__file__).parents[2] / "docs/preconditioners.md").read_text(), {}
    exec(next(c for c in re.findall(r"```python\n(.*?)```", text, re.S) if "def op" in c), names)
    return names


def assert_same(z, reference, tolerance=1e-6):
    for part, expected in zip(z.subfunctions, reference.subfunctions, strict=True):
        with part.dat.vec_ro as a, expected.dat.vec_ro as b:
            assert (a - b).norm() <= tolerance * b.norm()


def check(problem, options, cells=48, most=30, separated=True, **keywords):
    count, z = problem.iterations(cells, options, separated, **keywords)
    assert 1 < count <= most
    assert_same(z, problem.iterations(cells, DIRECT, separated)[1])
    return count


@pytest.mark.parametrize("name", slow_but(ROWS, "textbook", "Dirichlet on u and w"))
def test_forms(name):
    check(ROWS[name], BALANCED)


@pytest.mark.parametrize("separated", [False, True])
def test_iterations_are_flat_in_h(separated):
    coarse, fine = (Spinodal().iterations(n, BALANCED, separated)[0] for n in (48, 120))
    assert fine <= min(coarse + 2, 21)


@pytest.mark.slow
def test_signs_and_scales_change_nothing():
    plain = Spinodal().iterations(32, BALANCED, True)[0]
    for scales in [(-1, 1, 1), (1, -1, 1), (1, 1, -1), (2e5, -1, -1e-4), (-1e-12, -1e-12, 1e3)]:
        assert check(Spinodal(scales=scales), BALANCED, 32) <= plain + 2


@pytest.mark.slow
@pytest.mark.parametrize("mat_type", ["nest", "matfree"])
def test_matrix_types_and_named_subspaces(mat_type):
    problem = Spinodal(held=(0,), names=("c", "mu"))
    check(problem, BALANCED | {"mat_type": mat_type}, 24)


def test_options_reach_the_factors_of_named_subspaces():
    options = BALANCED | {"fieldsplit_1_left_aux_pc_type": "no_such_type"}
    with pytest.raises(fd.PETSc.Error) as caught:
        Spinodal(names=("c", "mu")).iterations(4, options)
    assert "no_such_type" in str(caught.value.__cause__)


@pytest.mark.parametrize("scales", [(1, 1, 1), (-2, 3, -1)], ids=str)
@pytest.mark.parametrize("lumped", [False, True])
def test_dictionary_of_the_manual(lumped, scales):
    options = manual()["solver_parameters"] | {"ksp_rtol": 1e-8}
    check(Spinodal(lumped=lumped, scales=scales), options)
    jacobi = {"fieldsplit_0": {"ksp_type": "preonly", "pc_type": "jacobi"}}
    check(Spinodal(lumped=lumped, scales=scales), options | jacobi, separated=False)


def test_paper_factors_take_tau_from_an_option_or_a_hint():
    count = check(Spinodal(), PAPER, 32)
    bare = solver_parameters("paper")
    assert check(Spinodal(), bare | {"fieldsplit_1_tau": 5e-6, "tau": 1.0}, 32) == count
    assert check(Spinodal(), bare, 32, appctx={"tau": fd.Constant(5e-6)}) == count
    assert Spinodal().iterations(32, bare | {"tau": 1e-3}, True)[0] > count


class Shifted(tumor_firedrake.BlockPC):
    def operator(self, b, v, p):
        return b.A(v, p) + b.M(v / b.weight, p)


def test_own_operator():
    options = BALANCED | {"fieldsplit_1_right_pc_python_type": "test_own_solver.Shifted"}
    check(Spinodal(scales=(1, -1, 1)), options, 32)


@pytest.mark.slow
def test_linear_assembled_and_restricted_problems():
    F, z, _, bcs = replace(UNSYMMETRIC, held=(0, 1)).problem(48, separated=True)
    W, J = z.function_space(), fd.derivative(F, z)
    expected, held = fd.Function(W), [bc.reconstruct(g=0) for bc in bcs]
    fd.solve(J == F, expected, bcs=held, solver_parameters=DIRECT)
    options = BALANCED | {"ksp_max_it": 30}
    for restrict in (False, True):
        problem = fd.LinearVariationalProblem(J, F, fd.Function(W), bcs=held, restrict=restrict)
        fd.LinearVariationalSolver(problem, solver_parameters=options).solve()
        assert_same(problem.u, expected)
    fd.solve(fd.assemble(J, bcs=held), z, fd.assemble(F), solver_parameters=options)
    assert_same(z, expected)


@pytest.mark.slow
def test_phase_field_among_other_fields_and_subdomains():
    """(u, w) come last, and the mobility is given region by region."""
    mesh = fd.UnitSquareMesh(24, 24)
    x, y = fd.SpatialCoordinate(mesh)
    left = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x < 0.5, 1, 0))
    right = fd.Function(left.function_space()).assign(1 - left)
    mesh = fd.RelabeledMesh(mesh, [left, right], [7, 8])
    x, y = fd.SpatialCoordinate(mesh)
    V = fd.FunctionSpace(mesh, "CG", 1)
    (n, u, w), (r, v, q) = fd.TrialFunctions(V * V * V), fd.TestFunctions(V * V * V)
    flux = inner(grad(w), grad(v))
    a = (n * r + inner(grad(n), grad(r)) + (u - n) * v + w * q) * dx + 1e-2 * flux * dx(7)
    a += 1e-6 * flux * dx(8) - 1e-2 * inner(grad(u), grad(q)) * dx - u * q * fd.ds
    L = (fd.sin(9 * x * y) * v + x * r) * dx
    options = {"ksp_type": "gmres", "ksp_rtol": 1e-8, "ksp_max_it": 30, "pc_type": "fieldsplit"}
    options |= {"pc_fieldsplit_0_fields": 0, "pc_fieldsplit_1_fields": "1,2"}
    options |= {"fieldsplit_0": {"ksp_type": "preonly", "pc_type": "lu"}}
    options |= {"fieldsplit_1": BALANCED | {"ksp_type": "preonly"}}
    z, expected = fd.Function(V * V * V), fd.Function(V * V * V)
    fd.solve(a == L, z, solver_parameters=options)
    fd.solve(a == L, expected, solver_parameters=DIRECT)
    assert_same(z, expected)


@pytest.mark.slow
@pytest.mark.parametrize("interface", ["solver", "solve"])
def test_pyadjoint(interface):
    from firedrake.adjoint import (
        Control,
        ReducedFunctional,
        continue_annotation,
        pause_annotation,
        set_working_tape,
    )

    def gradient(options):
        F, z, old, bcs = replace(UNSYMMETRIC, held=(0, 1)).problem(48, separated=True)
        control = old.copy(deepcopy=True)
        problem = fd.NonlinearVariationalProblem(F, z, bcs=bcs)
        solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options)
        continue_annotation()
        try:
            with set_working_tape():
                old.assign(control)
                for _ in range(2):
                    if interface == "solver":
                        solver.solve()
                    else:
                        fd.solve(F == 0, z, bcs=bcs, solver_parameters=options)
                    old.assign(z)
                value = fd.assemble(z[0] ** 4 * dx)
                J = ReducedFunctional(value, Control(control))
        finally:
            pause_annotation()
        J(control)
        return J.derivative()

    assert_same(gradient(BALANCED | {"ksp_max_it": 30}), gradient(DIRECT))


def dense(apply, matrix):
    x, y = matrix.createVecs()
    columns = []
    for column in np.eye(x.size):
        x.array[:] = column
        apply(x, y)
        columns.append(y.array.copy())
    return np.array(columns).T


def factors(**options):
    sides = ("left", "right")
    return {f"fieldsplit_1_{s}_aux_{key}": value for s in sides for key, value in options.items()}


@pytest.mark.parametrize(
    "held, options",
    [
        ((), BALANCED | factors(pc_gamg_coarse_eq_limit=10)),
        ((1,), BALANCED | factors(pc_gamg_coarse_eq_limit=10)),
        ((0,), PAPER),
        *(
            ((), BALANCED | factors(pc_type="python", pc_python_type=f"tumor_firedrake.{name}"))
            for name in ("RugeStuebenPC", "SmoothedAggregationPC", "ThresholdILUPC")
        ),
    ],
)
def test_transposes(held, options):
    F, z, _, bcs = replace(UNSYMMETRIC, held=held).problem(9, separated=True)
    problem = fd.NonlinearVariationalProblem(F, z, bcs=bcs)
    options = options | {"snes_type": "ksponly"}
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options)
    solver.solve()
    pc, matrix = solver.snes.ksp.pc, solver.snes.ksp.getOperators()[0]
    forward, backward = dense(pc.apply, matrix), dense(pc.applyTranspose, matrix)
    scale = np.abs(forward).max(axis=1, keepdims=True)
    np.testing.assert_allclose(backward.T / scale, forward / scale, atol=1e-9, rtol=0)


def cahn_hilliard(u, w, v, q):
    return u * v + inner(grad(w), grad(v)) + w * q - inner(grad(u), grad(q))


@pytest.mark.parametrize(
    "degrees, form, options, words",
    [
        ([1], lambda u, v: u * v, BALANCED, "one field"),
        ([2, 1], cahn_hilliard, BALANCED, "same element"),
        ([1] * 3, lambda u, w, n, v, q, r: u * v + w * q + n * r, BALANCED, "no two of its fields"),
        ([1, 1], cahn_hilliard, solver_parameters(pairs=("c", "mu")), "the fields are field0"),
        ([1, 1], lambda u, w, v, q: cahn_hilliard(u, w, v, q) - 2 * w * q, BALANCED, "backwards"),
        ([1, 1], lambda u, w, v, q: u * v + w * q, BALANCED, "does not depend"),
        ([1, 1], lambda u, w, v, q: (u + w) * v + (w - u) * q, BALANCED, "gradient"),
        ([1, 1], cahn_hilliard, solver_parameters("paper"), 'option "tau"'),
        ([1, 1], cahn_hilliard, PAPER | {"tau": "-1"}, "positive number"),
    ],
)
def test_other_forms_are_refused_by_name(degrees, form, options, words):
    mesh = fd.UnitSquareMesh(3, 3)
    W = fd.MixedFunctionSpace([fd.FunctionSpace(mesh, "CG", degree) for degree in degrees])
    tests = fd.TestFunctions(W)
    a, L = form(*fd.TrialFunctions(W), *tests) * dx, tests[0] * dx
    with pytest.raises(fd.PETSc.Error) as caught:
        fd.solve(a == L, fd.Function(W), solver_parameters=options)
    assert isinstance(caught.value.__cause__, InputError)
    assert words in str(caught.value.__cause__)


def test_presets_are_plain_fresh_dictionaries():
    for preset in ("auto", "balanced", "paper", "direct"):
        options = solver_parameters(preset)
        assert json.loads(json.dumps(options)) == options
        options.clear()
        assert solver_parameters(preset)
    with pytest.raises(InputError, match="balanced"):
        solver_parameters("balance")


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_two_ranks():
    for problem in (Spinodal(), Spinodal(held=(0,)), replace(UNSYMMETRIC, held=(1,))):
        check(problem, BALANCED)
    check(Spinodal(), PAPER, most=35)

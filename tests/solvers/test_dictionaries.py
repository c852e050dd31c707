"""The dictionaries on coupled, bounded, degenerate and weighted forms, in a plain solver."""

import logging
import subprocess
import sys
from pathlib import Path

import firedrake as fd
import forms
import numpy as np
import pytest
from firedrake import dx, grad, inner
from marks import slow_but
from spinodal import Spinodal

from tumor_firedrake import InputError, solver_parameters

DIRECT = solver_parameters("direct") | {"mat_mumps_icntl_24": 1}
PLAIN = [name for name in forms.FORMS if "Radau" not in name]
FLAT = [
    name for name in forms.FORMS if name.startswith(("tumor", "obstacle", "mobility", "weight"))
]


def check(name, options, cells=24):
    ours = forms.FORMS[name](cells)
    theirs = forms.FORMS[name](cells)
    count = ours.run(options)
    theirs.run(DIRECT)
    for a, b in zip(ours.z.subfunctions[:2], theirs.z.subfunctions, strict=False):
        assert fd.norm(a - b) <= 1e-6 * fd.norm(b)
    return count, ours.solver.snes.ksp.pc.getPythonContext()


@pytest.mark.parametrize("name", slow_but(PLAIN, "obstacle"))
def test_forms_match_mumps(name):
    assert check(name, solver_parameters("balanced"))[0] <= 40
    check(name, solver_parameters("auto"))


@pytest.mark.slow
def test_irksome_stages_match_mumps():
    """In a process of its own, since Irksome must add its types to UFL before any form is made."""
    script = f"""
import sys
sys.path = {[str(Path(__file__).parent), *sys.path]}
import irksome
from test_dictionaries import check, solver_parameters
assert check("two Radau stages", solver_parameters("balanced"))[0] <= 40
check("two Radau stages", solver_parameters("auto"))
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", FLAT)
def test_iterations_are_nearly_flat_in_h(name):
    coarse, fine = (forms.FORMS[name](n).run(solver_parameters("balanced")) for n in (64, 128))
    assert fine <= min(coarse + 8, 40)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_forms_on_two_ranks():
    for name in ("obstacle", "tumor with its nutrient", "Darcy"):
        for preset in ("balanced", "auto"):
            check(name, solver_parameters(preset))


@pytest.mark.slow
def test_fields_can_be_named_and_given_their_own_solvers():
    options = solver_parameters("balanced", pairs=("u", "w")) | {"fieldsplit_sigma_pc_type": "lu"}
    _, pc = check("tumor with its nutrient", options)
    assert pc.system.solvers[1]._ksp.pc.getType() == "lu"
    with pytest.raises(fd.PETSc.Error) as caught:
        check("Darcy", solver_parameters("balanced", pairs=[(0, "velocity")]))
    assert "field0 and velocity do not have one element" in str(caught.value.__cause__)


@pytest.mark.slow
def test_auto_starts_with_ilu_and_falls_back_when_the_step_is_long(caplog):
    _, pc = check("constant mobility", solver_parameters("auto"), cells=8)
    assert str(pc.system) == "block ILU"
    with caplog.at_level(logging.INFO, "tumor_firedrake"):
        _, pc = check("constant mobility", solver_parameters("auto"), cells=110)
    assert "BalancedPair" in str(pc.system)
    assert "block ILU has taken too many iterations" in caplog.text


@pytest.mark.slow
def test_auto_serves_a_form_without_a_pair_and_an_assembled_matrix(caplog):
    V = forms.P1(8)
    W = V * fd.FunctionSpace(V.mesh(), "DG", 0)
    for space in (W, V * V):
        a = inner(fd.TrialFunction(space), fd.TestFunction(space)) * dx
        right = fd.assemble(fd.TestFunctions(space)[0] * dx)
        z = fd.Function(space)
        fd.solve(fd.assemble(a), z, right, solver_parameters=solver_parameters("auto"))
        np.testing.assert_allclose(z.sub(0).dat.data_ro, 1, atol=1e-7)
    (warning,) = [line for line in caplog.messages if "MUMPS" in line]  # ILU serves the second
    assert "not scalars with the same element" in warning


def test_factors_are_kept_while_they_serve(monkeypatch):
    from tumor_firedrake.preconditioners.balanced import BalancedPair

    renewals = []
    renew = BalancedPair.renew
    monkeypatch.setattr(BalancedPair, "renew", lambda *a: renewals.append(renew(*a)))
    Spinodal().iterations(24, solver_parameters("balanced"), True, steps=4)
    assert len(renewals) <= 2


@pytest.mark.slow
def test_bounds_on_the_mass_balance_are_served_too():
    """That is not the obstacle problem, but it is what a swap of the test functions gives."""
    found = []
    for preset in ("direct", "balanced", "auto"):
        problem = forms.obstacle(16)
        q, v = fd.TestFunctions(problem.z.function_space())
        problem.F = fd.replace(problem.F, {problem.F.arguments()[0]: fd.as_vector([-v, q])})
        del problem.options["snes_linesearch_type"]
        problem.run(solver_parameters(preset), steps=1)
        found.append(problem.z.sub(0).dat.data_ro)
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-6)


@pytest.mark.parametrize("preset", ["auto", "balanced"])
def test_what_cannot_be_solved_raises(preset):
    V = forms.P1(6)
    (u, w), (v, q) = fd.TrialFunctions(V * V), fd.TestFunctions(V * V)
    nothing = fd.Constant(np.nan)
    a = (u * v + inner(grad(w), grad(v)) + w * q - inner(grad(u), grad(q))) * dx
    with pytest.raises(fd.ConvergenceError):
        fd.solve(
            a == nothing * v * dx, fd.Function(V * V), solver_parameters=solver_parameters(preset)
        )
    with pytest.raises(fd.ConvergenceError):
        options = solver_parameters(preset) | {"ksp_max_it": 1}
        fd.solve(
            a == v * dx + fd.SpatialCoordinate(V.mesh())[0] * q * dx,
            fd.Function(V * V),
            solver_parameters=options,
        )
    with pytest.raises(InputError, match="pairs"):
        solver_parameters(preset, pairs="c, mu")


@pytest.mark.slow
def test_a_lagged_preconditioner_does_not_lag_the_matrix():
    found = []
    for preset in ("direct", "auto"):
        problem = forms.FORMS["mobility (1 − u²)₊"](12)
        lag = {"snes_lag_preconditioner": -2, "snes_lag_preconditioner_persists": True}
        problem.run(
            solver_parameters(preset) | {"snes_type": "ksponly"} | (lag if found else {}), 3
        )
        found.append(problem.z.sub(0).dat.data_ro)
    np.testing.assert_allclose(*found, atol=1e-6)

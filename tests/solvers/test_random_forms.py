"""On seeded random systems, a dictionary gives MUMPS's solution or raises."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from marks import slow_but

from tumor_firedrake import InputError, solver_parameters
from tumor_firedrake.models import lumped


def random_system(seed):
    """A linear problem in u, w and perhaps a nutrient, and whether it is one that people write.

    The order of fields and equations is random, and so are each one's sign and scale, the weight,
    the mobility, the potential's curvature and the conditions. All numbers are Constants, and the
    orders are few, so that seeds share their kernels.
    """
    random = np.random.default_rng(seed)
    mesh = fd.UnitSquareMesh(14, 12)
    x, y = fd.SpatialCoordinate(mesh)
    V = fd.FunctionSpace(mesh, "CG", 1)
    fields, equations = [
        ((0, 1), (0, 1)),
        ((0, 1), (1, 0)),
        ((1, 0), (0, 1)),
        ((2, 0, 1), (2, 0, 1)),
        ((0, 2, 1), (1, 0, 2)),
    ][seed % 5]
    W = fd.MixedFunctionSpace([V] * len(fields))

    def scale():
        return fd.Constant(random.choice([-1, 1]) * 10 ** random.uniform(-6, 6))

    def nodal(expression):
        return fd.Function(V).interpolate(expression)

    unknowns = [scale() * fd.TrialFunctions(W)[place] for place in fields]
    tests = [scale() * fd.TestFunctions(W)[place] for place in equations]
    u, w, *nutrient = unknowns
    v, q, *r = tests
    front = nodal(fd.tanh((fd.Constant(random.uniform(0.2, 0.7)) - x - y**2 / 3) / 0.08))
    front.dat.data[:] = np.clip(1.1 * front.dat.data_ro, -1, 1)
    weight = nodal(x + 1e-12)
    weight.dat.data[:] **= random.integers(3)
    mobility = fd.Function(V)
    values = front.dat.data_ro
    mobility.dat.data[:] = [1 + 0 * values, (1 + values) ** 2, 1 - values**2][random.integers(3)]
    mobility.dat.data[:] *= 10 ** random.uniform(-6, -2)
    curvature = fd.Function(V)
    curvature.dat.data[:] = random.uniform(0, 50) + random.choice([0, 1e5]) * (values == 1)
    dm = lumped(mesh) if seed % 2 else dx

    a = weight * (u * v + (w - curvature * u) * q) * dm
    a += weight * (mobility * inner(grad(w), grad(v)) - 0.05 * inner(grad(u), grad(q))) * dx
    L = weight * (front * v + y * q) * dx
    if nutrient:
        (sigma,), (r,) = nutrient, r
        a += (
            weight
            * (inner(grad(sigma - 0.1 * u), grad(r)) + (sigma + u) * r + sigma * (q - v / 100))
            * dx
        )
        L += weight * r * dx
    fixed = [place for place in range(len(W)) if random.random() < 0.3]
    bcs = [fd.DirichletBC(W.sub(place), 0, 2) for place in fixed]
    return a, L, bcs, fields == equations or not bcs


def solution(a, L, bcs, options):
    z = fd.Function(a.arguments()[1].function_space())
    fd.solve(a == L, z, bcs=bcs, solver_parameters=options)
    return [part.dat.data_ro for part in z.subfunctions]


def check(seed):
    a, L, bcs, is_usual = random_system(seed)
    # Iterative refinement makes MUMPS a reference at any scale.
    try:
        expected = solution(a, L, bcs, solver_parameters("direct") | {"mat_mumps_icntl_10": -3})
    except fd.ConvergenceError:  # a condition has replaced the wrong equation, and left it singular
        assert not is_usual
        return
    for preset in ("auto", "balanced"):
        try:
            found = solution(a, L, bcs, solver_parameters(preset))
        except (fd.PETSc.Error, fd.ConvergenceError) as error:
            assert isinstance(error.__cause__ or error, InputError | fd.ConvergenceError)
            assert not is_usual, (seed, preset)
            continue
        for ours, theirs in zip(found, expected, strict=True):
            largest = a.ufl_domains()[0].comm.allreduce(np.abs(theirs).max(), op=max)
            np.testing.assert_allclose(
                ours, theirs, atol=1e-5 * largest, err_msg=f"{seed} {preset}"
            )


@pytest.mark.parametrize("kind", slow_but(range(10), 0))
def test_random_systems_match_mumps_or_raise(kind):
    for seed in range(kind, 50, 10):
        check(seed)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_random_systems_on_two_ranks():
    for seed in (101, 103, 110, 113):
        check(seed)

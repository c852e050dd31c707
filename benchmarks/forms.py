"""Krylov iterations of the dictionaries on the forms that people have, in a plain solver.

    python benchmarks/forms.py [CELLS ...] [--only NAME ...] [--preset auto]

Each form takes two steps from a disc with a developed interface, with ε = 0.02 on the unit square.
An entry is the most iterations of any linear solve to 1e-8.
"""

import argparse
from dataclasses import dataclass, field
from functools import cache, partial

import firedrake as fd
from firedrake import div, dot, dx, grad, inner

from tumor_firedrake import solver_parameters
from tumor_firedrake.models import lumped

EPSILON = 0.02


@dataclass
class Problem:
    """F(z) = 0 for one step from `old`. `keywords` go to the solver."""

    F: fd.Form
    z: fd.Function
    old: fd.Function
    bcs: list = field(default_factory=list)
    options: dict = field(default_factory=dict)
    bounds: tuple | None = None
    keywords: dict = field(default_factory=dict)

    def run(self, options, steps=2):
        """The most iterations of any linear solve."""
        problem = fd.NonlinearVariationalProblem(self.F, self.z, bcs=self.bcs)
        options = self.options | options
        solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options, **self.keywords)
        counts = [0]
        solver.snes.ksp.setPostSolve(lambda ksp, b, x: counts.append(ksp.getIterationNumber()))
        for _ in range(steps):
            solver.solve(bounds=self.bounds)
            self.old.assign(self.z)
        self.solver = solver
        return max(counts)


@cache
def square(cells):
    return fd.UnitSquareMesh(cells, cells)


def disc(mesh, centre=(0.5, 0.5), height=1.0):
    """A slightly oval tumor. With a `height` above 1 it is cut off, and has pure phases."""
    x, y = fd.SpatialCoordinate(mesh) - fd.Constant(centre)
    profile = fd.tanh((0.25 - fd.sqrt(1.2 * x**2 + y**2)) / (2**0.5 * EPSILON))
    return fd.max_value(-1, fd.min_value(1, fd.Constant(height) * profile))


def start(*spaces, **shape):
    """The unknown and its old value, whose first field is a disc."""
    z = fd.Function(fd.MixedFunctionSpace(spaces))
    z.sub(0).interpolate(disc(spaces[0].mesh(), **shape))
    return z, z.copy(deepcopy=True)


def P1(cells, name=None):
    return fd.FunctionSpace(square(cells), "CG", 1, name=name)


def potential(u, u0, w, q, dm=dx, weight=1):
    """The chemical potential's equation, with a linear, stabilized ψ′."""
    force = (2 * (u - u0) + u0**3 - u0) / EPSILON
    return weight * (w - force) * q * dm - weight * EPSILON * inner(grad(u), grad(q)) * dx


def pair(cells, mobility=None, power=0, lump=False, dt=1e-2, height=1.0, w_first=False):
    """Plain Cahn–Hilliard, with a mobility, or with the weight x to some power."""
    z, old = start(P1(cells), P1(cells), centre=(0.0 if power else 0.5, 0.5), height=height)
    order = slice(None, None, -1 if w_first else 1)
    if w_first:
        for function in (z, old):
            function.sub(1).assign(function.sub(0))
    u, w = fd.split(z)[order]
    u0, _ = fd.split(old)[order]
    v, q = fd.TestFunctions(z.function_space())[order]
    dm = lumped(square(cells)) if lump else dx
    weight = fd.SpatialCoordinate(square(cells))[0] ** power if power else 1
    m = fd.Constant(dt) * (mobility(u0) if mobility else 1)
    F = weight * (u - u0) * v * dm + weight * m * inner(grad(w), grad(v)) * dx
    return Problem(F + potential(u, u0, w, q, dm, weight), z, old)


def obstacle(cells, lump=False, dt=1e-4):
    """The double obstacle itself. The bounds on u go with the potential's equation."""
    z, old = start(P1(cells), P1(cells), height=1.3)
    W = z.function_space()
    u, w = fd.split(z)
    q, v = fd.TestFunctions(W)
    dm = lumped(square(cells)) if lump else dx
    F = EPSILON * inner(grad(u), grad(q)) * dx - (w + old[0] / EPSILON) * q * dm
    F += (u - old[0]) * v * dm + fd.Constant(dt) * inner(grad(w), grad(v)) * dx
    lower = fd.Function(W).assign(fd.PETSc.NINFINITY)
    upper = fd.Function(W).assign(fd.PETSc.INFINITY)
    lower.sub(0).assign(-1)
    upper.sub(0).assign(1)
    options = {"snes_type": "vinewtonrsls", "snes_linesearch_type": "basic", "snes_max_it": 100}
    return Problem(F, z, old, options=options, bounds=(lower, upper))


def tumor(cells):
    """GLSS with its nutrient in the same system, all implicit."""
    z, old = start(P1(cells, "u"), P1(cells, "w"), P1(cells, "sigma"))
    W = z.function_space()
    z.sub(2).assign(1)
    u, w, sigma = fd.split(z)
    v, q, r = fd.TestFunctions(W)
    dt = fd.Constant(1e-3)
    F = (u - old[0] - dt * sigma * (1 + u)) * v * dx
    F += dt * (1 + old[0]) ** 2 / 2 * inner(grad(w), grad(v)) * dx
    F += (w - 0.1 * (u**3 - old[0]) / EPSILON + 5 * sigma) * q * dx
    F -= 0.1 * EPSILON * inner(grad(u), grad(q)) * dx
    F += inner(grad(sigma) - 0.03 * grad(u), grad(r)) * dx + sigma * (1 + u) * r * dx
    return Problem(F, z, old, [fd.DirichletBC(W.sub(2), 1, "on_boundary")])


def darcy(cells):
    """With a Raviart–Thomas velocity and a pressure that is constant on each cell."""
    mesh = square(cells)
    flow = fd.FunctionSpace(mesh, "RT", 1, name="velocity"), fd.FunctionSpace(mesh, "DG", 0)
    z, old = start(P1(cells), P1(cells), *flow)
    u, w, velocity, p = fd.split(z)
    v, q, force, r = fd.TestFunctions(z.function_space())
    dt = fd.Constant(1e-4)
    F = (u - old[0] + dt * dot(velocity, grad(old[0]))) * v * dx + dt * inner(grad(w), grad(v)) * dx
    F += (dot(velocity - w * grad(old[0]), force) - p * div(force) + div(velocity) * r) * dx
    return Problem(F + potential(u, old[0], w, q), z, old)


def navier_stokes(cells):
    """Model H in a closed box, on Taylor–Hood elements."""
    velocities = fd.VectorFunctionSpace(square(cells), "CG", 2)
    z, old = start(P1(cells), P1(cells), velocities, P1(cells))
    W = z.function_space()
    u, w, velocity, p = fd.split(z)
    u0, _, velocity0, _ = fd.split(old)
    v, q, force, r = fd.TestFunctions(W)
    dt = fd.Constant(1e-3)
    F = (u - u0) * v * dx + dt * inner(0.1 * grad(w) - u0 * velocity, grad(v)) * dx
    F += dot((velocity - velocity0) / dt + grad(velocity) * velocity + u0 * grad(w), force) * dx
    F += (0.1 * inner(grad(velocity), grad(force)) - p * div(force) + div(velocity) * r) * dx
    constants = fd.VectorSpaceBasis(constant=True, comm=W.comm)
    nullspace = fd.MixedVectorSpaceBasis(W, [W.sub(0), W.sub(1), W.sub(2), constants])
    bcs = [fd.DirichletBC(W.sub(2), 0, "on_boundary")]
    return Problem(F + potential(u, u0, w, q), z, old, bcs, keywords={"nullspace": nullspace})


def three_phases(cells):
    """Two of three volume fractions, then their potentials, with a full matrix of mobilities."""
    z, old = start(*[P1(cells)] * 4, centre=(0.3, 0.5))
    for function in (z, old):
        function.sub(1).interpolate(disc(square(cells), (0.72, 0.5)))
    a, b, wa, wb = fd.split(z)
    va, vb, qa, qb = fd.TestFunctions(z.function_space())
    dt = fd.Constant(1e-4)
    F = (a - old[0]) * va * dx + dt * inner(grad(2 * wa - wb), grad(va)) * dx
    F += (b - old[1]) * vb * dx + dt * inner(grad(2 * wb - wa), grad(vb)) * dx
    F += potential(a, old[0], wa - (1 + a) * (1 + b) ** 2 / EPSILON, qa)
    F += potential(b, old[1], wb - (1 + b) * (1 + a) ** 2 / EPSILON, qb)
    return Problem(F, z, old)


class RadauStages:
    """Two Radau IIA stages, as Irksome sets them up. Import that before any form is made."""

    def __init__(self, cells):
        self.z, _ = start(P1(cells), P1(cells))

    def run(self, options, steps=2):
        from irksome import Dt, RadauIIA, TimeStepper

        u, w = fd.split(self.z)
        v, q = fd.TestFunctions(self.z.function_space())
        F = (Dt(u) * v + inner(grad(w), grad(v)) + (w - (u**3 - u) / EPSILON) * q) * dx
        F -= EPSILON * inner(grad(u), grad(q)) * dx
        t = fd.Constant(0.0)
        stepper = TimeStepper(
            F, RadauIIA(2), t, fd.Constant(2e-5), self.z, solver_parameters=options
        )
        counts = [0]
        stepper.solver.snes.ksp.setPostSolve(
            lambda ksp, b, x: counts.append(ksp.getIterationNumber())
        )
        for _ in range(steps):
            stepper.advance()
        self.solver = stepper.solver
        return max(counts)


def in_both(u):
    return fd.max_value(1 - u**2, 0)


def in_one(u):
    return (1 + u) ** 2 / 2


FORMS = {
    "constant mobility": pair,
    "tumor with its nutrient": tumor,
    "obstacle": obstacle,
    "obstacle, lumped": partial(obstacle, lump=True),
    "mobility (1 + u)²/2": partial(pair, mobility=in_one, height=1.05),
    "mobility (1 − u²)₊": partial(pair, mobility=in_both, height=1.05),
    "mobility (1 − u²)₊, lumped": partial(pair, mobility=in_both, height=1.05, lump=True),
    "mobility (1 − u²)₊, w first": partial(pair, mobility=in_both, height=1.05, w_first=True),
    "weight r": partial(pair, power=1, dt=1e-4),
    "weight r, lumped": partial(pair, power=1, dt=1e-4, lump=True),
    "weight r²": partial(pair, power=2, dt=1e-4),
    "weight r², lumped": partial(pair, power=2, dt=1e-4, lump=True),
    "Darcy": darcy,
    "Navier–Stokes": navier_stokes,
    "three phases": three_phases,
    "two Radau stages": RadauStages,
}


def main():
    import irksome  # noqa: F401

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", nargs="*", type=int, default=[48, 96, 192], help="cells a side")
    parser.add_argument("--only", nargs="*", choices=FORMS, default=FORMS, metavar="NAME")
    parser.add_argument("--preset", default="balanced")
    flags = parser.parse_args()
    say = fd.PETSc.Sys.Print
    say("| Form |", *(f"h = 1/{cells} |" for cells in flags.cells))
    for name in flags.only:
        counts = [FORMS[name](cells).run(solver_parameters(flags.preset)) for cells in flags.cells]
        say(f"| {name} |", *(f"{count} |" for count in counts))


if __name__ == "__main__":
    main()

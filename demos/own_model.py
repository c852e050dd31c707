"""Your own mesh, initial data, model term and solver options, step by step."""

import options  # isort: skip

import firedrake as fd
from ufl.core.expr import Expr

from tumor_firedrake import GLSS, Refinement, Simulation, TimeStepping, record

flags = options.parse(__doc__)
epsilon = 0.03


def ellipse(x: Expr) -> Expr:
    return fd.tanh(0.3 * (1 - fd.sqrt((x[0] / 0.45) ** 2 + (x[1] / 0.3) ** 2)) / (2**0.5 * epsilon))


def saturating_growth(u: Expr, sigma: Expr) -> Expr:
    return 3 * sigma / (0.5 + sigma) * (1 + u)


simulation = Simulation(
    GLSS(epsilon=epsilon, consumption=20.0, source=saturating_growth),
    fd.UnitDiskMesh(2),
    ellipse,
    TimeStepping(step=2e-3, end=0.3),
    refinement=Refinement(levels=2 if flags.quick else 4),
    preset="balanced",
    solver_parameters={"fieldsplit_1_left_aux_pc_type": "cholesky"},
)

for _ in range(2):
    report = simulation.step()
    uptake = fd.assemble(simulation.sigma * (1 + simulation.u) / 2 * fd.dx)
    fd.PETSc.Sys.Print(f"t = {report.time:g}: {report.krylov} iterations, uptake {uptake:.4f}")

record(simulation, flags.out, steps=2 if flags.quick else None, overwrite=flags.overwrite)

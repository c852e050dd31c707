"""Whole steps of spinodal decomposition in a plain solver: the dictionaries against two rivals.

    python benchmarks/race.py [SIZE ...] [--steps N]

The rivals are MUMPS, and the classic Schur approximation H M⁻¹ H with a constant H = M + √(τκ) K,
whose multigrid hierarchy is built once, by hypre if PETSc has it. Each solver starts anew from
noise and from a developed interface. Its time is the CPU time a step, from making the solver to the
end of the last step, with all assembly and set-up. Kernels are compiled beforehand on a small mesh.
"""

import argparse
from time import process_time

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner
from firedrake.petsc import PETSc

from tumor_firedrake import solver_parameters

KAPPA = 1e-2
TAU = 5e-6
# The dimension, the cells a side, and whether MUMPS takes part. Elsewhere it takes minutes.
SIZES = {
    "2d_30k": (2, 122, True),
    "2d_130k": (2, 254, True),
    "2d_500k": (2, 499, False),
    "3d_70k": (3, 32, False),
    "3d_300k": (3, 52, False),
}


class ConstantFactors(fd.PCBase):
    """H⁻¹ M H⁻¹, with one V-cycle for each H."""

    def initialize(self, pc):
        V = self.get_appctx(pc)["space"]
        p = fd.TrialFunction(V)
        v = fd.TestFunction(V)
        H = p * v * dx + (TAU * KAPPA) ** 0.5 * inner(grad(p), grad(v)) * dx
        self.mass = fd.assemble(p * v * dx).petscmat
        self.work = self.mass.createVecRight()
        self.cycle = PETSc.PC().create(pc.comm)
        self.cycle.setOperators(fd.assemble(H).petscmat)
        self.cycle.setType("hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg")

    def update(self, pc):
        pass

    def apply(self, pc, x, y):
        self.cycle.apply(x, y)
        self.mass.mult(y, self.work)
        self.cycle.apply(self.work, y)

    applyTranspose = apply


CLASSIC = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-8,
    "ksp_gmres_restart": 60,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "lower",
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "ilu"},
    "fieldsplit_1": {
        "ksp_type": "preonly",
        "pc_type": "python",
        "pc_python_type": f"{__name__}.ConstantFactors",
    },
}


def space(dimension, cells):
    if dimension == 2:
        return fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)
    return fd.FunctionSpace(fd.BoxMesh(cells, cells, cells, 1 / 3, 1 / 3, 1 / 3), "CG", 1)


def initial(V, start):
    """Synthetic noise, or an oval drop with the equilibrium profile."""
    if start == "noise":
        return fd.RandomGenerator(fd.PCG64(seed=2)).uniform(V, 0.62, 0.64)
    x = fd.SpatialCoordinate(V.mesh())
    side = 1.0 if len(x) == 2 else 1 / 3
    offset = x / side - fd.as_vector([0.5] * len(x))
    distance = side * (0.3 - fd.sqrt(1.5 * offset[0] ** 2 + inner(offset, offset)))
    return fd.Function(V).interpolate((1 + fd.tanh(distance * (50 / KAPPA) ** 0.5)) / 2)


def run(V, start, options, steps):
    """The seconds a step, and the last c."""
    z = fd.Function(V * V)
    z.sub(0).assign(initial(V, start))
    old = z.copy(deepcopy=True)
    c, mu = fd.split(z)
    v, q = fd.TestFunctions(V * V)
    F = ((c - old[0]) * v + TAU * inner(grad((mu + old[1]) / 2), grad(v))) * dx
    F += ((mu - 200 * c * (1 - c) * (1 - 2 * c)) * q - KAPPA * inner(grad(c), grad(q))) * dx
    started = process_time()
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(F, z),
        solver_parameters=options | {"snes_rtol": 1e-8},
        appctx={"space": V},
    )
    for _ in range(steps):
        solver.solve()
        old.assign(z)
    seconds = (process_time() - started) / steps
    solver.snes.destroy()
    return seconds, z.sub(0).dat.data_ro.copy()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", default=list(SIZES))
    parser.add_argument("--steps", type=int, default=5)
    flags = parser.parse_args()
    ours = {name: solver_parameters(name) for name in ("balanced", "auto")}
    print("| Size | Start | MUMPS | classic | balanced | auto | Gains | Largest difference |")
    for size in flags.sizes:
        dimension, cells, with_mumps = SIZES[size]
        rivals = {"classic": CLASSIC} | (
            {"MUMPS": solver_parameters("direct")} if with_mumps else {}
        )
        for options in (rivals | ours).values():
            run(space(dimension, 4), "noise", options, 1)
        V = space(dimension, cells)
        for start in ("noise", "interface"):
            results = {name: run(V, start, x, flags.steps) for name, x in (rivals | ours).items()}
            seconds = {name: result[0] for name, result in results.items()}
            best = min(seconds[name] for name in rivals)
            times = [f"{seconds.get(name, np.nan):.2f}" for name in ("MUMPS", "classic", *ours)]
            gains = ", ".join(f"{best / seconds[name]:.1f}×" for name in ours)
            gap = max(np.abs(c - results["classic"][1]).max() for _, c in results.values())
            print("|", " | ".join([size, start, *times, gains, f"{gap:.0e}"]), "|", flush=True)


if __name__ == "__main__":
    main()

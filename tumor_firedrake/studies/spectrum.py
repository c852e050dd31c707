"""The eigenvalues of the preconditioned Jacobian, with exact solves for the factors."""

from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..models import GLSS
from ..parameters import Box, Refinement, TimeStepping
from ..shapes import Balls
from ..simulation import Simulation
from ..support.data import Array
from .catalogue import PRESETS
from .files import COLOURS, figure, write_csv

_EXACT = {f"fieldsplit_{block}_aux_pc_type": "lu" for block in ("1_left", "1_right")}
_TAUS = (1e-5, 1e-3, 1e-2)


def eigenvalues(potential: str, preset: str, tau: float, size: float) -> Array:
    """All eigenvalues of P⁻¹J, the Jacobian J under a preset's preconditioner P.

    J is taken at the solution of a quarter disc's first step, at the paper's ε and h_f. The matrix
    is formed densely, a column at a time, so the square's side `size` must be small.
    """
    cells = round(size / 0.1)
    options = _EXACT | {"ksp_max_it": 2000}
    if (potential, preset) == ("smooth", "paper"):  # elsewhere the first block is diagonal
        options["fieldsplit_0_aux_pc_type"] = "lu"
    simulation = Simulation(
        GLSS(potential=potential),
        Box([0, 0], [size, size], [cells, cells], symmetry=["x", "y"]),
        Balls([[0, 0]], [0.6 * size]),
        TimeStepping(step=tau, end=tau),
        refinement=Refinement(levels=2),
        preset=preset,
        solver_parameters=options,
        recover=False,
        comm=MPI.COMM_SELF,
    )
    simulation.step()
    solver = simulation.solver
    columns: list[Array] = []

    def tabulate(ksp: Any, iteration: int, norm: float) -> None:
        """A monitor, since Firedrake's preconditioners can be applied only during a solve."""
        if not columns:
            matrix = ksp.getOperators()[0]
            x, y = matrix.createVecs()
            for column in matrix[:, :].T:
                x.array[:] = column
                ksp.pc.apply(x, y)
                columns.append(y.array.copy())

    solver.snes.ksp.setMonitor(tabulate)
    solver.solve()
    return np.linalg.eigvals(np.array(columns).T)


def write_spectrum(out: Path, quick: bool) -> None:
    """Write spectrum.csv and spectrum.png, for both potentials and presets and three steps τ."""
    rows = []
    stem = out / "spectrum"
    title = "Eigenvalues of the preconditioned Jacobian"
    print(f"spectrum: {title}", flush=True)
    with figure(stem, 2, len(_TAUS), title) as (whole, axes):
        cases = [(potential, tau) for potential in ("smooth", "obstacle") for tau in _TAUS]
        for (potential, tau), ax in zip(cases, axes, strict=True):
            for preset, colour in zip(PRESETS, COLOURS, strict=False):
                values = eigenvalues(potential, preset, tau, 0.4 if quick else 0.8)
                size = np.sort(np.abs(values))
                labels = (potential, tau, preset)
                print(f"  {labels}: |λ| from {size[0]:.3g} to {size[-1]:.3g}", flush=True)
                ax.semilogy(np.linspace(0, 1, len(size)), size, color=colour, label=preset)
                names = ("potential", "tau", "preset", "real", "imaginary")
                rows += [dict(zip(names, (*labels, z.real, z.imag), strict=True)) for z in values]
            ax.set(
                title=f"{potential}, τ = {tau:g}", xlabel="share of the eigenvalues", ylabel="|λ|"
            )
            ax.set_ylim(top=2, bottom=min(ax.get_ylim()[0], 0.05))
            ax.grid()
        whole.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    write_csv(stem, rows)

"""The named sets of solver options. `options` explains the keys that begin with `tumor_`."""

from dataclasses import dataclass

from petsctools import flatten_parameters

from ..preconditioners.dictionaries import (
    GAMG,
    GMRES,
    LU,
    SOR_GAMG,
    Options,
    balanced_product,
    fieldsplit,
    python_pc,
    schur_product,
    schur_split,
)
from ..support.errors import InputError

AUTO_ERROR = 5e-7  # that `auto` leaves in the phase field
_MOST_ITERATIONS = 300  # of a linear solve with `auto`
_NEWTON = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "basic",
    "snes_max_it": 30,
    "snes_rtol": 0.0,
    "snes_atol": 1e-8,
    "snes_stol": 1e-11,
    "snes_divergence_tolerance": -3,  # unlimited: a change of the active set is no divergence
    "tumor_layout": "standard",
    "tumor_norm": "nodal",
    "tumor_guess": "extrapolated",
}
_PAPER_NEWTON = _NEWTON | {
    "snes_max_it": 20,
    "snes_rtol": 1e-12,
    "snes_atol": 1e-6,
    "snes_stol": 0.0,
    "snes_force_iteration": True,
    "tumor_norm": "euclidean",
    "tumor_guess": "previous",
}


@dataclass(frozen=True)
class Presets:
    """The options of each preset for one kind of system, dimension and number of ranks."""

    fields: int  # 2 for (u, w), 3 for (u, w, σ)
    obstacle: bool
    dimension: int
    ranks: int
    coupled: int = 0  # further species among the unknowns

    def phase(self, name: str) -> Options:
        """The options for (u, w), or (u, w, σ) if the nutrient is not quasi-steady."""
        if name == "paper" and self.coupled:
            raise InputError("the preset paper has no block for a coupled species; take another")
        build = {
            "paper": self._paper_glss if self.fields == 2 else self._paper_hknz,
            "balanced": self._balanced,
            "direct": lambda: _NEWTON | LU,
            "auto": self._block_ilu,
            "robust": self._lagged_lu if self.dimension == 2 else self._balanced,
        }[name]
        return flatten_parameters(build())

    def nutrient(self, name: str) -> Options:
        """The options for a quasi-steady nutrient."""
        krylov = {"mat_type": "aij", "ksp_rtol": 1e-10, "ksp_max_it": 500}
        if name == "paper":
            options = krylov | {"ksp_type": "minres"} | self._serial("SmoothedAggregationPC")
        elif name == "direct" or (name == "robust" and self.dimension == 2):
            options = LU
        elif name == "auto":
            inner = self._factorization("cholesky") if self.dimension == 2 else SOR_GAMG
            options = self._interleaved(inner, ksp_type="cg", error=2e-8, setup_cost=15)
        else:
            options = GMRES | krylov | GAMG
        return flatten_parameters(_NEWTON | options)

    def species(self, name: str) -> Options:
        """The options for a further field, whose operator need not be symmetric."""
        if name == "direct" or (name == "robust" and self.dimension == 2):
            options = LU
        elif name == "auto" and self.dimension == 2:
            inner = self._factorization("lu")
            options = self._interleaved(inner, ksp_type="gmres", error=2e-8, setup_cost=15)
        else:
            options = GMRES | GAMG | {"ksp_rtol": 1e-10}
        return flatten_parameters(_NEWTON | options)

    def _serial(self, name: str) -> Options:
        """One of the paper's inner solvers, which work on one rank; GAMG on more."""
        return python_pc(name) if self.ranks == 1 else SOR_GAMG

    def _paper_hknz(self) -> Options:
        """MINRES with the block diagonal diag(A₁, A₂, −Ŝ) of section 6.1."""
        amg = self._serial("RugeStuebenPC")
        blocks = python_pc("HKNZPotentialPC", aux=amg), python_pc("HKNZNutrientPC", aux=amg)
        schur = schur_product("HKNZFactorPC", "HKNZPotentialPC", "HKNZFactorPC", amg)
        return (
            _PAPER_NEWTON
            | {"tumor_layout": "saddle", "mat_type": "aij", "pc_fieldsplit_schur_scale": 1.0}
            | {"ksp_type": "minres", "ksp_rtol": 1e-10, "ksp_max_it": 500}
            | schur_split("diag", ("1,2", "0"), fieldsplit("additive", None, *blocks), schur)
        )

    def _paper_glss(self) -> Options:
        """Bi-CGSTAB with the lower triangular preconditioners of sections 6.2 and 6.3."""
        inner = self._serial("ThresholdILUPC" if self.dimension == 2 else "SmoothedAggregationPC")
        options = _PAPER_NEWTON | {"mat_type": "aij", "ksp_type": "bcgs"}
        options |= {"ksp_rtol": 1e-12, "ksp_max_it": 500, "ksp_divtol": 1e30}
        if self.obstacle:
            schur = schur_product("PaperLeftPC", "MassPC", "PaperRightPC", inner)
            return options | schur_split("lower", ("1", "0"), {"pc_type": "jacobi"}, schur)
        schur = schur_product("PaperLeftPC", "PotentialPC", "PaperRightPC", inner, product_sign=-1)
        options |= schur_split("lower", ("0", "1"), python_pc("PotentialPC", aux=inner), schur)
        return options | {"tumor_layout": "saddle"}

    def _balanced(self) -> Options:
        """GMRES with w eliminated and the balanced Ŝ; then a V-cycle for each further field."""
        schur = balanced_product()
        if self.obstacle and self.dimension == 2:
            # Large aggregates fit a thin inactive strip badly.
            schur["right"]["aux"] = schur["right"]["aux"] | {
                "pc_gamg_aggressive_coarsening": 0,
                "mg_levels": GAMG["mg_levels"] | {"ksp_max_it": 2},
            }
        split = schur_split("full", ("1", "0"), {"pc_type": "jacobi"}, schur)
        for last in range(2, self.fields + self.coupled):
            earlier = ",".join(map(str, range(last)))
            split = fieldsplit("multiplicative", (earlier, str(last)), split, GAMG)
        return _NEWTON | GMRES | split

    def _block_ilu(self) -> Options:
        """Inexact Newton and GMRES, with ILU(k) on the nodes' blocks."""
        # In 3D a level of fill doubles the factors, and saves only a quarter of the iterations.
        levels = 1 if self.dimension == 2 else 0
        ilu: Options = {"pc_type": "ilu", "pc_factor_levels": levels}
        if self.ranks > 1:
            ilu = {"pc_type": "asm", "sub": ilu}
        if self.dimension == 2 and not self.obstacle:  # else its set-up costs more than it saves
            ilu["multigrid"] = 2.2
        if levels == 0:  # ILU(0) needs more iterations, and each is cheaper
            ilu["ksp_max_it"] = 2 * _MOST_ITERATIONS
        setup_cost = 0 if self.obstacle else 3
        return self._inexact_newton(ilu, setup_cost=setup_cost)

    def _lagged_lu(self) -> Options:
        """Inexact Newton and GMRES, with an LU factorization that is kept for many steps."""
        return self._inexact_newton(self._factorization("lu"), setup_cost=12)

    def _factorization(self, kind: str) -> Options:
        if self.ranks > 1:
            return {"pc_type": kind, "pc_factor_mat_solver_type": "mumps"}
        return {"pc_type": kind, "pc_factor_mat_ordering_type": "amd"}

    def _inexact_newton(self, inner: Options, setup_cost: float) -> Options:
        # The penalty's rows give two digits at once, and on a rough solve the active set cycles.
        forcing = 1e-4 if self.obstacle else 1e-2
        krylov = {"ksp_type": "gmres", "ksp_gmres_restart": 60, "error": 1e-7, "forcing": forcing}
        linear = self._interleaved(inner, setup_cost=setup_cost, **krylov)
        return _NEWTON | linear | {"snes_atol": AUTO_ERROR}

    def _interleaved(self, inner: Options, **more: object) -> Options:
        options = {"ksp_rtol": 1e-12, "ksp_max_it": _MOST_ITERATIONS, **inner, **more}
        outer = {"mat_type": "matfree", "ksp_type": "preonly"}
        return outer | python_pc("InterleavedPC", interleaved=options)


def with_gradient_tolerance(preset: Options) -> Options:
    """A preset that stops at an estimated error, with under a thousandth of that error."""
    if "interleaved_error" not in preset:
        return preset
    error = preset["interleaved_error"]
    # Newton's test stays clear of round-off; a linear problem has only the Krylov solver's.
    return preset | {"interleaved_error": 1e-5 * error, "snes_atol": 5e-3 * error}


def with_tolerance(preset: Options, error: float) -> Options:
    """A preset that stops at an estimated error, with the given one if that is the larger."""
    if "interleaved_error" not in preset or error <= AUTO_ERROR:
        return preset
    factor = error / AUTO_ERROR
    return preset | {key: factor * preset[key] for key in ("interleaved_error", "snes_atol")}

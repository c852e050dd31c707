"""The named sets of solver options. `options` explains the keys that begin with `tumor_`."""

from dataclasses import dataclass
from typing import Any

from petsctools import flatten_parameters

from ..support import checks

Options = dict[str, Any]

_ERROR = 5e-7  # that `auto` leaves in the phase field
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
LU = {
    "mat_type": "aij",
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}
_GMRES = {
    "mat_type": "aij",
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_gmres_restart": 60,
    "ksp_rtol": 1e-8,
    "ksp_max_it": 300,
}
_SOR_GAMG: Options = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_threshold_scale": 0.0,  # filtering the coarse levels too only makes them dense
    "pc_gamg_aggressive_coarsening": 1,
    "pc_gamg_coarse_eq_limit": 500,
    "pc_gamg_reuse_interpolation": False,
    "mg_levels": {"ksp_type": "richardson", "ksp_max_it": 2, "pc_type": "sor"},
}
# PETSc has no transpose of SOR on an unsymmetric matrix, and its test for a zero pivot is absolute.
_ILU = {"pc_type": "ilu", "pc_factor_zeropivot": 0.0}
_GAMG: Options = _SOR_GAMG | {
    "mg_levels": {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "bjacobi", "sub": _ILU},
    "mg_coarse_sub_pc_factor_zeropivot": 0.0,
}


def _python(name: str, **inner: Any) -> Options:
    return {"pc_type": "python", "pc_python_type": f"tumor_firedrake.{name}", **inner}


def _split(kind: str, fields: tuple[str, str] | None, first: Options, second: Options) -> Options:
    options = {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": kind,
        "fieldsplit_0": {"ksp_type": "preonly", **first},
        "fieldsplit_1": {"ksp_type": "preonly", **second},
    }
    return options | {f"pc_fieldsplit_{i}_fields": f for i, f in enumerate(fields or ())}


def _schur(form: str, fields: tuple[str, str], first: Options, second: Options) -> Options:
    return _split("schur", fields, first, second) | {"pc_fieldsplit_schur_fact_type": form}


def _product(left: str, middle: str, right: str, inner: Options, **more: Any) -> Options:
    return _python(
        "SchurProductPC",
        left=_python(left, aux=inner),
        middle=_python(middle, aux={"pc_type": "mat"}),
        right=_python(right, aux=inner),
        **more,
    )


def _balanced_product() -> Options:
    inner = _GAMG | {"pc_mg_multiplicative_cycles": 2}
    return _product("BalancedLeftPC", "MassPC", "BalancedRightPC", inner)


def solver_parameters(preset: str = "balanced") -> Options:
    """A flat dictionary of options for your own solver of a Cahn–Hilliard system in (u, w).

    The first test function must go with the mass balance. `balanced` needs nothing else, and `auto`
    stands for it. `paper` has the paper's factors, which need the time step as the option "tau".
    `direct` is MUMPS. Newton's method is left to you.
    """
    if checks.choice("preset", preset, ("auto", "balanced", "paper", "direct")) == "direct":
        return dict(LU)
    paper = _product("PaperLeftPC", "MassPC", "PaperRightPC", _GAMG)
    form, schur = ("lower", paper) if preset == "paper" else ("full", _balanced_product())
    mass = _python("MassPC", aux={"pc_type": "asm", "sub": _ILU})
    split = _split("schur", None, mass, schur) | {"pc_fieldsplit_schur_fact_type": form}
    # Preconditioned from the left, GMRES is indifferent to the scale of either equation.
    krylov = {key: value for key, value in _GMRES.items() if key not in ("mat_type", "ksp_pc_side")}
    return flatten_parameters(krylov | split | _python("CahnHilliardPC"))


@dataclass(frozen=True)
class Presets:
    """The options of each preset for one kind of system, dimension and number of ranks."""

    fields: int  # 2 for (u, w), 3 for (u, w, σ)
    obstacle: bool
    dimension: int
    ranks: int

    def phase(self, name: str) -> Options:
        """The options for (u, w), or (u, w, σ) if the nutrient is not quasi-steady."""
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
            inner = self._factorization("cholesky") if self.dimension == 2 else _SOR_GAMG
            options = self._interleaved(inner, ksp_type="cg", error=2e-8, setup_cost=15)
        else:
            options = _GMRES | krylov | _GAMG
        return flatten_parameters(_NEWTON | options)

    def species(self, name: str) -> Options:
        """The options for a further field, whose operator need not be symmetric."""
        if name == "direct" or (name == "robust" and self.dimension == 2):
            options = LU
        elif name == "auto" and self.dimension == 2:
            inner = self._factorization("lu")
            options = self._interleaved(inner, ksp_type="gmres", error=2e-8, setup_cost=15)
        else:
            options = _GMRES | _GAMG | {"ksp_rtol": 1e-10}
        return flatten_parameters(_NEWTON | options)

    def _serial(self, name: str) -> Options:
        return _python(name) if self.ranks == 1 else _SOR_GAMG

    def _paper_hknz(self) -> Options:
        amg = self._serial("RugeStuebenPC")
        blocks = _python("HKNZPotentialPC", aux=amg), _python("HKNZNutrientPC", aux=amg)
        schur = _product("HKNZFactorPC", "HKNZPotentialPC", "HKNZFactorPC", amg)
        return (
            _PAPER_NEWTON
            | {"tumor_layout": "saddle", "mat_type": "aij", "pc_fieldsplit_schur_scale": 1.0}
            | {"ksp_type": "minres", "ksp_rtol": 1e-10, "ksp_max_it": 500}
            | _schur("diag", ("1,2", "0"), _split("additive", None, *blocks), schur)
        )

    def _paper_glss(self) -> Options:
        inner = self._serial("ThresholdILUPC" if self.dimension == 2 else "SmoothedAggregationPC")
        options = _PAPER_NEWTON | {"mat_type": "aij", "ksp_type": "bcgs"}
        options |= {"ksp_rtol": 1e-12, "ksp_max_it": 500, "ksp_divtol": 1e30}
        if self.obstacle:
            schur = _product("PaperLeftPC", "MassPC", "PaperRightPC", inner)
            return options | _schur("lower", ("1", "0"), {"pc_type": "jacobi"}, schur)
        schur = _product("PaperLeftPC", "PotentialPC", "PaperRightPC", inner, product_sign=-1)
        options |= _schur("lower", ("0", "1"), _python("PotentialPC", aux=inner), schur)
        return options | {"tumor_layout": "saddle"}

    def _balanced(self) -> Options:
        schur = _balanced_product()
        if (
            self.obstacle and self.dimension == 2
        ):  # large aggregates fit a thin inactive strip badly
            schur["right"]["aux"] = schur["right"]["aux"] | {
                "pc_gamg_aggressive_coarsening": 0,
                "mg_levels": _GAMG["mg_levels"] | {"ksp_max_it": 2},
            }
        split = _schur("full", ("1", "0"), {"pc_type": "jacobi"}, schur)
        if self.fields == 3:
            split = _split("multiplicative", ("0,1", "2"), split, _GAMG)
        return _NEWTON | _GMRES | split

    def _block_ilu(self) -> Options:
        # More fill pays where one factorization serves many steps, as it does for HKNZ in 2D.
        levels = 2 if self.dimension == 2 and self.fields == 3 else 1
        ilu = {"pc_type": "ilu", "pc_factor_levels": levels}
        if self.ranks > 1:
            ilu = {"pc_type": "asm", "sub": ilu}
        if self.dimension == 2 and not self.obstacle:  # else its set-up costs more than it saves
            ilu["multigrid"] = 2.2
        setup_cost = 0 if self.obstacle else 3 if self.dimension == 2 else 8
        return self._inexact_newton(ilu, setup_cost=setup_cost)

    def _lagged_lu(self) -> Options:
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
        return _NEWTON | linear | {"snes_atol": _ERROR}

    def _interleaved(self, inner: Options, **more: Any) -> Options:
        options = {"ksp_rtol": 1e-12, "ksp_max_it": 300, **inner, **more}
        outer = {"mat_type": "matfree", "ksp_type": "preonly"}
        return outer | _python("InterleavedPC", interleaved=options)


def tightened(preset: Options) -> Options:
    """A preset that stops at an estimated error, with under a thousandth of that error."""
    if "interleaved_error" not in preset:
        return preset
    error = preset["interleaved_error"]
    # Newton's test stays clear of round-off; a linear problem has only the Krylov solver's.
    return preset | {"interleaved_error": 1e-5 * error, "snes_atol": 5e-3 * error}


def eased(preset: Options, error: float) -> Options:
    """A preset that stops at an estimated error, with the given one if that is the larger."""
    if "interleaved_error" not in preset or error <= _ERROR:
        return preset
    factor = error / _ERROR
    return preset | {key: factor * preset[key] for key in ("interleaved_error", "snes_atol")}

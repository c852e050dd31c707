"""PETSc options for the block preconditioners, and the parts that they are composed of."""

from typing import Any

from petsctools import flatten_parameters

from ..support import checks

Options = dict[str, Any]  # a value is a number, a string, None for a flag, or nested options

LU = {
    "mat_type": "aij",
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}
GMRES = {
    "mat_type": "aij",
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_gmres_restart": 60,
    "ksp_rtol": 1e-8,
    "ksp_max_it": 300,
}
SOR_GAMG: Options = {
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
GAMG: Options = SOR_GAMG | {
    "mg_levels": {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "bjacobi", "sub": _ILU},
    "mg_coarse_sub_pc_factor_zeropivot": 0.0,
}


def python_pc(name: str, **inner: object) -> Options:
    """One of this package's preconditioners, with the options under its prefixes."""
    return {"pc_type": "python", "pc_python_type": f"tumor_firedrake.{name}", **inner}


def fieldsplit(
    kind: str, fields: tuple[str, str] | None, first: Options, second: Options
) -> Options:
    """A split in two, by the numbers of the fields in each, with a preconditioner for each."""
    options = {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": kind,
        "fieldsplit_0": {"ksp_type": "preonly", **first},
        "fieldsplit_1": {"ksp_type": "preonly", **second},
    }
    return options | {f"pc_fieldsplit_{i}_fields": f for i, f in enumerate(fields or ())}


def schur_split(form: str, fields: tuple[str, str], first: Options, second: Options) -> Options:
    """Eliminate the first split. `form` is PETSc's: `diag`, `lower`, `upper` or `full`."""
    return fieldsplit("schur", fields, first, second) | {"pc_fieldsplit_schur_fact_type": form}


def schur_product(left: str, middle: str, right: str, inner: Options, **more: object) -> Options:
    """Ŝ = L X⁻¹ R from the names of three operators. L and R are inverted by `inner`."""
    return python_pc(
        "SchurProductPC",
        left=python_pc(left, aux=inner),
        middle=python_pc(middle, aux={"pc_type": "mat"}),
        right=python_pc(right, aux=inner),
        **more,
    )


def balanced_product() -> Options:
    """The balanced Ŝ, with two V-cycles for each factor."""
    inner = GAMG | {"pc_mg_multiplicative_cycles": 2}
    return schur_product("BalancedLeftPC", "MassPC", "BalancedRightPC", inner)


def solver_parameters(preset: str = "balanced") -> Options:
    """A flat dictionary of options for your own solver of a Cahn–Hilliard system in (u, w).

    The first test function must go with the mass balance. `balanced` needs nothing else, and `auto`
    stands for it. `paper` has the paper's factors, which need the time step as the option "tau".
    `direct` is MUMPS. Newton's method is left to you.
    """
    if checks.choice("preset", preset, ("auto", "balanced", "paper", "direct")) == "direct":
        return dict(LU)
    paper = schur_product("PaperLeftPC", "MassPC", "PaperRightPC", GAMG)
    form, schur = ("lower", paper) if preset == "paper" else ("full", balanced_product())
    mass = python_pc("MassPC", aux={"pc_type": "asm", "sub": _ILU})
    split = fieldsplit("schur", None, mass, schur) | {"pc_fieldsplit_schur_fact_type": form}
    # Preconditioned from the left, GMRES is indifferent to the scale of either equation.
    krylov = {key: value for key, value in GMRES.items() if key not in ("mat_type", "ksp_pc_side")}
    return flatten_parameters(krylov | split | python_pc("CahnHilliardPC"))

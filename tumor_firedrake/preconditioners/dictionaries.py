"""PETSc options for the block preconditioners, and the parts that they are composed of."""

from collections.abc import Iterable
from typing import Any

from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from ..support import checks
from ..support.guards import install_guards

install_guards()  # a user's own solver may import nothing else before it compiles kernels

Options = dict[str, Any]  # a value is a number, a string, None for a flag, or nested options
Field = str | int  # the name of a subspace, or its number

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
# For the fields beside a pair: one that diffuses, and any others, whose pressure may be singular.
SCALAR_SOLVER = GAMG
FLOW_SOLVER = LU | {"mat_mumps_icntl_24": 1}
_KRYLOV: Options = {
    "ksp_type": "python",
    "ksp_python_type": "tumor_firedrake.EquilibratedGMRES",
    "ksp_gmres_restart": 60,
    "ksp_rtol": 1e-8,
    "ksp_max_it": 300,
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


class _UnlessAssembled(str):
    """A `mat_type` that gives way to that of a matrix which has been assembled already.

    Firedrake refuses an option that differs from such a matrix's type, and else keeps the matrix.
    """

    def __ne__(self, other: object) -> bool:
        return False


def solver_parameters(
    preset: str = "balanced", pairs: Iterable[Field] | Iterable[Iterable[Field]] = ()
) -> Options:
    """A flat dictionary of options for your own solver of a Cahn–Hilliard system.

    The system may have further fields, and any order of fields and equations. The dictionary sets
    the linear solver alone, to a true relative residual of 1e-8.

    Args:
        preset: `auto` is the fastest, and falls back by itself. `balanced` has Schur factors whose
            iterations are flat in h. `paper` has the paper's, which need the time step as the
            option "tau". `direct` is MUMPS.
        pairs: the names or numbers of u and w, such as `("c", "mu")`, or a list of such pairs. By
            default they are found from the Jacobian.
    """
    preset = checks.choice("preset", preset, ("auto", "balanced", "paper", "direct"))
    fields = [
        str(field)
        for entry in checks.items("pairs", pairs)
        for field in ([entry] if isinstance(entry, Field) else checks.items("pairs", entry))
    ]
    if preset == "direct":
        return dict(LU)
    options = _KRYLOV | _pair_options(preset) | python_pc("CahnHilliardPC")
    if preset == "auto":
        options |= python_pc("AutoPC") | {"mat_type": _UnlessAssembled("matfree")}
    return options | ({"pairs": ",".join(fields)} if fields else {})


def asks_for_balanced(prefix: str) -> bool:
    """Whether the options under a prefix are the `balanced` ones, but for the inner solvers'."""
    options = PETSc.Options(prefix)
    structure = {key: x for key, x in _pair_options("balanced").items() if "_aux_" not in key}
    if any(options.getString(key, "") != value for key, value in structure.items()):
        return False
    mark_as_read(prefix)
    return True


def mark_as_read(prefix: str) -> None:
    """Keep the options of `balanced` from being reported as unused while a part is not needed."""
    options = PETSc.Options(prefix)
    for key in _pair_options("balanced"):
        options.hasName(key)


def _pair_options(preset: str) -> Options:
    mass = python_pc("MassPC", aux={"pc_type": "asm", "sub": _ILU})
    if preset == "paper":
        schur = schur_product("PaperLeftPC", "MassPC", "PaperRightPC", GAMG)
    else:
        schur = schur_product("BalancedLeftPC", "MassPC", "BalancedRightPC", GAMG)
    options = fieldsplit("schur", None, mass, schur)
    del options["pc_type"]
    options["pc_fieldsplit_schur_fact_type"] = "lower" if preset == "paper" else "full"
    return flatten_parameters(options)

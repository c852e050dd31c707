"""How a user's options are laid over a preset.

Three keys are read by this package instead of PETSc:

tumor_layout
    `standard` pairs the mass balance with u and the potential's equation with w. `saddle` swaps
    the two and scales them as the paper's matrices for HKNZ and smooth GLSS are.
tumor_norm
    `nodal` applies Newton's tolerances to a largest nodal value, whatever the cell size or τ.
    `euclidean` is PETSc's test, on the plain residual.
tumor_guess
    Newton starts from an `extrapolated` state or from the `previous` one.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from ..preconditioners.dictionaries import GMRES, Options
from ..support import checks
from ..support.errors import InputError

UserOptions = Mapping[str, object]  # they may be nested

DELETE = "delete"

_OWN = ("tumor_layout", "tumor_norm", "tumor_guess")
# Options that cannot spoil an answer.
_HARMLESS = re.compile(r"(^|_)(view|monitor|converged_reason)(_|$)|^tumor_guess$|_setup_cost$")
# What the solver within InterleavedPC would undo.
_OVERRULED = re.compile(r"snes_ksp_ew.*|(interleaved_)?ksp_reuse_preconditioner")


@dataclass(frozen=True)
class Settings:
    """All that configures one solver. `name` and an underscore are its PETSc prefix.

    `given` maps each key that a user has set or deleted to the name under which they gave it.
    """

    name: str
    options: Options
    preset: Options = field(default_factory=dict)
    given: Mapping[str, str] = field(default_factory=dict)

    @property
    def layout(self) -> str:
        """`standard` or `saddle`, by `tumor_layout`."""
        layout = self.options.get("tumor_layout", "standard")
        return checks.choice("tumor_layout", layout, ("standard", "saddle"))

    @property
    def extrapolates(self) -> bool:
        """Whether Newton's method starts from an extrapolant, by `tumor_guess`."""
        guess = self.options.get("tumor_guess", "extrapolated")
        return checks.choice("tumor_guess", guess, ("extrapolated", "previous")) == "extrapolated"

    @property
    def nodal(self) -> bool:
        """Whether Newton's method stops on a nodal norm, by `tumor_norm`."""
        norm = self.options.get("tumor_norm", "nodal")
        return checks.choice("tumor_norm", norm, ("nodal", "euclidean")) == "nodal"

    @property
    def interleaves(self) -> bool:
        """Whether the preconditioner is `InterleavedPC`."""
        return self.options.get("pc_type") == "python" and _interleaves(self.options)

    @property
    def changes(self) -> list[str]:
        """The user's keys that bear on the answer."""
        return [key for key in self.given if not _HARMLESS.search(key)]


def settings_for(
    name: str, preset: Options, user: UserOptions | None, *, command_line: bool = True
) -> Settings:
    """The preset, under the user's dictionary, under the command line and PETSC_OPTIONS."""
    changes = flatten_parameters(dict(user or {}))
    names = {key: key for key in changes}
    if command_line:
        outside = database(f"{name}_")
        changes |= outside
        names |= {key: f"-{name}_{key}" for key in outside}
    for key in changes:
        if key.startswith("tumor_"):
            checks.choice("a solver option that begins with tumor_", key, _OWN)
    options = overlay(preset, changes)
    given = {_destination(key, options): names[key] for key in changes}
    overruled = [key for key in given if _OVERRULED.fullmatch(key)]
    if overruled and _interleaves(options):
        raise InputError(
            f"the {name} solver's option {given[overruled[0]]} has no effect on InterleavedPC, "
            "which has interleaved_forcing and interleaved_setup_cost in its place"
        )
    settings = Settings(name, options, preset, given)
    if name != "phase" and settings.layout != "standard":
        raise InputError(f"tumor_layout has no effect on the {name} solver, which has one field")
    return settings


def database(prefix: str) -> Options:
    """What PETSc's own database holds under a prefix."""
    found = PETSc.Options().getAll().items()
    return {key.removeprefix(prefix): value for key, value in found if key.startswith(prefix)}


def overlay(preset: Options, user: UserOptions | None) -> Options:
    """A preset with a user's options over it; the value "delete" removes an option."""
    changes = flatten_parameters(dict(user or {}))
    options = _without_preconditioner(preset, changes) if _replaces(preset, changes) else preset
    changes = {_destination(key, options | changes): value for key, value in changes.items()}
    options = options | _yielding(options, changes) | changes
    return {key: value for key, value in options.items() if not _deleted(value)}


def _replaces(preset: Options, changes: Options) -> bool:
    """Whether the user has chosen a preconditioner, rather than tuned the preset's."""
    choosing = ["pc_type", "pc_python_type", *(["mat_type"] if _interleaves(preset) else [])]
    other = any(changes.get(key, preset.get(key)) != preset.get(key) for key in choosing)
    return other or changes.get("pc_type") == "fieldsplit" and "pc_fieldsplit_type" in changes


def _without_preconditioner(preset: Options, changes: Options) -> Options:
    """The preset's options for Newton's method and the Krylov solver alone."""
    kept = ["snes_", "ksp_", "mat_type", "tumor_norm", "tumor_guess"]
    if changes.get("pc_type") == preset.get("pc_type"):  # the blocks may be the preset's own
        kept.append("tumor_layout")
    options = {key: value for key, value in preset.items() if key.startswith(tuple(kept))}
    if preset["ksp_type"] == "preonly":  # which would pass off any preconditioner as a solve
        options |= {key: value for key, value in GMRES.items() if key != "ksp_pc_side"}
    return options | ({"pc_type": "python"} if "pc_python_type" in changes else {})


def _destination(key: str, options: Options) -> str:
    """Under InterleavedPC the Krylov solver and the factorization are those within it."""
    if not (_interleaves(options) and key.startswith(("ksp_", "pc_factor_"))):
        return key
    on_subdomains = options.get("interleaved_pc_type") in ("asm", "bjacobi")
    return f"interleaved_{'sub_' if on_subdomains and key.startswith('pc_') else ''}{key}"


def _yielding(options: Options, changes: Options) -> Options:
    """New values for those of the preset's options that would overrule the user's."""
    yielded: Options = {"ksp_pc_side": DELETE} if "ksp_type" in changes else {}
    atol = _tolerance(changes, "snes_atol")
    if _tolerance(changes, "snes_rtol") and not atol and options.get("tumor_norm") == "nodal":
        atol = 1e-14
        yielded["snes_atol"] = atol
    if _interleaves(options):
        if any(key.startswith(("interleaved_pc_", "interleaved_sub_")) for key in changes):
            yielded["interleaved_multigrid"] = DELETE
        if atol:
            yielded["interleaved_error"] = min(options.get("interleaved_error", 0.0), atol / 5)
        if any(_tolerance(changes, f"interleaved_ksp_{key}") for key in ("rtol", "atol")):
            yielded |= {"interleaved_error": 0.0, "interleaved_forcing": 0.0}
    return yielded


def _tolerance(changes: Options, key: str) -> float:
    try:
        return 0.0 if _deleted(changes.get(key, DELETE)) else float(changes[key])
    except (TypeError, ValueError):
        raise InputError(f"the option {key} must be a number, not {changes[key]!r}") from None


def _interleaves(options: Options) -> bool:
    return str(options.get("pc_python_type")).endswith(".InterleavedPC")


def _deleted(value: object) -> bool:
    return isinstance(value, str) and value == DELETE

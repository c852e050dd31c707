"""Cahn–Hilliard tumor growth on Firedrake.

Names are imported on first use, so that commands that need no Firedrake do not wait for it.
"""

import importlib
from typing import Any

__version__ = "0.2.0"

_MODULES = {
    "support.errors": "InputError SolveError",
    "parameters": "Box MeshLimits Refinement TimeStepping",
    "shapes": "Balls Cassini FourFinger Shape Superellipse",
    "maps": "ByTissue Map",
    "units": "Units",
    "treatments": "Drug Radiation Resection",
    "imaging": "Organ read_map",
    "case": "load_case",
    "models": "GLSS HKNZ Potential Species",
    "simulation": "Simulation",
    "runner": "build load_state record run_case",
    "verification": "verify",
    "inference.calibration": "calibrate",
    "inference.forecasting": "forecast",
    "preconditioners.base": "BlockPC",
    "preconditioners.factors": (
        "MassPC BalancedLeftPC BalancedRightPC PotentialPC PaperLeftPC PaperRightPC "
        "HKNZPotentialPC HKNZNutrientPC HKNZFactorPC"
    ),
    "preconditioners.schur": "SchurProductPC",
    "preconditioners.coupled": "CahnHilliardPC",
    "preconditioners.krylov": "EquilibratedGMRES",
    "solvers.automatic": "AutoPC",
    "preconditioners.algebraic": "RugeStuebenPC SmoothedAggregationPC ThresholdILUPC",
    "preconditioners.dictionaries": "solver_parameters",
    "solvers.interleaved": "InterleavedPC",
}
_HOME = {name: module for module, names in _MODULES.items() for name in names.split()}

__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOME[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__

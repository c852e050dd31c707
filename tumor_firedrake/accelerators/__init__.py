"""Faster stand-ins for functions of the plain path, which lean on Firedrake's and PETSc's insides.

| Module | Stands in for | How |
|---|---|---|
| `mesh` | `meshing.build.mesh_from_part` | finds the topology by sorting whole arrays |
| `matrix` | `solvers.matrices.interleaved_matrix` | assembles in place, and only what has changed |
| `residual` | `solvers.inexact.residual_of` | takes the gradient terms from that matrix |
| `assembler` | `support.forms.assembler_of` | keeps Firedrake's assembler between calls |

Only `support.plain` imports this package. It is used on no other release or build than it has been
tested with.
"""

import functools
import importlib
import logging
from importlib.metadata import PackageNotFoundError, version
from types import ModuleType

import numpy as np
from firedrake.petsc import PETSc

logger = logging.getLogger("tumor_firedrake")

TESTED_FIREDRAKE = "2026.10"
TESTED_PETSC = "3.26"


@functools.cache
def load(name: str) -> ModuleType | None:
    """An accelerator's module; or None if it cannot be trusted here, which is said once."""
    if not _build_is_tested():
        return None
    try:
        return importlib.import_module(f".{name}", __name__)
    except (ImportError, AttributeError, OSError) as error:
        _say(f"The accelerator {name!r} is off, since it cannot be loaded ({error}).")
        return None


def untested(firedrake: str, petsc: str, scalar: type, integer: type) -> str | None:
    """What sets a build apart from the tested one, if anything does."""
    if not firedrake.startswith(f"{TESTED_FIREDRAKE}.") or "dev" in firedrake:
        return f"Firedrake {firedrake}"
    if not petsc.startswith(f"{TESTED_PETSC}."):
        return f"PETSc {petsc}"
    if np.dtype(scalar) != np.float64:
        return f"PETSc's scalars of type {np.dtype(scalar)}"
    if np.dtype(integer) != np.int32:
        return f"PETSc's indices of type {np.dtype(integer)}"
    return None


@functools.cache
def _build_is_tested() -> bool:
    try:
        firedrake = version("firedrake")
    except PackageNotFoundError:
        firedrake = "of an unknown release"
    petsc = ".".join(map(str, PETSc.Sys.getVersion()))
    difference = untested(firedrake, petsc, PETSc.ScalarType, PETSc.IntType)
    if difference:
        _say(f"The accelerators are off, since they have not been tested with {difference}.")
    return difference is None


def _say(reason: str) -> None:
    if PETSc.COMM_WORLD.rank == 0:
        logger.warning("%s The plain path gives the same results more slowly.", reason)

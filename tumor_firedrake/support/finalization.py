"""A guard against a hang in `PetscFinalize` on several ranks.

PETSc keeps an inner copy of `PETSC_COMM_WORLD` for as long as an object uses it. In PETSc 3.26 a
rank takes part in the last collection of garbage only if it still has that copy. Python collects at
different times on different ranks, so one rank can be left with an object and another with none.
The first then waits for the second for ever.
"""

import ctypes

from firedrake.petsc import PETSc


def guard_finalization() -> None:
    """Keep the inner communicator on every rank until PETSc ends."""
    if PETSc.COMM_WORLD.size > 1:
        inner = PETSc.COMM_WORLD.duplicate()
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(inner))  # Python shuts down before PETSc does

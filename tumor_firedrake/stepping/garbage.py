"""Giving back the memory of meshes and solvers that are no longer used."""

import ctypes
import gc

from firedrake.petsc import PETSc
from mpi4py import MPI

from ..support.internals import forget_kernel_wrappers

_ENOUGH = 100_000  # cells
_OVERHEAD = 10_000  # what a mesh's forms and solvers weigh, in cells
_MOST_ROUNDS = 5


class Garbage:
    """Meshes and solvers are cyclic garbage. A collection is slow, so small ones may wait."""

    def __init__(self) -> None:
        self._cells = 0

    def add(self, own_cells: int, comm: MPI.Comm) -> None:
        """Count a mesh that has been dropped, by this rank's cells. This is collective."""
        cells = comm.allreduce(own_cells)
        self._cells += cells + _OVERHEAD
        if self._cells < _ENOUGH:
            return
        self._cells = 0
        forget_kernel_wrappers()
        # On several ranks PETSc destroys nothing until all have let go. What it then destroys
        # lets go of further Python objects, and so on.
        for _ in range(_MOST_ROUNDS):
            found = gc.collect()
            PETSc.garbage_cleanup(comm)
            if comm.size == 1 or cells < _ENOUGH or not comm.allreduce(found):
                break
        # glibc keeps a third of it in pieces that the next mesh's arrays do not fit.
        trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
        if cells >= _ENOUGH and trim:
            trim(0)

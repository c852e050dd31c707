"""Giving back the memory of meshes and solvers that are no longer used."""

import ctypes
import gc
import importlib

from firedrake.petsc import PETSc
from mpi4py import MPI

_ENOUGH = 100_000  # cells


class Garbage:
    """Meshes and solvers are cyclic garbage. A collection is slow, so small ones may wait."""

    def __init__(self) -> None:
        self._cells = 0

    def add(self, cells: int, comm: MPI.Comm) -> None:
        """Count a mesh that has been dropped. This is collective."""
        self._cells += cells + _ENOUGH // 10
        if self._cells < _ENOUGH:
            return
        self._cells = 0
        _forget_kernel_wrappers()
        gc.collect()
        PETSc.garbage_cleanup(comm)
        # glibc keeps a third of it in pieces that the next mesh's arrays do not fit.
        if cells >= _ENOUGH and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
            trim(0)


def _forget_kernel_wrappers() -> None:
    """Firedrake 2026.10 keeps 25 kB of these for every mesh, for good. Compiled code stays."""
    cached = getattr(importlib.import_module("firedrake.assemble"), "_make_global_kernel", None)
    if clear := getattr(cached, "cache_clear", None):
        clear()

"""A guard for PyOP2's cache of compiled kernels on several ranks.

In Firedrake 2026.10 each rank looks into that cache by itself. On a miss, rank 0 compiles the
kernel and broadcasts the library's path. A rank that comes late finds the library in the cache and
skips the broadcast. At its next miss it receives the old path, and stores the old kernel as the new
one. All ranks then compute with the wrong kernel, in later runs too.
"""

import inspect
import logging
from pathlib import Path

from mpi4py import MPI

logger = logging.getLogger("tumor_firedrake")

_ARGUMENTS = ["compiler", "code", "extension", "comm"]


def guard_kernel_cache() -> None:
    """Let rank 0 get each kernel first and the other ranks after it, with no broadcast.

    The others find the kernel in the cache, or compile it if they do not share that cache.
    """
    try:
        from pyop2 import compilation
        from pyop2.compilation import Compiler, make_so
    except ImportError:
        _say_unguarded()
        return
    if list(inspect.signature(make_so).parameters) != _ARGUMENTS:
        _say_unguarded()
        return

    def make_in_turn(compiler: Compiler, code: str, extension: str, comm: MPI.Comm) -> Path:
        if comm.size == 1:
            return make_so(compiler, code, extension, comm)
        if comm.rank > 0:
            comm.Barrier()
        try:
            return make_so(compiler, code, extension, MPI.COMM_SELF)
        finally:
            if comm.rank == 0:
                comm.Barrier()  # after an error too, which the others then meet themselves

    compilation.make_so = make_in_turn


def _say_unguarded() -> None:
    if MPI.COMM_WORLD.size > 1 and MPI.COMM_WORLD.rank == 0:
        logger.warning(
            "The kernel cache of this release of Firedrake cannot be guarded. In release 2026.10, "
            "ranks that compile together can store a wrong kernel. Check a short run against "
            "one on a single rank, after firedrake-clean."
        )

import os
import subprocess
import sys

import pytest
from kernel_header import precompile_petsc_header

del sys.argv[1:]  # pytest has read its flags; PETSc should not

# A Firedrake of the user's own may set none of these. The last two serve Open MPI 5.
for name, value in {
    "OMP_NUM_THREADS": "1",
    "PYOP2_CFLAGS": "-fno-finite-math-only",  # see scripts/variables.sh
    "LOOPY_NO_CACHE": "1",  # PyOP2 caches loopy's results itself
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",  # several tests run side by side
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}.items():
    os.environ.setdefault(name, value)


class PopenOutsideMPI(subprocess.Popen):
    """Starts a child with Python's copy of the environment, which MPI_Init has not marked.

    With those marks Open MPI's mpiexec refuses to start, and a worker of pytest-xdist takes itself
    for a part of its parent's job.
    """

    def __init__(self, *args, env=None, **kwargs):
        super().__init__(*args, env=dict(os.environ) if env is None else env, **kwargs)


def pytest_configure(config):
    patch = pytest.MonkeyPatch()
    patch.setattr(subprocess, "Popen", PopenOutsideMPI)
    config.add_cleanup(patch.undo)
    precompile_petsc_header()


def pytest_exception_interact(report):
    """End all ranks when a test fails on one. The others would wait for it for ever."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
        print(f"On rank {mpi.COMM_WORLD.rank}:", report.longreprtext, file=sys.stderr, flush=True)
        mpi.COMM_WORLD.Abort(1)

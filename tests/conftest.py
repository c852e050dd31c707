import os
import subprocess
import sys

import pytest

del sys.argv[1:]  # pytest has read its flags; PETSc should not
os.environ.setdefault("OMP_NUM_THREADS", "1")
for name, value in {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}.items():
    os.environ.setdefault(name, value)


@pytest.fixture(autouse=True)
def children_start_outside_mpi(monkeypatch):
    """MPI_Init marks the C environment, and Open MPI's mpiexec refuses to start inside it."""

    class Popen(subprocess.Popen):
        def __init__(self, *args, env=None, **kwargs):
            super().__init__(*args, env=dict(os.environ) if env is None else env, **kwargs)

    monkeypatch.setattr(subprocess, "Popen", Popen)

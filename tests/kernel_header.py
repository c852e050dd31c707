"""A precompiled petsc.h for the kernels of the tests.

GCC spends two thirds of its time on a typical kernel in reading that header. The kernels' code and
optimization stay as they are. GCC reads the header as usual where the precompiled one does not fit.
"""

import os
import shlex
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path

# Those of PyOP2's flags for GCC that a precompiled header must share.
FLAGS = ("-fPIC", "-std=gnu11", "-march=native", "-O3", "-ffast-math")


def precompile_petsc_header():
    """Name the header in PYOP2_CFLAGS, which workers and ranks inherit. Call before PyOP2 loads."""
    given = os.environ.get("PYOP2_CFLAGS", "")
    if "-include" in given or sys.platform != "linux":
        return
    import petsctools

    compiler = petsctools.get_petscvariables()["CC"]
    version = subprocess.run([compiler, "--version"], capture_output=True, text=True).stdout
    if not version.startswith("gcc"):
        return

    # The path is part of each kernel's key in the cache, so it stays the same from run to run.
    header = Path(sys.prefix, ".cache", "tests", f"kernel_{zlib.crc32(given.encode()):x}.h")
    if not os.access(sys.prefix, os.W_OK) or " " in str(header):
        return
    if not header.exists():
        header.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=header.parent) as folder:
            draft = Path(folder, header.name)
            draft.write_text("#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n")
            includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
            flags = [*FLAGS, *shlex.split(given)]
            subprocess.run([compiler, *flags, *includes, "-c", draft], check=True)
            draft.with_suffix(".h.gch").replace(header.with_suffix(".h.gch"))
            draft.replace(header)
    os.environ["PYOP2_CFLAGS"] = f"{given} -include {header}"

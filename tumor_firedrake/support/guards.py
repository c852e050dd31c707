"""The guards against faults of Firedrake and PETSc on several ranks."""

import functools

from .finalization import guard_finalization
from .kernel_cache import guard_kernel_cache


@functools.cache
def install_guards() -> None:
    """Install them once. They must be in place before a program compiles its first kernel."""
    guard_kernel_cache()
    guard_finalization()

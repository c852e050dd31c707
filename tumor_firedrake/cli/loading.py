"""Importing Firedrake for a command."""

import gc
import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# Open MPI's transport for a process that is alone. It would else probe every kind of network.
_ALONE = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}
_LAUNCHERS = ("OMPI_COMM_WORLD_", "PMI_", "PMIX_RANK", "SLURM_")  # what their variables begin with


def load_solvers() -> None:
    """Import Firedrake and the solvers, and hide their objects from the garbage collector.

    It would otherwise search through all of those modules at each remesh.
    """
    if "firedrake" in sys.modules or not gc.isenabled():
        return  # we are a part of some other program
    gc.disable()
    try:
        with _without_network():
            importlib.import_module("..runner", __package__)
        gc.freeze()
    finally:
        gc.enable()


@contextmanager
def _without_network() -> Iterator[None]:
    """Let MPI start sooner, unless a launcher has started us or the user has chosen a transport."""
    is_chosen = any(name.startswith(_LAUNCHERS) or name in _ALONE for name in os.environ)
    added = {} if is_chosen else _ALONE
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]

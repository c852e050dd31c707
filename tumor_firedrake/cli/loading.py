"""Importing Firedrake for a command."""

import gc
import importlib
import sys


def load_solvers() -> None:
    """Import Firedrake and the solvers, and hide their objects from the garbage collector.

    It would otherwise search through all of those modules at each remesh.
    """
    if "firedrake" in sys.modules or not gc.isenabled():
        return  # we are a part of some other program
    gc.disable()
    try:
        importlib.import_module("..runner", __package__)
        gc.freeze()
    finally:
        gc.enable()

"""Importing Firedrake for a command."""

import gc
import importlib
import sys


def load_solvers() -> None:
    """Keep the collector away from the modules, which it would search through at each remesh."""
    if "firedrake" in sys.modules or not gc.isenabled():
        return  # we are a part of some other program
    gc.disable()
    try:
        importlib.import_module("..runner", __package__)
        gc.freeze()
    finally:
        gc.enable()

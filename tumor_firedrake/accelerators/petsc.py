"""Functions of PETSc that petsc4py does not wrap."""

import ctypes

import numpy as np
from firedrake.petsc import PETSc

_LIBRARY = ctypes.PyDLL(PETSc.__file__)
_Integer = np.ctypeslib.as_ctypes_type(PETSc.IntType)


def call(name: str, *arguments: object) -> None:
    """Pass PETSc's objects, integers, arrays, None, or anything of `ctypes`."""
    if code := getattr(_LIBRARY, name)(*map(_passed, arguments)):
        raise PETSc.Error(code)


def _passed(argument: object) -> object:
    if isinstance(argument, PETSc.Object):
        return ctypes.c_void_p(argument.handle)
    if isinstance(argument, int):
        return _Integer(argument)
    return argument.ctypes if isinstance(argument, np.ndarray) else argument

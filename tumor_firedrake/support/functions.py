"""The values of Firedrake's functions and constants, as NumPy arrays."""

from typing import TypeAlias, TypeVar

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms.analysis import extract_type

from .data import Array

Coefficient: TypeAlias = fd.Function | fd.Constant
Holder = TypeVar("Holder", fd.Function, fd.Cofunction, fd.Constant)


def flat(function: Coefficient | fd.Cofunction) -> Array:
    """A copy of this rank's values, with one field after another."""
    return np.concatenate([dat.data_ro.ravel() for dat in function.dat])


def fill(function: Holder, values: Array) -> Holder:
    """The inverse of `flat`. Returns the function."""
    start = 0
    for dat in function.dat:
        data = dat.data
        data[...] = values[start : start + data.size].reshape(data.shape)
        start += data.size
    return function


def is_real(value: object) -> bool:
    """Whether it is a function in the space R, which has one value for the whole mesh."""
    return isinstance(value, fd.Function) and value.ufl_element().family() == "Real"


class ChangeDetector:
    """Tells whether a form has to be assembled again, by the values that it depends on."""

    def __init__(self, form: ufl.Form, comm: MPI.Comm) -> None:
        functions = [part for f in form.coefficients() for part in f.subfunctions]
        functions += [mesh.coordinates for mesh in form.ufl_domains()]
        self._dats = [f.dat for f in (*functions, *extract_type(form, fd.Constant))]
        self._opaque = bool(form.base_form_operators())  # these may keep data of their own
        self._seen: list[Array] | None = None
        self._comm = comm

    def changed(self) -> bool:
        """Whether any rank has other values than at the last call. The first call says yes."""
        now = [dat.data_ro for dat in self._dats]
        same = self._seen is not None and all(map(np.array_equal, now, self._seen))
        if not same:
            self._seen = [values.copy() for values in now]
        return self._opaque or bool(self._comm.allreduce(not same, op=MPI.LOR))

"""The Firedrake functions through which a user reads and writes the fields."""

import weakref
import zlib
from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..support.errors import InputError
from .history import History
from .operations import Overwrite
from .solution import Observer, Solution


class _OldFunction(NamedTuple):
    """A function that was left behind with its mesh, and a checksum of its values then."""

    reference: weakref.ref[fd.Function]
    checksum: int

    def was_written_to(self) -> bool:
        function = self.reference()
        return function is not None and _checksum(function) != self.checksum


class FieldFunctions(Observer):
    """The functions that have been asked for on the current mesh, kept equal to the solution.

    `on_update` is called with a field's number and its function, whenever that gets new values.
    """

    def __init__(self, solution: Solution, on_update: Callable[[int, fd.Function], None]) -> None:
        self._solution = weakref.proxy(solution)  # which holds its observers
        self._names = solution.model.field_names
        self._writable = [self._names.index(name) for name in solution.model.transient_names]
        self._on_update = on_update
        self._functions: dict[int, fd.Function] = {}
        self._old: list[_OldFunction] = []
        self._shown: History | None = None

    def get(self, field: int) -> fd.Function:
        """The function of a field, given by its number."""
        if field not in self._functions:
            V = self._solution.discretization.space.V
            self._functions[field] = fd.Function(V, name=self._names[field])
            self._update(field)
        return self._functions[field]

    def update(self) -> None:
        """Give the functions the latest values, if the solution has changed."""
        if self._shown is not self._solution.history:
            for field in self._functions:
                self._update(field)

    def take_writes(self) -> bool:
        """Take the fields from their functions. Returns whether a user has changed any."""
        solution = self._solution
        written = self._check_writes()
        if written or solution.for_gradient:  # a tape must see a write that changed no value, too
            for field, function in self._functions.items():
                if field in self._writable:
                    solution.apply(Overwrite(field, function))
        return written

    def mesh_discarded(self) -> None:
        self._old = [old for old in self._old if old.reference() is not None]
        self._old += [_OldFunction(weakref.ref(f), _checksum(f)) for f in self._functions.values()]
        self._functions = {}
        self._shown = None

    def _check_writes(self) -> bool:
        """Whether a user has changed a field. A change that cannot count is undone and raises."""
        latest = self._solution.history.latest
        faults = []
        written = False
        for field, function in sorted(self._functions.items()):
            values = function.dat.data_ro
            if np.array_equal(values, latest[field]):
                continue
            written = True
            if not np.isfinite(values).all():
                faults.append(f"{self._names[field]} is not finite")
            if field not in self._writable:
                faults.append(f"{self._names[field]} follows from the other fields")
        intact = [old for old in self._old if not old.was_written_to()]
        if len(intact) < len(self._old):
            faults.append("the function is from before a remesh; ask for it again after each step")
        self._old = intact

        of_ranks = self._solution.nodes.comm.allgather((written, faults))
        faults = [fault for _, found in of_ranks for fault in found]
        if faults:
            for field in self._functions:
                self._update(field)
            raise InputError(f"what was written to the fields cannot take effect: {faults[0]}")
        return any(written for written, _ in of_ranks)

    def _update(self, field: int) -> None:
        self._shown = self._solution.history
        self._functions[field].dat.data_wo[:] = self._shown.latest[field]
        self._on_update(field, self._functions[field])


def _checksum(function: fd.Function) -> int:
    return zlib.crc32(function.dat.data_ro.tobytes())

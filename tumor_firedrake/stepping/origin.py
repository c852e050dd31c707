"""What a simulation was made from, so that it can be repeated on another mesh."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import firedrake as fd

from ..support.errors import InputError
from ..support.functions import flat
from .initial import FieldData


class Assignment(NamedTuple):
    """A call of `Simulation.assign`."""

    time: float
    where: FieldData | None
    values: dict[str, FieldData]


@dataclass
class Origin:
    """What a simulation was given. `arguments` are those of `Simulation` that a repeat keeps."""

    arguments: dict[str, Any]
    hindrance: str | None = None  # why the run cannot be repeated, if so
    assignments: list[Assignment] = field(default_factory=list)
    _checksums: dict[fd.Function | fd.Constant, int] = field(default_factory=dict)

    def watch(self, sources: Iterable[fd.Function | fd.Constant]) -> None:
        """Notice if a function or constant of the user's has other values than at first."""
        for source in sources:
            checksum = zlib.crc32(flat(source).data)
            if self._checksums.setdefault(source, checksum) != checksum:
                self.hindrance = "one of its functions or constants was changed; use a term in t"

    def check(self) -> None:
        """Raise on all ranks unless a repeat would solve the same problem."""
        self.watch(list(self._checksums))
        for hindrance in self.arguments["comm"].allgather(self.hindrance):
            if hindrance:
                raise InputError(f"the simulation cannot be repeated: {hindrance}")

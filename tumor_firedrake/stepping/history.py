"""The solution at the latest times: the history from which a multistep scheme takes a step."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..meshing.nodes import Nodes
from ..models.base import U
from ..models.schemes import lagrange
from ..support.data import Array, Snapshot

_DEPTH = 6  # times that are kept: BDF4 reads four, and its error estimate and first guess more
_SAMPLES = 2000  # nodes, which are enough to choose the degree of a guess


@dataclass(frozen=True, eq=False)
class History:
    """The fields at some `times`, newest first. Each of `values` has the shape (fields, own nodes).

    The arrays are never written to, so that successive histories can share them.
    """

    times: Array
    values: tuple[Array, ...]

    @classmethod
    def single(cls, time: float, fields: Array) -> "History":
        """A history of one time, from which a scheme starts."""
        return cls(np.array([time]), (fields,))

    @property
    def time(self) -> float:
        """The latest time, tⁿ."""
        return float(self.times[0])

    @property
    def latest(self) -> Array:
        """The fields at the latest time."""
        return self.values[0]

    @property
    def offsets(self) -> Array:
        """tⁿ⁻ʲ − tⁿ for j = 0, 1, …"""
        return self.times - self.times[0]

    def pushed(self, time: float, fields: Array) -> "History":
        """The history after a step to a new time."""
        kept = slice(_DEPTH - 1)
        return History(np.concatenate([[time], self.times[kept]]), (fields, *self.values[kept]))

    def with_latest(self, fields: Array) -> "History":
        """The history with other fields at its latest time."""
        return History(self.times, (fields, *self.values[1:]))

    def snapshot(self, step: int, nodes: Nodes, names: Sequence[str]) -> Snapshot:
        """The latest fields on the whole mesh, on every rank."""
        return Snapshot.of(step, self.time, nodes.whole_grid(), names, nodes.gather(self.latest))

    def guess(self, tau: float, comm: MPI.Comm, *, obstacle: bool = False) -> Array:
        """The fields extrapolated by τ, as a first guess for Newton's method.

        For each field the polynomial's degree rises for as long as its corrections shrink. With an
        `obstacle`, u stays as it is at nodes that have lately joined the active set.
        """
        count = len(self.times)
        weights = np.zeros((count, count))
        for degree in range(count):
            weights[degree, : degree + 1] = lagrange(self.offsets[: degree + 1], tau)
        stride = 1 + self.latest.shape[1] // _SAMPLES
        sample = np.array([fields[:, ::stride] for fields in self.values])
        corrections = np.tensordot(np.diff(weights, axis=0), sample, axes=1)
        sizes = comm.allreduce(np.einsum("dfn,dfn->fd", corrections, corrections))

        guess = np.empty_like(self.latest)
        for field, size in enumerate(sizes):
            stalls = (d for d in range(1, count - 1) if size[d] >= size[d - 1] / 2)
            degree = next(stalls, count - 1)
            guess[field] = combine(weights[degree], [fields[field] for fields in self.values])
        if obstacle:
            active = np.abs([fields[U] for fields in self.values]) >= 1
            joined = active[0] & ~active.all(axis=0)
            guess[U, joined] = self.latest[U, joined]
        return guess


def combine(weights: Sequence[float] | Array, arrays: Sequence[Array]) -> Array:
    """Σ weightⱼ arrayⱼ, over as many arrays as there are weights."""
    total = np.zeros_like(arrays[0])
    for weight, array in zip(weights, arrays, strict=False):
        if weight:
            total += weight * array
    return total

"""The latest time levels of a run, and the polynomials through them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..meshing.space import Nodes
from ..models.base import SIGMA, U
from ..models.schemes import lagrange
from ..support.data import Array, Snapshot

_DEPTH = 6
_SAMPLES = 2000  # nodes, which are enough to choose the degree of a guess


@dataclass(frozen=True, eq=False)
class History:
    """Nodal values of shape (fields, nodes) at the given times, newest first.

    They are never written to, so that successive `History` can share them.
    """

    times: Array
    values: tuple[Array, ...]

    @classmethod
    def single(cls, time: float, fields: Array) -> "History":
        return cls(np.array([time]), (fields,))

    @property
    def time(self) -> float:
        return float(self.times[0])

    @property
    def latest(self) -> Array:
        return self.values[0]

    @property
    def offsets(self) -> Array:
        return self.times - self.times[0]

    def pushed(self, time: float, fields: Array) -> "History":
        keep = slice(_DEPTH - 1)
        return History(np.concatenate([[time], self.times[keep]]), (fields, *self.values[keep]))

    def with_latest(self, fields: Array) -> "History":
        return History(self.times, (fields, *self.values[1:]))

    def snapshot(self, step: int, nodes: Nodes, names: Sequence[str]) -> Snapshot:
        """The latest level on the whole mesh."""
        grid, (u, w, sigma, *further) = nodes.grid, nodes.gather(self.latest)
        species = dict(zip(names[SIGMA + 1 :], further, strict=True))
        return Snapshot(step, self.time, grid.points, grid.cells, u, w, sigma, species)

    def guess(self, tau: float, comm: MPI.Comm, *, kinked: bool = False) -> Array:
        """Extrapolate each field, raising the degree for as long as the corrections shrink.

        With `kinked`, nodes that have lately met or left the obstacle are not extrapolated.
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
        for row, size in enumerate(sizes):
            stalls = (d for d in range(1, count - 1) if size[d] >= size[d - 1] / 2)
            guess[row] = combine(weights[next(stalls, count - 1)], [v[row] for v in self.values])
        if kinked:
            active = np.abs([fields[U] for fields in self.values]) >= 1
            switched = (active != active[0]).any(axis=0) & active[0]
            guess[U, switched] = self.latest[U, switched]
        return guess


def combine(weights: Sequence[float] | Array, arrays: Sequence[Array]) -> Array:
    """A weighted sum of the first arrays."""
    total = np.zeros_like(arrays[0])
    for weight, array in zip(weights, arrays, strict=False):
        if weight:
            total += weight * array
    return total

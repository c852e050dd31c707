"""The latest time levels of a run, and the polynomials through them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from .data import Array

U, W, SIGMA = range(3)
_DEPTH = 6


@dataclass(frozen=True, eq=False)
class History:
    """Nodal values of shape (levels, 3, nodes) at the given times, newest first."""

    times: Array
    levels: Array

    @property
    def latest(self) -> Array:
        return self.levels[0]

    @property
    def last_step(self) -> float | None:
        return float(self.times[0] - self.times[1]) if len(self.times) > 1 else None

    def pushed(self, time: float, fields: Array) -> "History":
        keep = slice(_DEPTH - 1)
        times = np.concatenate([[time], self.times[keep]])
        return History(times, np.concatenate([fields[None], self.levels[keep]]))

    def combine(self, weights: Sequence[float] | Array) -> Array:
        """A weighted sum of the newest levels."""
        return np.tensordot(weights, self.levels[: len(weights)], axes=1)

    def extrapolate(self, tau: float, degree: int) -> Array:
        """The polynomial through the newest `degree` + 1 levels, a step τ ahead."""
        return self.combine(self._lagrange(tau, degree))

    def guess(self, tau: float, comm: MPI.Comm, *, kinked: bool) -> Array:
        """Extrapolate each field, raising the degree for as long as the corrections shrink.

        With `kinked`, nodes that have lately met or left the obstacle are not extrapolated.
        """
        count = len(self.times)
        weights = np.zeros((count, count))
        for degree in range(count):
            weights[degree, : degree + 1] = self._lagrange(tau, degree)
        corrections = np.tensordot(np.diff(weights, axis=0), self.levels, axes=1)
        sizes = comm.allreduce(np.einsum("dfn,dfn->fd", corrections, corrections))
        guess = self.latest.copy()
        for field, size in enumerate(sizes):
            for degree in range(count - 1):
                if degree and size[degree] >= size[degree - 1] / 2:
                    break
                guess[field] += corrections[degree, field]
        if kinked:
            active = np.abs(self.levels[:, U]) >= 1
            switched = (active != active[0]).any(axis=0) & active[0]
            guess[U, switched] = self.latest[U, switched]
        return guess

    def _lagrange(self, tau: float, degree: int) -> Array:
        nodes = (self.times[: degree + 1] - self.times[0]).tolist()
        weights = np.ones(degree + 1)
        for i, node in enumerate(nodes):
            for other in nodes[:i] + nodes[i + 1 :]:
                weights[i] *= (tau - other) / (node - other)
        return weights

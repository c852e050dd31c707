"""The outline u = 0 of a result, and its distance from another."""

from itertools import combinations

import numpy as np

from ..meshing.geometry import distances_to
from ..support.data import Array, Snapshot

_SIDES = [(0, 1), (1, 2), (2, 3), (3, 0)]
_HEXAHEDRON = [*_SIDES, *((a + 4, b + 4) for a, b in _SIDES), *((a, a + 4) for a in range(4))]


def outline(snapshot: Snapshot) -> Array:
    """The points at which u changes sign along the edges of the mesh."""
    points, cells, u = snapshot.points, snapshot.cells, snapshot.u
    pairs = list(combinations(range(cells.shape[1]), 2))
    if cells.shape[1] > points.shape[1] + 1:
        pairs = _SIDES if points.shape[1] == 2 else _HEXAHEDRON
    edges = cells[np.ptp((u > 0).astype(np.int8)[cells], axis=1) > 0][:, pairs].reshape(-1, 2)
    a, b = np.unique(np.sort(edges[(u[edges[:, 0]] > 0) != (u[edges[:, 1]] > 0)]), axis=0).T
    near, far = depth(u[a]), depth(u[b])
    return points[a] + (near / (near - far))[:, None] * (points[b] - points[a])


def depth(u: Array) -> Array:
    """A function of u that is linear across a tanh profile."""
    return np.arctanh(np.clip(u, -0.999, 0.999))


def separation(first: Array, second: Array) -> tuple[float, Array | None]:
    """The Hausdorff distance between two sets of segments or triangles, and where it is taken.

    If just one is empty, a tumor has vanished in one run: the other's half width stands for it.
    """
    if not len(first) or not len(second):
        corners = np.concatenate([first, second]).reshape(-1, first.shape[-1])
        if not len(corners):
            return 0.0, None
        return float(np.ptp(corners, axis=0).max() / 2), corners[0]
    points, gaps = gaps_between(first, second)
    return float(gaps.max()), points[gaps.argmax()]


def gaps_between(first: Array, second: Array) -> tuple[Array, Array]:
    """The corners of two sets of segments or triangles, and their distances from the other set."""
    points = [np.unique(pieces.reshape(-1, pieces.shape[-1]), axis=0) for pieces in (first, second)]
    gaps = np.concatenate([distances_to(points[0], second), distances_to(points[1], first)])
    return np.concatenate(points), gaps

"""The outline u = 0 of a result, and its distance from another."""

from itertools import combinations

import numpy as np

from ..support.data import Array, Snapshot
from ..support.points import search_tree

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
    gaps = np.concatenate([_distances(points[0], second), _distances(points[1], first)])
    return np.concatenate(points), gaps


def _distances(points: Array, pieces: Array) -> Array:
    """From each point to the nearest of the segments or triangles."""
    count, best = min(len(pieces), 8 * pieces.shape[1]), np.full(len(points), np.inf)
    near = search_tree(pieces.mean(axis=1)).query(points, count)[1].reshape(len(points), count)
    for column in near.T:
        corners = pieces[column] - points[:, None]
        sides = np.roll(corners, -1, axis=1) - corners
        along = -(corners * sides).sum(axis=2) / np.maximum((sides**2).sum(axis=2), 1e-300)
        feet = corners + np.clip(along, 0, 1)[..., None] * sides
        best = np.minimum(best, np.linalg.norm(feet, axis=2).min(axis=1))
        if pieces.shape[1] == 3:  # The nearest point may lie inside the triangle.
            normal = np.cross(sides[:, 0], sides[:, 1])[:, None]
            over = ((np.cross(corners, sides) * normal).sum(axis=2) > 0).all(axis=1)
            height = abs((corners * normal)[over, 0].sum(axis=1))
            best[over] = np.minimum(best[over], height / np.linalg.norm(normal[over, 0], axis=1))
    return best

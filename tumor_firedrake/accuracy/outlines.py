"""The outline u = 0 of a result, and its distance from another."""

import numpy as np

from ..meshing.geometry import ZeroSet, crossed_cells, distances_to, edges_of
from ..support.data import Array, Snapshot


def outline(snapshot: Snapshot) -> Array:
    """The tumor's outline, as the points at which u changes sign along the edges of the mesh.

    They are placed by linear interpolation of `scaled_distance(u)`, which is exact for a flat
    interface in equilibrium.
    """
    dimension = snapshot.points.shape[1]
    edges = edges_of(crossed_cells(snapshot.cells, snapshot.u), dimension)
    edges = np.unique(np.sort(crossed_cells(edges, snapshot.u)), axis=0)
    distance = np.zeros(len(snapshot.u))
    distance[edges] = scaled_distance(snapshot.u[edges])
    return ZeroSet(edges, distance).interpolate(snapshot.points)[:, 0]


def scaled_distance(u: Array) -> Array:
    """The signed distance d from the interface, in units of √2 ε, that a value of u stands for.

    It inverts the profile u = tanh(d / (√2 ε)), with u clipped to ±0.999 so that it stays finite.
    """
    return np.arctanh(np.clip(u, -0.999, 0.999))


def separation(first: Array, second: Array) -> tuple[float, Array | None]:
    """The Hausdorff distance between two sets of segments or triangles, and where it is taken.

    If just one is empty, a tumor has vanished in one run: the other's half width stands for it.

    The distance is max(max_{x ∈ A} dist(x, B), max_{y ∈ B} dist(y, A)), with x and y running over
    the corners of the pieces.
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

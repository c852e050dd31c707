"""Searching among points."""

from typing import Any

import numpy as np

from .data import Array


def search_tree(points: Array, **options: Any) -> Any:
    """A k-d tree that splits at midpoints.

    Once a compiled kernel has turned subnormal numbers off, SciPy's split at the median recurses
    without end, and kills the process, if most of a node's points share the coordinate 0.
    """
    from scipy.spatial import KDTree

    return KDTree(points, balanced_tree=False, **options)


def distances_to(points: Array, pieces: Array) -> Array:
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

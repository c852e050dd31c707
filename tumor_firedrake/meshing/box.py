"""The coarse mesh of a box, as arrays."""

from itertools import permutations

import numpy as np

from ..parameters import Box
from ..support.data import Array, Grid

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_CORNERS = {2: _SQUARE, 3: [(*corner, z) for z in (0, 1) for corner in _SQUARE]}


def box_grid(box: Box, *, mirrored: bool = False) -> Grid:
    """Mesh a box with squares or cubes, cut into simplices along a diagonal unless Q1 is asked.

    All diagonals point the same way. With `mirrored`, each square or cube is instead the mirror
    image of its neighbours, so that an even number of cells keeps every symmetry of the box.
    """
    dimension = box.dimension
    shape = [n + 1 for n in box.cells]
    axes = [np.linspace(*ends) for ends in zip(box.lower, box.upper, shape, strict=True)]
    index = np.indices(shape).reshape(dimension, -1).T
    points = np.column_stack([axis[i] for axis, i in zip(axes, index.T, strict=True)])

    origins = np.indices(box.cells, dtype=np.int32).reshape(dimension, -1).T[:, None, None, :]
    if box.element == "q1":
        offsets = np.array([_CORNERS[dimension]], dtype=np.int32)
    else:
        offsets = _kuhn_simplices(dimension)
        if mirrored:
            offsets = offsets ^ (origins % 2)
    corners = (origins + offsets).reshape(-1, offsets.shape[-2], dimension)
    cells = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), shape).astype(np.int32)

    size = dimension if box.element == "p1" else 2 ** (dimension - 1)
    faces = []
    for axis in range(dimension):
        for end in (0, box.cells[axis]):
            on_face = (index[:, axis] == end)[cells]
            touching = on_face.sum(axis=1) == size
            faces.append(cells[touching][on_face[touching]].reshape(-1, size))
    tags = np.repeat(np.arange(1, 2 * dimension + 1), [len(face) for face in faces])
    return Grid(points, cells, np.concatenate(faces), tags)


def _kuhn_simplices(dimension: int) -> Array:
    """The corners of the simplices of a unit cube: one for each path along its edges."""
    steps = np.eye(dimension, dtype=np.int32)
    paths = [np.vstack([0 * steps[0], steps[list(p)]]) for p in permutations(range(dimension))]
    return np.cumsum(paths, axis=1, dtype=np.int32)

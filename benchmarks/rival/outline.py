"""The outline of the rival's result, by the package's own measure."""

from itertools import permutations
from pathlib import Path

import numpy as np
from scipy.fft import dctn, idctn

from tumor_firedrake.accuracy.outlines import scaled_distance
from tumor_firedrake.meshing.geometry import ZeroSet

_FINER = {2: 4, 3: 2}  # times its own grid, on which a series is evaluated
_MOST_VALUES = 2e7


def outline_of(path: Path) -> np.ndarray:
    """The set u = 0 as segments or triangles."""
    with np.load(path) as result:
        u = result["u"].astype(float)
        lower = float(result["lower"])
        spacing = float(result["spacing"])
        is_series = bool(result["series"])
    dimension = u.ndim
    if is_series:
        times = max(1, min(_FINER[dimension], int((_MOST_VALUES / u.size) ** (1 / dimension))))
        u = idctn(dctn(u, norm="forward"), s=[times * n for n in u.shape], norm="forward")
        spacing /= times

    # Cut each cube between the cells' centres that the outline crosses, as `Box` does.
    values = scaled_distance(np.pad(u, 1, "edge"))
    corners = np.lib.stride_tricks.sliding_window_view(values > 0, [2] * dimension)
    signs = [corners[(..., *corner)] for corner in np.ndindex(*[2] * dimension)]
    cubes = np.argwhere(np.any(signs, axis=0) & ~np.all(signs, axis=0))
    moves = np.eye(dimension, dtype=int)
    paths = [np.cumsum([0 * moves[0], *order], axis=0) for order in permutations(moves)]
    index = np.concatenate([cubes[:, None] + path for path in paths]).reshape(-1, dimension)
    points = lower + spacing * np.clip(index - 0.5, 0, u.shape)
    simplices = np.arange(len(index)).reshape(-1, dimension + 1)
    return ZeroSet(simplices, values[tuple(index.T)]).interpolate(points)

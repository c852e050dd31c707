"""A run's outline drawn over that of its finer repeat."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ..files.writing import atomic
from ..output.folder import read_symmetry
from ..support.data import Array, Snapshot
from . import panels
from .pictures import STYLE
from .scene import Scene, square_inside, window_around

_LINES = (
    {"label": "this run", "color": panels.TUMOR_COLOR, "linewidth": 1.8},
    {"label": "the finer repeat", "color": panels.MESH_COLOR, "linewidth": 0.9},
)


def plot_outlines(
    path: Path, snapshots: Sequence[Snapshot], error: float, worst: Array | None
) -> None:
    """Write verify.png, which shows how far a run's outline is from that of its finer repeat.

    The two `snapshots` are drawn whole and close up, about the point `worst` where they differ by
    `error`. In three dimensions they are drawn in three planes through that point.
    """
    scenes = [Scene(snapshot, read_symmetry(path.parent)) for snapshot in snapshots]
    window = window_around(scenes, margin=0.15)
    worst = window.mean(axis=0) if worst is None else worst
    width = np.ptp(window, axis=0).max()
    detail = square_inside(window, worst, np.clip(12 * error, width / 40, width / 2))
    normals = [2] if len(worst) == 2 else [0, 1, 2]
    with matplotlib.style.context(STYLE):
        figure = Figure(figsize=(9, 4.8 if len(worst) == 2 else 6.6), layout="constrained")
        axes = figure.subplots(1, 2)[None] if len(worst) == 2 else figure.subplots(2, 3).T
        for normal, (whole, close) in zip(normals, axes, strict=True):
            position = worst[normal] if len(worst) == 3 else 0.0
            for scene, line in zip(scenes, _LINES, strict=True):
                section = scene.section(normal, position)
                panels.draw_outline(whole, section, window[:, section.axes], **line)
                panels.draw_outline(close, section, detail[:, section.axes], **line)
            part = detail[:, section.axes]
            whole.add_patch(Rectangle(tuple(part[0]), *np.ptp(part, axis=0), fill=False, lw=0.6))
            if len(worst) == 3:
                whole.set_title(f"${'xyz'[normal]}$ = {position:.3g}")
        figure.legend(handles=list(whole.lines), loc="outside lower center", ncols=2)
        figure.suptitle(f"$u = 0$ at $t$ = {snapshots[0].time:.4g}: off by about {error:.2g}")
        with atomic(path) as partial:
            figure.savefig(partial, format="png", dpi=150)

"""The picture of one date: the fitted outline on the observed tumor."""

from dataclasses import replace
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ...case import Case
from ...files.writing import atomic
from ...parameters import AXES
from ...plotting.panels import MESH_COLOR, TUMOR_COLOR
from ...plotting.pictures import STYLE
from ...plotting.scene import Scene, window_around
from ...shapes import Shape
from ...support.data import Array, Snapshot

_OBSERVED_COLOR = "#f3cdb4"
_PIXELS = 300


def draw_overlay(path: Path, case: Case, snapshot: Snapshot, observed: Shape, dice: float) -> None:
    """Save a picture of the fitted and the initial outline on the observed tumor.

    It has one panel in 2D, and in 3D a slice through the observed tumor across each axis.
    """
    epsilon = case.parameters.epsilon
    points = snapshot.points
    mirrors = [AXES.index(axis) for axis in getattr(case.domain, "symmetry", ())]
    fitted = Scene(snapshot, mirrors)
    seen, initial = (
        Scene(replace(snapshot, u=shape.profile(points, epsilon)), mirrors)
        for shape in (observed, case.initial)
    )
    window = window_around([fitted, seen, initial])
    is_3d = fitted.dimension == 3

    def observed_phase(places: Array) -> Array:
        """The observed u, also in the mirror images of the domain."""
        lower = points.min(axis=0)[mirrors]
        places[:, mirrors] = lower + np.abs(places[:, mirrors] - lower)
        return observed.profile(places, epsilon)

    with matplotlib.style.context(STYLE):
        normals = [2, 1, 0] if is_3d else [2]
        figure = Figure(figsize=(3.4 * len(normals), 4.2 if is_3d else 3.8), layout="constrained")
        panels = figure.subplots(1, len(normals), squeeze=False)[0]
        for ax, normal in zip(panels, normals, strict=True):
            position = seen.position_through_tumor(normal) if is_3d else 0.0
            section = fitted.section(normal, position)
            plane = window[:, section.axes]
            x, y = np.meshgrid(*np.linspace(plane[0], plane[1], _PIXELS).T)
            places = np.full((x.size, fitted.dimension), position)
            places[:, section.axes] = np.column_stack([x.ravel(), y.ravel()])
            u = observed_phase(places).reshape(x.shape)
            ax.contourf(x, y, u, levels=[0, max(u.max(), 1)], colors=[_OBSERVED_COLOR])
            _draw_outline(ax, initial.section(normal, position).interface(), MESH_COLOR, 0.6)
            _draw_outline(ax, section.interface(), TUMOR_COLOR, 1.4)
            ax.set(xlim=plane[:, 0], ylim=plane[:, 1], aspect="equal")
            for axis, index in zip((ax.xaxis, ax.yaxis), section.axes, strict=True):
                axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
                axis.set_label_text(f"${AXES[index]}$")
            if is_3d:
                ax.set_title(f"${AXES[normal]}$ = {round(position, 6) + 0.0:.3g}")
        figure.suptitle(f"$t$ = {snapshot.time:g}, Dice {dice:.3f}")
        handles = [
            Patch(color=_OBSERVED_COLOR, label="observed"),
            Line2D([], [], color=TUMOR_COLOR, linewidth=1.4, label="fitted"),
            Line2D([], [], color=MESH_COLOR, linewidth=0.6, label="initial"),
        ]
        figure.legend(handles=handles, loc="outside lower center", ncols=3)
        with atomic(path) as partial:
            figure.savefig(partial, format="png", dpi=150)


def _draw_outline(ax: Axes, segments: Array, color: str, width: float) -> None:
    lines = LineCollection(list(segments), colors=color, linewidths=width, capstyle="round")
    lines.set_snap(False)
    ax.add_collection(lines)

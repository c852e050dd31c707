"""Outlines over an image of the anatomy, in one plane or in three."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..maps import Map
from ..parameters import AXES
from ..support.data import Array
from . import panels
from .scene import Scene

_COLORS = ["#35c4f0", "#7be05a", "#ffd92f", "#ff4d5e"]
_PIXELS = 400


def planes_through(scenes: Sequence[Scene]) -> list[tuple[int, float]]:
    """The normal axis and position of each plane: through the middle of the largest tumor."""
    if scenes[0].dimension == 2:
        return [(2, 0.0)]
    largest = max(scenes, key=lambda scene: np.count_nonzero(scene.snapshot.u > 0))
    return [(normal, largest.position_through_tumor(normal)) for normal in (2, 1, 0)]


def draw_image(
    ax: Axes, image: Map, normal: int, position: float, window: Array, **style: Any
) -> None:
    """A map's values in a plane, within a window of all the domain's axes.

    The plane lies at `position` along the axis `normal`. `style` goes to matplotlib's `imshow`.
    """
    axes = [axis for axis in range(image.dimension) if axis != normal]
    x, y = np.meshgrid(*np.linspace(window[0, axes], window[1, axes], _PIXELS).T)
    points = np.full((x.size, image.dimension), position)
    points[:, axes] = np.column_stack([x.ravel(), y.ravel()])
    extent = tuple(window[:, axes].T.ravel())
    ax.imshow(image.at(points).reshape(x.shape), origin="lower", extent=extent, **style)


def anatomy_figure(image: Map, scenes: Sequence[Scene], labels: Sequence[str], unit: str) -> Figure:
    """The tumor's outline in up to four scenes over an image, with the `labels` as a legend.

    A volume is shown in three planes. `unit` is that of length, for their titles.
    """
    planes = planes_through(scenes)
    bounds = scenes[0].bounds
    window = bounds + 0.03 * np.ptp(bounds, axis=0).max() * np.array([[-1], [1]])
    colors = _COLORS[: len(scenes) - 1] + _COLORS[-1:]
    figure = Figure(figsize=(max(3.3 * len(planes), 5.5), 4.8), layout="compressed")
    axes = figure.subplots(1, len(planes), squeeze=False)[0]
    for ax, (normal, at) in zip(axes, planes, strict=True):
        draw_image(ax, image, normal, at, window, cmap="gray", vmin=0, vmax=330)
        for scene, color in zip(scenes, colors, strict=True):
            section = scene.section(normal, at)
            panels.draw_outline(ax, section, window[:, section.axes], color=color, linewidth=1.1)
        if image.dimension == 3:
            ax.set_title(f"${AXES[normal]}$ = {round(at, 6) + 0.0:.3g} {unit}")
    keys = [Line2D([], [], color=color) for color in colors]
    figure.legend(keys, labels, loc="outside lower center", ncols=len(keys))
    return figure

"""The pictures of a forecast's report."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ...parameters import AXES
from ...plotting.annotations import mark_treatments
from ...plotting.panels import MESH_COLOR, TUMOR_COLOR
from ...support.data import Array
from ...treatments import shifted, timeline
from .ensemble import QUANTILES
from .findings import METHODS, Findings

_SHADES = ListedColormap(["white", "#e9e9e9", "#f3cdb4"])  # outside, organ, tumor
_LINES = {
    "forecast": {"color": TUMOR_COLOR, "linestyle": "-"},
    "no_change": {"color": MESH_COLOR, "linestyle": ":"},
    "dilation": {"color": "#2a9d8f", "linestyle": "--"},
}
_SCHEDULES = {"forecast": TUMOR_COLOR, "second schedule": "#5b4bb7"}
_IN_A_ROW = 4


class Figures:
    """Draws the pictures of one forecast.

    In 3D they all show the same three planes of pixels: along each axis, the one that holds most
    of the last tumor. A plane is named by its `normal`, an axis of the domain; in 2D that is 2.
    """

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._region = findings.region
        self._series = findings.series
        self._normals = [2]
        self._plane_indices = []
        last = self._region.scans[self._series.masks.index(self._series.latest_tumor())]
        if last.ndim == 3:
            self._normals = [2, 1, 0]
            for others in ((1, 2), (0, 2), (0, 1)):
                self._plane_indices.append(int(last.sum(axis=others).argmax()))

    def fit(self) -> Figure:
        """Each scan, with the run that comes to it from the scan before."""
        scans = self._region.scans
        figure, axes = self._panels(len(scans))
        for number, (ax, scan, day) in enumerate(zip(axes, scans, self._series.days, strict=True)):
            self._draw_background(ax, scan, 2, self._series.text_of(day))
            if number:
                self._draw_outline(ax, self._findings.fitted[number - 1], 2, _LINES["forecast"])
                self._draw_outline(ax, scans[number - 1], 2, _LINES["no_change"])
        lines = {"fitted": _LINES["forecast"], "the scan before": _LINES["no_change"]}
        return _with_legend(figure, "scan", lines)

    def self_test(self) -> Figure:
        """The last scan, with the outline that each method forecast for it."""
        tested = self._findings.tested
        figure, axes = self._panels(len(self._normals))
        for ax, normal in zip(axes, self._normals, strict=True):
            self._draw_background(ax, self._region.scans[-1], normal, "")
            for name, mask in tested.items():
                self._draw_outline(ax, mask, normal, _LINES[name])
        lines = {METHODS[name]: _LINES[name] for name in tested}
        return _with_legend(figure, "the last scan", lines)

    def forecast(self, schedule: int) -> Figure:
        """The forecast under the schedule 0 or 1 and the baselines, on the probability of tumor."""
        prediction = self._findings.predictions[schedule]
        masks = {"forecast": prediction.mask} | self._findings.baselines
        figure, axes = self._panels(len(self._normals))
        for ax, normal in zip(axes, self._normals, strict=True):
            self._draw_background(ax, np.zeros_like(prediction.mask), normal, "")
            x, y, probability = self._plane(prediction.ensemble.probability, normal)
            shown = np.ma.masked_less(probability, QUANTILES[0])
            band = ax.pcolormesh(x, y, shown, cmap="Oranges", vmin=0, vmax=1.6, shading="gouraud")
            for name, mask in masks.items():
                self._draw_outline(ax, mask, normal, _LINES[name])
        bar = figure.colorbar(band, ax=axes, label="probability of tumor", shrink=0.7)
        bar.ax.set_ylim(0, 1)
        return _with_legend(figure, None, {METHODS[name]: style for name, style in _LINES.items()})

    def volumes(self) -> Figure:
        """The volume over time: the scans, the fit, the ensembles, the baselines and treatments."""
        series = self._series
        region = self._region
        predictions = self._findings.predictions
        figure = Figure(figsize=(7, 3.2), layout="constrained")
        ax = figure.subplots()
        volumes = [region.volume(scan) for scan in region.scans]
        for k, mask in enumerate(self._findings.fitted):
            ends = [volumes[k], region.volume(mask)]
            label = "fit" if k == 0 else None
            ax.plot(series.days[k : k + 2], ends, color=MESH_COLOR, lw=0.8, label=label)
        ax.plot(series.days, volumes, "o", color=MESH_COLOR, label="scans")
        for prediction, (label, color) in zip(predictions, _SCHEDULES.items(), strict=False):
            ensemble = prediction.ensemble
            days = series.days[-1] + ensemble.times
            curves = [*ensemble.volume_curves.values()]
            band = np.quantile(curves, QUANTILES, axis=0)
            ax.fill_between(days, *band, color=color, alpha=0.15, lw=0)
            ax.plot(days, np.median(curves, axis=0), color=color, lw=0.8)
            ax.plot([series.day] * 2, ensemble.interval, color=color, marker="_")
            ax.plot(series.day, region.volume(prediction.mask), "o", color=color, label=label)
        for name, mask in self._findings.baselines.items():
            color = _LINES[name]["color"]
            ax.plot(series.day, region.volume(mask), "x", color=color, label=METHODS[name])
        xlabel = f"days since {series.text_of(0)}" if series.units.start else "day"
        ax.set(xlabel=xlabel, ylabel=f"tumor ({series.units.volume(series.dimension)})")
        ax.set_ylim(bottom=0)
        ax.grid()
        mark_treatments(ax, timeline(shifted(predictions[0].case.treatments, series.days[-1])))
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        return figure

    def _panels(self, count: int) -> tuple[Figure, list[Axes]]:
        """An empty figure with so many panels, each about as high as the region needs."""
        columns = min(count, _IN_A_ROW)
        rows = math.ceil(count / _IN_A_ROW)
        x, y, _ = self._plane(self._region.values, 2)
        width = 5.0 if count == 1 else 8.4 / columns
        height = width * float(np.clip(np.ptp(y) / np.ptp(x), 0.4, 1.2)) * 0.85 + 0.6
        figure = Figure(figsize=(width * columns, height * rows + 0.4), layout="constrained")
        return figure, [figure.add_subplot(rows, columns, n + 1) for n in range(count)]

    def _plane(self, values: Array, normal: int) -> tuple[Array, Array, Array]:
        """The coordinates and values of the pixels in the plane across one of the domain's axes."""
        indices: list[Array] = list(np.indices(values.shape, sparse=True))
        rows = self._region.affine[:-1]
        if values.ndim == 3:
            axis = int(np.abs(rows[normal, :3]).argmax())  # the array's that is nearest the normal
            indices = [np.take(index, 0, axis) for index in indices]
            indices[axis] = np.array(self._plane_indices[axis])
            values = np.take(values, self._plane_indices[axis], axis)
            rows = np.delete(rows, normal, axis=0)
        x, y = (sum(a * i for a, i in zip(row, indices, strict=False)) + row[-1] for row in rows)
        return x, y, values

    def _draw_background(self, ax: Axes, tumor: Array, normal: int, title: str) -> None:
        """Shade the organ and a tumor in it, and label the axes."""
        shades = np.where(tumor, 2, self._region.values).astype(np.int8)
        ax.pcolormesh(*self._plane(shades, normal), cmap=_SHADES, vmin=0, vmax=2, shading="nearest")
        unit = self._series.units.length
        xlabel, ylabel = (f"${name}$ ({unit})" for n, name in enumerate(AXES) if n != normal)
        ax.set(aspect="equal", title=title, xlabel=xlabel, ylabel=ylabel)

    def _draw_outline(self, ax: Axes, mask: Array, normal: int, style: Mapping[str, str]) -> None:
        x, y, values = self._plane(mask, normal)
        if values.any() and not values.all():
            line: dict[str, Any] = {"colors": style["color"], "linestyles": style["linestyle"]}
            ax.contour(x, y, values.astype(float), [0.5], linewidths=1.2, **line)


def _with_legend(
    figure: Figure, shaded: str | None, lines: Mapping[str, Mapping[str, Any]]
) -> Figure:
    """Add a legend below: the name of the `shaded` tumor, if there is one, and of each line."""
    handles: list[Artist] = [Patch(color=_SHADES(2), label=shaded)] if shaded else []
    handles += [Line2D([], [], label=label, **style) for label, style in lines.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles))
    return figure

"""The pictures of a forecast's report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ...parameters import AXES
from ...plotting.annotations import mark_treatments
from ...plotting.panels import MESH_COLOR, TUMOR_COLOR
from ...support.data import Array
from ...treatments import shifted, timeline
from .ensemble import LEVEL
from .findings import NAMES, Findings

_GROUND = ListedColormap(["white", "#e9e9e9", "#f3cdb4"])  # outside, organ, tumor
_LINES = {
    "forecast": {"color": TUMOR_COLOR, "linestyle": "-"},
    "no_change": {"color": MESH_COLOR, "linestyle": ":"},
    "dilation": {"color": "#2a9d8f", "linestyle": "--"},
}
_SECOND = "#5b4bb7"
_IN_A_ROW = 4


class Figures:
    """All share the planes of pixels through the last tumor's middle."""

    def __init__(self, findings: Findings) -> None:
        self._found, self._canvas, self._series = findings, findings.canvas, findings.series
        last = self._canvas.scans[-1]
        self._normals = [2, 1, 0] if last.ndim == 3 else [2]
        others = [tuple(a for a in range(3) if a != axis) for axis in range(3)]
        self._at = [int(last.sum(axis=axes).argmax()) for axes in others] if last.ndim == 3 else []

    def fit(self) -> Figure:
        """Each scan, with the run that comes to it from the scan before."""
        scans, days = self._canvas.scans, self._series.days
        figure, axes = self._grid(len(scans))
        for number, (ax, scan, day) in enumerate(zip(axes, scans, days, strict=True)):
            self._ground(ax, scan, 2, self._series.text_of(day))
            if number:
                self._outline(ax, self._found.fitted[number - 1], 2, _LINES["forecast"])
                self._outline(ax, scans[number - 1], 2, _LINES["no_change"])
        lines = {"fitted": _LINES["forecast"], "the scan before": _LINES["no_change"]}
        return self._keyed(figure, "scan", lines)

    def self_test(self) -> Figure:
        figure, axes = self._grid(len(self._normals))
        for ax, normal in zip(axes, self._normals, strict=True):
            self._ground(ax, self._canvas.scans[-1], normal, "")
            for name, mask in self._found.tested.items():
                self._outline(ax, mask, normal, _LINES[name])
        return self._keyed(
            figure, "the last scan", {NAMES[n]: _LINES[n] for n in self._found.tested}
        )

    def forecast(self, which: int) -> Figure:
        """With the band of the places that are tumor in some of the ensemble but not in all."""
        outcome = self._found.outcomes[which]
        figure, axes = self._grid(len(self._normals))
        for ax, normal in zip(axes, self._normals, strict=True):
            self._ground(ax, np.zeros_like(outcome.mask), normal, "")
            x, y, values = self._plane(outcome.ensemble.probability, normal)
            shown = np.ma.masked_less(values, (1 - LEVEL) / 2)
            band = ax.pcolormesh(x, y, shown, cmap="Oranges", vmin=0, vmax=1.6, shading="gouraud")
            for name, mask in ({"forecast": outcome.mask} | self._found.baselines).items():
                self._outline(ax, mask, normal, _LINES[name])
        bar = figure.colorbar(band, ax=axes, label="probability of tumor", shrink=0.7)
        bar.ax.set_ylim(0, 1)
        return self._keyed(figure, None, {NAMES[name]: style for name, style in _LINES.items()})

    def volumes(self) -> Figure:
        series, canvas, found = self._series, self._canvas, self._found
        figure = Figure(figsize=(7, 3.2), layout="constrained")
        ax, volumes = figure.subplots(), [canvas.volume(scan) for scan in canvas.scans]
        for k, mask in enumerate(found.fitted):
            ends = volumes[k], canvas.volume(mask)
            ax.plot(
                series.days[k : k + 2], ends, color=MESH_COLOR, lw=0.8, label="_" * bool(k) + "fit"
            )
        ax.plot(series.days, volumes, "o", color=MESH_COLOR, label="scans")
        labels = ["forecast", "second schedule"]
        for outcome, color, label in zip(
            found.outcomes, (TUMOR_COLOR, _SECOND), labels, strict=False
        ):
            runs = outcome.ensemble
            band = np.quantile(runs.courses, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)
            ax.fill_between(runs.days, *band, color=color, alpha=0.15, lw=0)
            ax.plot(runs.days, np.median(runs.courses, axis=0), color=color, lw=0.8)
            ax.plot([series.day] * 2, runs.interval, color=color, marker="_")
            ax.plot(series.day, canvas.volume(outcome.mask), "o", color=color, label=label)
        for name, mask in found.baselines.items():
            ax.plot(
                series.day, canvas.volume(mask), "x", color=_LINES[name]["color"], label=NAMES[name]
            )
        since = f"s since {series.text_of(0)}" if series.units.start else ""
        ax.set(xlabel=f"day{since}", ylabel=f"tumor ({series.units.volume(series.dimension)})")
        ax.set_ylim(bottom=0)
        ax.grid()
        mark_treatments(ax, timeline(shifted(found.outcomes[0].case.treatments, series.days[-1])))
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        return figure

    def _grid(self, count: int) -> tuple[Figure, Sequence[Any]]:
        columns, rows = min(count, _IN_A_ROW), -(-count // _IN_A_ROW)
        x, y, _ = self._plane(self._canvas.values, 2)
        width = 5.0 if count == 1 else 8.4 / columns
        height = width * float(np.clip(np.ptp(y) / np.ptp(x), 0.4, 1.2)) * 0.85 + 0.6
        figure = Figure(figsize=(width * columns, height * rows + 0.4), layout="constrained")
        return figure, [figure.add_subplot(rows, columns, n + 1) for n in range(count)]

    def _plane(self, values: Array, normal: int) -> tuple[Array, Array, Array]:
        """The coordinates and values of the pixels in the plane across one of the domain's axes."""
        pixels: Any = np.indices(values.shape, sparse=True)
        if values.ndim == 3:
            axis = int(np.abs(self._canvas.affine[normal, :3]).argmax())
            pixels = tuple(
                np.array(self._at[n]) if n == axis else np.squeeze(p, axis)
                for n, p in enumerate(pixels)
            )
            values = np.take(values, self._at[axis], axis)
        rows = (
            np.delete(self._canvas.affine[:-1], normal, axis=0)
            if len(pixels) == 3
            else self._canvas.affine[:-1]
        )
        x, y = (sum(a * p for a, p in zip(row, pixels, strict=False)) + row[-1] for row in rows)
        return x, y, values

    def _ground(self, ax: Any, tumor: Array, normal: int, title: str) -> None:
        shades = np.where(tumor, 2, self._canvas.values).astype(np.int8)
        ax.pcolormesh(*self._plane(shades, normal), cmap=_GROUND, vmin=0, vmax=2, shading="nearest")
        x, y = (
            f"${name}$ ({self._series.units.length})" for n, name in enumerate(AXES) if n != normal
        )
        ax.set(aspect="equal", title=title, xlabel=x, ylabel=y)

    def _outline(self, ax: Any, mask: Array, normal: int, style: Mapping[str, str]) -> None:
        x, y, values = self._plane(mask, normal)
        if values.any() and not values.all():
            line = {"colors": style["color"], "linestyles": style["linestyle"], "linewidths": 1.2}
            ax.contour(x, y, values.astype(float), [0.5], **line)

    @staticmethod
    def _keyed(figure: Figure, filled: str | None, lines: Mapping[str, Any]) -> Figure:
        keys: list[Any] = [Patch(color=_GROUND(2), label=filled)] if filled else []
        keys += [Line2D([], [], label=label, **style) for label, style in lines.items()]
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
        return figure

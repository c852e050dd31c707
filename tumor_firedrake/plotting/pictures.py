"""The pictures of a run, drawn from its folder without a screen."""

import logging
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from PIL import Image
from tqdm import tqdm

from ..files.writing import atomic
from ..output import fields, history
from ..output.anatomy import read_anatomy
from ..output.folder import read_annotations, read_symmetry, read_warnings
from ..parameters import AXES
from ..support.data import Array
from ..support.errors import InputError
from ..support.warning import WarningText
from . import panels
from .anatomy import anatomy_figure
from .annotations import add_units, mark_treatments, time_text
from .scene import Scene, Section, window_around

STILLS = 4
MOST_FRAMES = 60

_DPI = 150
STYLE: list[Any] = [
    "default",
    {
        "font.family": "STIXGeneral",
        "mathtext.fontset": "stix",
        "font.size": 10,
        "axes.titlesize": 11,
        "axes.linewidth": 0.6,
        "axes.labelpad": 2,
        "xtick.labelsize": 9,
        "ytick.labelsize": 9,
        "xtick.major.size": 2.5,
        "ytick.major.size": 2.5,
        "legend.fontsize": 9,
        "legend.frameon": False,
        "lines.linewidth": 1.3,
        "grid.color": "0.88",
        "grid.linewidth": 0.5,
        "agg.path.chunksize": 20_000,
    },
]
_TUMOR = "tumor $u$"
_NUTRIENT = r"nutrient $\sigma$"
_MOST_WARNINGS = 6
_WARNING_STYLE: dict[str, Any] = {
    "x": 0.015,
    "ha": "left",
    "size": 9.5,
    "family": "DejaVu Sans",
    "color": "#8a1c00",
    "parse_math": False,
}

logger = logging.getLogger("tumor_firedrake")


def plot_summary(folder: str | Path) -> Path:
    """Write summary.png: tumor, mesh and nutrient at a few times, above the history.

    A run with an image of the anatomy gets anatomy.png too.
    """
    with matplotlib.style.context(STYLE):
        pictures = _Pictures(Path(folder))
        summary = pictures.summary()
        pictures.anatomy()
        return summary


def plot_run(folder: str | Path, *, animation: bool = True) -> list[Path]:
    """Draw all pictures of a run from its folder, and return their paths.

    They are the summary, the animation, and in three dimensions the last isosurface and slices.
    """
    with matplotlib.style.context(STYLE):
        pictures = _Pictures(Path(folder))
        paths = [pictures.summary(), *pictures.anatomy()]
        if pictures.solid:
            paths += [pictures.isosurface(), pictures.slices()]
        if animation:
            paths.append(pictures.animation())
        return paths


class _Pictures:
    """A run's pictures, which share one window, one slicing plane and one color scale."""

    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            raise InputError(f"there is no folder {folder}")
        self.folder = folder
        self.rows = history.read_history(folder / history.NAME)
        self.mirrors = read_symmetry(folder)
        self.units, self.timeline = read_annotations(folder)
        self.entries = fields.read_index(folder)
        self.damaged: set[fields.SnapshotEntry] = set()
        self.stills = list(self._scenes(_spread(self.entries, STILLS)))
        if not self.stills:
            raise InputError(f"{folder / fields.INDEX} is missing or lists no readable snapshot")
        last = self.stills[-1]
        self.solid = last.dimension == 3
        self.window = window_around(self.stills)
        self.cube = window_around(self.stills, margin=0.05)
        self.plane = self.window[:, :2]
        self.height = last.position_through_tumor(2) if self.solid else 0.0
        self.sections = [self._section(scene) for scene in self.stills]
        self.nutrient = panels.field_colors(self.sections)

    def summary(self) -> Path:
        """summary.png: a column of panels for each of a few times, above the history's curves."""
        species = self.stills[-1].snapshot.species
        labels = {"sigma": _NUTRIENT} | {name: name for name in species}
        colors = {name: panels.field_colors(self.sections, name) for name in labels}
        tall = 1.85 * _aspect(self.plane) + 0.3
        surfaces = [2.1] if self.solid else []  # A 3D run has a first row of isosurfaces.
        heights = surfaces + [tall] * (2 + len(labels))
        warning = _warning_text(read_warnings(self.folder))
        banner = 0.17 * len(warning.splitlines())
        figure = Figure(figsize=(9.6, sum(heights) + 2.5 + banner), layout="constrained")
        if warning:
            figure.suptitle(warning, **_WARNING_STYLE)
        halves = figure.add_gridspec(2, 1, height_ratios=[sum(heights) + 0.4, 2.1])
        top = figure.add_subfigure(halves[0])
        bottom = figure.add_subfigure(halves[1])
        grid = top.add_gridspec(len(heights), len(self.stills), height_ratios=heights)
        for column, (scene, section) in enumerate(zip(self.stills, self.sections, strict=True)):
            rows = range(len(surfaces), len(heights))
            tumor, *others, mesh = (top.add_subplot(grid[row, column]) for row in rows)
            first = tumor
            if self.solid:
                first = top.add_subplot(grid[0, column], projection="3d")
                panels.draw_isosurface(first, *scene.isosurface(), self.cube)
            first.set_title(self._time(scene))
            panels.draw_tumor(tumor, section, self.plane)
            for ax, name in zip(others, labels, strict=True):
                panels.draw_field(ax, section, self.plane, colors[name], name)
            detail = panels.detail_window(section, self.plane)
            panels.draw_mesh(mesh, section, detail)
            if detail is not self.plane:
                box = Rectangle(tuple(detail[0]), *np.ptp(detail, axis=0), fill=False, lw=0.6)
                tumor.add_patch(box)
            for ax in (tumor, *others):
                ax.set_xlabel("")
            if column:
                for ax in (tumor, *others, mesh):
                    ax.set_ylabel("")
        where = f" at {self._plane_name(2, self.height)}" if self.solid else ""
        _colorbar(tumor, panels.tumor_colors(), _TUMOR + where)
        for ax, name in zip(others, labels, strict=True):
            _colorbar(ax, colors[name], labels[name] + where)
        mesh.text(1.06, 0.5, "mesh" + where, transform=mesh.transAxes, rotation=90, va="center")
        curves = bottom.subplots(1, 3)
        panels.draw_history(curves, self.rows, mirrored=bool(self.mirrors))
        mark_treatments(curves[0], self.timeline)
        return self._save(figure, "summary.png")

    def anatomy(self) -> list[Path]:
        """anatomy.png, if the run has an image of the anatomy."""
        image = read_anatomy(self.folder)
        if image is None:
            return []
        labels = [self._time(scene) for scene in self.stills]
        unit = self.units.length or ""
        return [self._save(anatomy_figure(image, self.stills, labels, unit), "anatomy.png")]

    def isosurface(self) -> Path:
        """isosurface.png: the last surface u = 0."""
        figure = Figure(figsize=(5.5, 5.5), layout="constrained")
        ax = figure.add_subplot(projection="3d")
        panels.draw_isosurface(ax, *self.stills[-1].isosurface(), self.cube)
        ax.set_title(f"$u = 0$ at {self._time(self.stills[-1])}")
        return self._save(figure, "isosurface.png")

    def slices(self) -> Path:
        """slices.png: the last tumor and nutrient in three planes through the tumor."""
        scene = self.stills[-1]
        figure = Figure(figsize=(9, 5.8), layout="constrained")
        figure.suptitle(self._time(scene))
        tumors, nutrients = figure.subplots(2, 3)
        planes = [(normal, scene.position_through_tumor(normal)) for normal in range(3)]
        windows = [np.delete(self.window, normal, axis=1) for normal in range(3)]
        sections = [scene.section(*planes[normal]).within(windows[normal]) for normal in range(3)]
        colors = panels.field_colors(sections)
        for normal in range(3):
            panels.draw_tumor(tumors[normal], sections[normal], windows[normal])
            panels.draw_field(nutrients[normal], sections[normal], windows[normal], colors)
            tumors[normal].set_title(self._plane_name(*planes[normal]))
        _colorbar(tumors[-1], panels.tumor_colors(), _TUMOR)
        _colorbar(nutrients[-1], colors, _NUTRIENT)
        return self._save(figure, "slices.png")

    def animation(self) -> Path:
        """animation.gif: tumor and nutrient, in snapshots spread evenly over the run."""
        entries = _spread(self.entries, MOST_FRAMES)
        scenes = tqdm(self._scenes(entries), "animation", len(entries), leave=False, disable=None)
        frames = [self._frame(scene) for scene in scenes]
        # With one palette for all frames the colors do not flicker.
        samples = np.vstack([frames[0], frames[len(frames) // 2], frames[-1]])
        palette = Image.fromarray(samples).quantize(256, Image.Quantize.MEDIANCUT, kmeans=2)
        first, *rest = (
            Image.fromarray(frame).quantize(palette=palette, dither=Image.Dither.NONE)
            for frame in frames
        )
        milliseconds = [int(np.clip(5000 / len(frames), 80, 500))] * len(rest) + [1500]
        path = self.folder / "animation.gif"
        with atomic(path) as partial:
            first.save(
                partial, "GIF", save_all=True, append_images=rest, duration=milliseconds, loop=0
            )
        return path

    def _frame(self, scene: Scene) -> Array:
        """The pixels of one frame. The layout is fixed, so that nothing moves but the tumor."""
        figure = Figure(figsize=(9, 4), dpi=100)
        section = self._section(scene)
        if self.solid:
            left = figure.add_axes((0.02, 0.02, 0.44, 0.94), projection="3d")
            panels.draw_isosurface(left, *scene.isosurface(), self.cube)
        else:
            left = figure.add_axes((0.065, 0.12, 0.34, 0.77))
            panels.draw_tumor(left, section, self.plane)
            _colorbar(left, panels.tumor_colors(), _TUMOR)
        right = figure.add_axes((0.555, 0.12, 0.34, 0.77))
        panels.draw_field(right, section, self.plane, self.nutrient)
        where = f" at {self._plane_name(2, self.height)}" if self.solid else ""
        _colorbar(right, self.nutrient, _NUTRIENT + where)
        figure.text(0.46, 0.93, self._time(scene), size=13)
        add_units(figure, self.units, scene.dimension)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        pixels = np.array(canvas.buffer_rgba())[..., :3]
        figure.clear()
        return pixels

    def _scenes(self, entries: Sequence[fields.SnapshotEntry]) -> Iterator[Scene]:
        """The snapshots of some entries, read one at a time. Damaged ones are left out."""
        for entry in entries:
            if entry not in self.damaged:
                try:
                    yield Scene(fields.read_snapshot(self.folder, entry), self.mirrors)
                except InputError as error:
                    self.damaged.add(entry)
                    text = f"{error}; the pictures leave it out"
                    logger.warning(WarningText("damaged-snapshot", text))

    def _section(self, scene: Scene) -> Section:
        return scene.section(2, self.height).within(self.plane)

    def _plane_name(self, normal: int, position: float) -> str:
        if abs(position) < 1e-9 * np.ptp(self.window[:, normal]):
            position = 0
        unit = f" {self.units.length}" if self.units.length else ""
        return f"${AXES[normal]}$ = {position:.3g}{unit}".replace("-", "\N{MINUS SIGN}")

    def _time(self, scene: Scene) -> str:
        return time_text(scene.snapshot.time, self.units)

    def _save(self, figure: Figure, name: str) -> Path:
        add_units(figure, self.units, self.stills[-1].dimension)
        with atomic(self.folder / name) as partial:
            figure.savefig(partial, format="png", dpi=_DPI)
        return self.folder / name


def _spread(entries: list[fields.SnapshotEntry], count: int) -> list[fields.SnapshotEntry]:
    """At most `count` snapshots, from the first to the last, spread evenly in time."""
    if len(entries) <= count:
        return entries
    remaining = list(entries)
    chosen = [remaining.pop(0), remaining.pop()]
    for time in np.linspace(chosen[0].time, chosen[1].time, count)[1:-1]:
        distances = [abs(entry.time - time) for entry in remaining]
        chosen.append(remaining.pop(int(np.argmin(distances))))
    return sorted(chosen)


def _warning_text(warnings: Sequence[str]) -> str:
    """The first few warnings, wrapped to stand above the summary."""
    shown = [f"Warning: {text}" for text in warnings[:_MOST_WARNINGS]]
    if len(warnings) > len(shown):
        shown.append(f"run.json has {len(warnings) - len(shown)} more.")
    return "\n".join(textwrap.fill(t, 125, max_lines=5, break_on_hyphens=False) for t in shown)


def _aspect(window: Array) -> float:
    width, height = np.ptp(window, axis=0)
    return float(np.clip(height / width, 0.4, 1.5))


def _colorbar(ax: Axes, colors: ScalarMappable, label: str) -> None:
    bar = ax.figure.colorbar(colors, cax=ax.inset_axes((1.05, 0, 0.05, 1)), label=label)
    bar.locator = MaxNLocator(5, steps=[1, 2, 5, 10])
    bar.ax.ticklabel_format(useOffset=False)

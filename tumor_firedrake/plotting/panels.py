"""The panels from which the pictures are put together.

Each function draws into given axes. A `window` is the lower and the upper corner of what is shown.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgb
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d import Axes3D, proj3d

from ..parameters import AXES
from ..support.data import Array, Report
from .scene import Section, square_inside

TUMOR_COLOR = "#b5293a"
MESH_COLOR = "#2f4257"

_TISSUE = LinearSegmentedColormap.from_list("tissue", ["#f7f4ee", "#eda27c", TUMOR_COLOR])
_SMOOTH_FROM_TRIANGLES = 5_000
_CELLS_ACROSS_DETAIL = 44
_ELEVATION = 24.0
_AZIMUTH = -120.0


def tumor_colors() -> ScalarMappable:
    """The color scale of u, from pale healthy tissue at −1 to red tumor at 1."""
    return ScalarMappable(Normalize(-1, 1), _TISSUE)


def field_colors(sections: Sequence[Section], name: str = "sigma") -> ScalarMappable:
    """A color scale for the nutrient or a species that spans its values in all the sections."""
    values = np.concatenate([section.field(name).ravel() for section in sections])
    low, high = (values.min(), values.max()) if values.size else (0.0, 1.0)
    if high - low <= 1e-9 * max(-low, high):
        margin = 0.05 * (abs(high) or 1)
        low = low - margin
        high = high + margin
    return ScalarMappable(Normalize(low, high), "viridis")


def draw_tumor(ax: Axes, section: Section, window: Array) -> None:
    """Fill a section with the colors of u."""
    _fill(ax, section.triangles, section.u, tumor_colors())
    _frame(ax, section, window)


def draw_field(
    ax: Axes, section: Section, window: Array, colors: ScalarMappable, name: str = "sigma"
) -> None:
    """Fill a section with the nutrient or a species, under the tumor's outline in white."""
    _fill(ax, section.triangles, section.field(name), colors)
    _lines(ax, section.interface(), color="white", linewidth=0.8, snap=False)
    _frame(ax, section, window)


def draw_outline(ax: Axes, section: Section, window: Array, **style: Any) -> None:
    """Draw the line u = 0 alone, with matplotlib's keywords for a line as its `style`."""
    _lines(ax, section.interface(), snap=False, **style)
    _frame(ax, section, window)


def draw_mesh(ax: Axes, section: Section, window: Array) -> None:
    """Draw the mesh's edges, and the tumor's outline over them."""
    part = section.within(window)
    _lines(ax, part.edges, color=MESH_COLOR, linewidth=0.18, snap=False)
    _lines(ax, part.interface(), color=TUMOR_COLOR, linewidth=1.1, snap=False)
    _frame(ax, section, window)


def detail_window(section: Section, window: Array) -> Array:
    """A part of the window, on the interface, that is small enough for single cells to show."""
    crossed = (section.u.max(axis=1) > 0) & (section.u.min(axis=1) <= 0)
    triangles = section.triangles[crossed] if crossed.any() else section.triangles
    if not len(triangles):
        return window
    width = _CELLS_ACROSS_DETAIL * float(np.median(np.ptp(triangles, axis=1).max(axis=1)))
    if width > 0.6 * np.ptp(window, axis=0).max():
        return window
    centers = triangles.mean(axis=1)
    return square_inside(window, centers[np.argmax(centers @ [1.0, 0.9])], width)


def draw_isosurface(ax: Axes3D, triangles: Array, normals: Array, window: Array) -> None:
    """Draw the surface from `Scene.isosurface` into axes made with `projection="3d"`."""
    ax.set_proj_type("ortho")
    ax.view_init(_ELEVATION, _AZIMUTH)
    ax.set(xlim=window[:, 0], ylim=window[:, 1], zlim=window[:, 2])
    ax.set_box_aspect(np.ptp(window, axis=0), zoom=0.95)
    for axis, name in zip((ax.xaxis, ax.yaxis, ax.zaxis), AXES, strict=True):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], prune="both"))
        axis.set_label_text(f"${name}$")
        axis.set_rotate_label(False)
        axis.labelpad = -5
        axis.set_pane_color("0.96")
    ax.tick_params(pad=-1.5, labelsize=7.5)
    if len(triangles):
        ax.add_artist(_Surface(triangles, normals))


def draw_history(axes: Sequence[Axes], rows: Sequence[Report], *, mirrored: bool) -> None:
    """Volume, iterations, and nodes with the step's length, in three panels.

    `mirrored` says that only a symmetric part was computed, which the volume's label then states.
    The step's length is shown only if it varies.
    """
    volume, iterations, nodes = axes
    marker = "." if len(rows) < 30 else None

    def line(ax: Axes, name: str, part: Sequence[Report], **style: Any) -> None:
        ax.plot(_column(part, "time"), _column(part, name), marker=marker, **style)

    line(volume, "tumor_volume", rows, color=TUMOR_COLOR)
    volume.set_ylabel("tumor volume" + (" (computed part)" if mirrored else ""))
    volume.ticklabel_format(axis="y", useOffset=False)

    steps = [row for row in rows if row.step > 0]
    series = [
        ("krylov", "Krylov", MESH_COLOR),
        ("nutrient_krylov", "nutrient", "#2a9d8f"),
        ("newton", "Newton", "#e08a2e"),
    ]
    for name, label, color in series:
        if _column(steps, name).any():
            line(iterations, name, steps, color=color, label=label, linewidth=0.8)
    iterations.set_ylabel("iterations")
    iterations.set_ylim(0, 1.25 * max(iterations.get_ylim()[1], 1))
    iterations.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    if iterations.lines:
        iterations.legend(loc="upper center", ncols=3, handlelength=1, columnspacing=0.8)

    line(nodes, "nodes", rows, color=MESH_COLOR, drawstyle="steps-post")
    nodes.set_ylabel("nodes")
    nodes.set_ylim(0, 1.1 * max(_column(rows, "nodes"), default=1))
    lengths = _column(steps[:-1], "tau")  # The last step may be cut to land on the end time.
    if len(lengths) and lengths.max() > 1.01 * lengths.min():
        twin = nodes.twinx()
        line(twin, "tau", steps, color="#e08a2e", linewidth=0.8)
        twin.set_yscale("log")
        twin.set_ylabel(r"time step $\tau$", color="#b96a14")
    for ax in axes:
        ax.set_xlabel("$t$")
        ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        ax.margins(x=0)
        ax.grid(True)


class _Surface(Artist):
    """Smoothly shaded triangles, drawn from back to front. Poly3DCollection is far too slow."""

    zorder = 3

    def __init__(self, triangles: Array, normals: Array) -> None:
        super().__init__()
        self.set_in_layout(False)
        eye = _direction(_ELEVATION, _AZIMUTH)
        light = _direction(_ELEVATION + 25, _AZIMUTH - 35)
        order = np.argsort(triangles[:, 0] @ eye + triangles[:, 1] @ eye + triangles[:, 2] @ eye)
        self._triangles = triangles[order]
        normals = normals[order]
        normals[(normals @ eye).sum(axis=1) < 0] *= -1  # The inside shows where the box cuts it.
        halfway = (eye + light) / np.linalg.norm(eye + light)
        diffuse = 0.3 + 0.6 * np.maximum(normals @ light, 0) + 0.3 * abs(normals @ eye)
        gloss = 0.25 * np.maximum(normals @ halfway, 0) ** 24
        self._colors = np.ones((len(triangles), 3, 4))
        self._colors[..., :3] = np.minimum(
            diffuse[..., None] * to_rgb("#c8454c") + gloss[..., None], 1
        )

    def draw(self, renderer: RendererBase) -> None:
        """Project the triangles and draw them. matplotlib calls this when the figure is saved."""
        ax: Axes3D = self.axes
        x, y, _ = proj3d.proj_transform(*self._triangles.reshape(-1, 3).T, ax.get_proj())
        corners = np.column_stack([x, y]).reshape(-1, 3, 2)
        context = renderer.new_gc()
        renderer.draw_gouraud_triangles(context, corners, self._colors, ax.transData.frozen())
        context.restore()


def _direction(elevation: float, azimuth: float) -> Array:
    """The unit vector towards a viewpoint whose angles are given in degrees."""
    theta, phi = np.radians([elevation, azimuth])
    return np.array([np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), np.sin(theta)])


def _column(rows: Sequence[Report], name: str) -> Array:
    return np.array([getattr(row, name) for row in rows])


def _fill(ax: Axes, triangles: Array, values: Array, colors: ScalarMappable) -> None:
    """Color triangles by the values at their corners."""
    if not len(triangles):
        return
    # Gouraud shading blends colors, not values, which shows unless the triangles are small.
    while len(triangles) < _SMOOTH_FROM_TRIANGLES:
        triangles = _quarter(triangles)
        values = _quarter(values)
    x, y = triangles.reshape(-1, 2).T
    mesh = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
    fill = ax.tripcolor(mesh, values.ravel(), shading="gouraud", cmap=colors.cmap)
    fill.set(norm=colors.norm, in_layout=False)  # The layout would make a path of each triangle.


def _quarter(corners: Array) -> Array:
    """Values at the corners of the four triangles into which each one splits."""
    six = np.concatenate([corners, (corners + np.roll(corners, -1, axis=1)) / 2], axis=1)
    return six[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]].reshape(-1, *corners.shape[1:])


def _lines(ax: Axes, segments: Array, **style: Any) -> None:
    """Draw segments as one line with gaps, which is far quicker than a line for each."""
    gaps = np.full((len(segments), 1, 2), np.nan)
    ax.plot(*np.hstack([segments, gaps]).reshape(-1, 2).T, solid_capstyle="round", **style)


def _frame(ax: Axes, section: Section, window: Array) -> None:
    """Set the limits, ticks and labels of a section's axes."""
    ax.set(xlim=window[:, 0], ylim=window[:, 1], aspect="equal")
    for axis, index in zip((ax.xaxis, ax.yaxis), section.axes, strict=True):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_label_text(f"${AXES[index]}$")

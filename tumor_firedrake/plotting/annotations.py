"""Units on the axes, and treatments on a time axis."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..units import Units

_TREATMENT_COLORS = {"radiation": "#e08a2e", "drug": "#2a9d8f", "resection": "#2f4257"}


def add_units(figure: Figure, units: Units, dimension: int) -> None:
    """Add its unit to each axis's label that begins with a quantity that has one."""
    known: dict[str, str | None] = dict.fromkeys(("$x$", "$y$", "$z$"), units.length)
    known |= dict.fromkeys(("$t$", "time step"), units.time and f"{units.time}s")
    known["tumor volume"] = units.volume(dimension)
    for ax in figure.axes:
        for axis in filter(None, (getattr(ax, f"{name}axis", None) for name in "xyz")):
            label = axis.label.get_text()
            found = [unit for start, unit in known.items() if unit and label.startswith(start)]
            if found:
                axis.label.set_text(f"{label} ({found[0]})")
                if ax.name == "3d":
                    axis.labelpad += 5


def time_text(time: float, units: Units) -> str:
    """A time for a title, with its unit and its date where those are known."""
    date = units.date_of(time)
    if date:
        return f"{units.time} {time:.4g}, {date:%Y-%m-%d}"
    return f"{units.time} {time:.4g}" if units.time else f"$t$ = {time:.4g}"


def mark_treatments(ax: Axes, timeline: Sequence[Mapping[str, Any]]) -> None:
    """Show treatments on a time axis: a line for a resection, and a tick for each dose."""
    limits = ax.get_xlim()
    for row, (kind, color) in enumerate(_TREATMENT_COLORS.items()):
        times = [t for mark in timeline if mark["kind"] == kind for t in mark["times"]]
        times = [t for t in times if limits[0] <= t <= limits[1]]
        if times:
            low, high = (0, 1) if kind == "resection" else (0.07 * row, 0.07 * row + 0.06)
            place = ax.get_xaxis_transform()
            ax.vlines(
                times, low, high, color=color, lw=0.9, label=kind, transform=place, clip_on=False
            )
    ax.set_xlim(limits)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(handlelength=1, fontsize=8)

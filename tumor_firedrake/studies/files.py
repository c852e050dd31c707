"""A study's two files: its table and its figure."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..files.writing import atomic
from ..plotting.pictures import STYLE

# Paul Tol's muted scheme, which colour-blind readers can tell apart.
COLOURS = "#332288 #cc6677 #117733 #ddaa33 #88ccee #882255 #44aa99 #999933 #aa4499".split()  # noqa: SIM905


def write_csv(stem: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """Write `stem`.csv, with the first row's keys as its columns."""
    with (
        atomic(stem.with_suffix(".csv")) as path,
        path.open("w", encoding="utf-8", newline="") as f,
    ):
        writer = csv.DictWriter(f, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


@contextmanager
def figure(stem: Path, rows: int, columns: int, title: str) -> Iterator[tuple[Figure, list[Axes]]]:
    """Yield a figure and its grid of axes to draw on, and then save it."""
    with matplotlib.style.context(STYLE):
        whole = Figure(figsize=(max(3.2 * columns, 5), 2.6 * rows + 0.7), layout="constrained")
        whole.suptitle(title)
        yield whole, list(whole.subplots(rows, columns, squeeze=False).flat)
        with atomic(stem.with_suffix(".png")) as path:
            whole.savefig(path, format="png", dpi=130)

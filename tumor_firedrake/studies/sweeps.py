"""Running a study's cases, and reporting them beside the paper's figures."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from mpi4py import MPI

from ..case import load_case
from ..runner import build
from ..support.errors import InputError, SolveError
from ..support.ranks import on_root
from .catalogue import Run, Study
from .files import COLOURS, figure, write_csv
from .progress import RunResult, SavedProgress

SAVE_SECONDS = 60.0  # of wall time, between saves of a run's progress

_LINES = {"paper": "-", "balanced": "--", "auto": ":"}
_LABELS = {
    "krylov": "Krylov iterations",
    "newton": "Newton iterations",
    "nutrient_krylov": "nutrient iterations",
    "nodes": "nodes",
    "u_min": "min $u$",
    "u_max": "max $u$",
}


class Sweeps:
    """Takes the runs of studies, and writes their files. All is collective.

    Each distinct case is run once. A failed solve is a result here, so nothing is retried.
    """

    def __init__(self, comm: MPI.Comm, progress: SavedProgress) -> None:
        self._comm = comm
        self._progress = progress

    def write(self, study: Study, stem: Path, steps: int) -> None:
        """Take so many steps of each of a study's runs, and write `stem`.csv and `stem`.png."""
        self._say(f"{stem.name}: {study.title}, {steps} steps")
        results = {}
        for run in study.runs:
            results[run] = self._run(run, steps)
            self._say(_summary(study, run, results[run]))
        on_root(self._comm, lambda: write_csv(stem, list(_rows(study, results))))
        on_root(self._comm, lambda: _draw(stem, study, results))

    def _run(self, run: Run, steps: int) -> RunResult:
        """A run's result: as it was saved, or by going on from its saved state or its start."""
        case = load_case(run.case, [*run.overrides, f"solver.preset={run.preset}"])
        comm = self._comm
        progress = self._progress
        key = (case, steps)
        result, state = on_root(comm, lambda: progress.load(key))
        if state is None and (result.reports or result.failure):
            return result
        simulation = None
        try:
            with _quiet():
                simulation = build(case, state=state, comm=comm, recover=False)
                saved = monotonic()
                while simulation.steps < steps and not simulation.finished:
                    result.reports.append(simulation.step())
                    if comm.bcast(monotonic() - saved >= SAVE_SECONDS):
                        on_root(comm, partial(progress.save, key, result, simulation.state()))
                        saved = monotonic()
        except (SolveError, InputError) as error:
            result = RunResult(result.reports, str(error.__cause__ or error))
        if simulation is not None:
            simulation._release()
        on_root(comm, lambda: progress.save(key, result, None))
        return result

    def _say(self, text: str) -> None:
        if self._comm.rank == 0:
            print(text, flush=True)


@contextmanager
def _quiet() -> Iterator[None]:
    """Log no warnings, since some meshes of a sweep are too coarse on purpose."""
    logger = logging.getLogger("tumor_firedrake")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _summary(study: Study, run: Run, result: RunResult) -> str:
    """One line on a run: the range of each column, beside what the paper says."""
    parts = []
    for column in study.columns:
        values = result.values(column)
        stated = study.statement(run, column)
        text = f"{column} {min(values):.7g} to {max(values):.7g}" if values else column
        mean = f", mean {np.mean(values):.0f}" if values and column == "nodes" else ""
        paper = f" (paper: {stated})" if stated else ""
        parts.append(text + mean + paper)
    if result.failure:
        parts.append(f"stopped: {result.failure}")
    return f"  {run.panel}, {run.series}, {run.preset}: " + "; ".join(parts)


def _rows(study: Study, results: dict[Run, RunResult]) -> Iterator[dict[str, Any]]:
    """The CSV file's rows: one for each step of each run, and one for a failure."""
    for run, result in results.items():
        steps: list[dict[str, Any]] = [
            asdict(report) | {"status": "ok"} for report in result.reports
        ]
        if result.failure:
            steps.append({"step": len(steps) + 1, "status": result.failure})
        for values in steps:
            row: dict[str, Any] = {"panel": run.panel, "series": run.series, "preset": run.preset}
            row |= {name: values.get(name, "") for name in ("step", "status", "seconds")}
            for column in study.columns:
                table = study.table.get((run.panel, column), {})
                row[column] = values.get(column, "")
                row[f"paper_{column}"] = table.get(values["step"], study.statement(run, column))
            yield row


def _draw(stem: Path, study: Study, results: dict[Run, RunResult]) -> None:
    """The figure, with axes for each panel and column."""
    panels = list(dict.fromkeys(run.panel for run in results))
    cells = [(panel, column) for panel in panels for column in study.columns]
    width = len(study.columns) if len(study.columns) > 1 else min(len(panels), 3)
    with figure(stem, math.ceil(len(cells) / width), width, study.title) as (whole, axes):
        for (panel, column), ax in zip(cells, axes, strict=False):
            runs = {run: result for run, result in results.items() if run.panel == panel}
            _draw_panel(ax, study, column, runs, legend=column == study.columns[0])
            table = study.table.get((panel, column))
            if table:
                ax.plot(list(table), list(table.values()), "ko", ms=4, label="the paper's table")
                ax.legend(frameon=True)
        for ax in axes[len(cells) :]:
            ax.remove()
        presets = dict.fromkeys(run.preset for run in results)
        keys = [Line2D([], [], color="k", ls=_LINES[p], label=f"preset {p}") for p in presets]
        whole.legend(handles=keys, loc="outside lower center", ncols=len(keys))


def _draw_panel(
    ax: Axes, study: Study, column: str, runs: dict[Run, RunResult], legend: bool
) -> None:
    """One column over the steps, in a colour for each series and a dash for each preset."""
    series = list(dict.fromkeys(run.series for run in runs))
    colour = {name: COLOURS[i % len(COLOURS)] for i, name in enumerate(series)}
    failed = {run.series for run, result in runs.items() if result.failure}
    for run, result in runs.items():
        steps = result.values("step")
        ax.plot(steps, result.values(column), color=colour[run.series], ls=_LINES[run.preset])
    stated = dict.fromkeys(filter(None, (study.statement(run, column) for run in runs)))
    note = f"\npaper: {' / '.join(stated)}" if stated else ""
    ax.set_title(next(iter(runs)).panel.replace("_", " ") + note, fontsize=10)
    ax.set(xlabel="step", ylabel=_LABELS[column])
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid()
    if not column.startswith("u_"):
        ax.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        legend_rows = len(series) // 2 if legend else 0
        ax.set_ylim(0, ax.get_ylim()[1] * (1.15 + 0.12 * legend_rows))
    if legend:
        labels = [f"{name} (failed)" if name in failed else name for name in series]
        keys = [Line2D([], [], color=colour[name]) for name in series]
        ax.legend(keys, labels, ncols=2, fontsize=7, loc="upper center", columnspacing=1)

"""Running a study's cases, and reporting them beside the paper's figures."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from mpi4py import MPI

from ..case import load_case
from ..runner import build
from ..support.errors import InputError, SolveError
from ..support.ranks import on_root
from .catalogue import Run, Study
from .files import COLOURS, figure, write_csv
from .progress import Outcome, Progress

SAVE_SECONDS = 60.0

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
    """Runs each distinct case once. A failed solve is a result here, so nothing is retried."""

    def __init__(self, comm: MPI.Comm, progress: Progress) -> None:
        self._comm, self._progress = comm, progress

    def write(self, study: Study, stem: Path, steps: int) -> None:
        self._say(f"{stem.name}: {study.title}, {steps} steps")
        outcomes = {}
        for run in study.runs:
            outcomes[run] = self._outcome(run, steps)
            self._say(_summary(study, run, outcomes[run]))
        on_root(self._comm, lambda: write_csv(stem, list(_rows(study, outcomes))))
        on_root(self._comm, lambda: _draw(stem, study, outcomes))

    def _outcome(self, run: Run, steps: int) -> Outcome:
        case = load_case(run.case, [*run.overrides, f"solver.preset={run.preset}"])
        comm, progress, key = self._comm, self._progress, (case, steps)
        outcome, state = on_root(comm, lambda: progress.load(key))
        if state is None and (outcome.reports or outcome.failure):
            return outcome
        simulation = None
        try:
            with _quiet():
                simulation, saved = build(case, state=state, comm=comm, recover=False), monotonic()
                while simulation.steps < steps and not simulation.finished:
                    outcome.reports.append(simulation.step())
                    if comm.bcast(monotonic() - saved >= SAVE_SECONDS):
                        on_root(comm, partial(progress.save, key, outcome, simulation.state()))
                        saved = monotonic()
        except (SolveError, InputError) as error:
            outcome = Outcome(outcome.reports, str(error.__cause__ or error))
        if simulation is not None:
            simulation._release()
        on_root(comm, lambda: progress.save(key, outcome, None))
        return outcome

    def _say(self, text: str) -> None:
        if self._comm.rank == 0:
            print(text, flush=True)


@contextmanager
def _quiet() -> Iterator[None]:
    """Some meshes of a sweep are too coarse on purpose."""
    logger = logging.getLogger("tumor_firedrake")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _summary(study: Study, run: Run, outcome: Outcome) -> str:
    parts = []
    for column in study.columns:
        values, stated = outcome.values(column), study.statement(run, column)
        text = f"{column} {min(values):.7g} to {max(values):.7g}" if values else column
        mean = f", mean {np.mean(values):.0f}" if values and column == "nodes" else ""
        parts.append(text + mean + (f" (paper: {stated})" if stated else ""))
    parts += [f"stopped: {outcome.failure}"] if outcome.failure else []
    return f"  {run.panel}, {run.series}, {run.preset}: " + "; ".join(parts)


def _rows(study: Study, outcomes: dict[Run, Outcome]) -> Iterator[dict[str, Any]]:
    for run, outcome in outcomes.items():
        steps: list[dict[str, Any]] = [
            asdict(report) | {"status": "ok"} for report in outcome.reports
        ]
        if outcome.failure:
            steps.append({"step": len(steps) + 1, "status": outcome.failure})
        for values in steps:
            row: dict[str, Any] = {"panel": run.panel, "series": run.series, "preset": run.preset}
            row |= {name: values.get(name, "") for name in ("step", "status", "seconds")}
            for column in study.columns:
                table = study.table.get((run.panel, column), {})
                row[column] = values.get(column, "")
                row[f"paper_{column}"] = table.get(values["step"], study.statement(run, column))
            yield row


def _draw(stem: Path, study: Study, outcomes: dict[Run, Outcome]) -> None:
    panels = list(dict.fromkeys(run.panel for run in outcomes))
    cells = [(panel, column) for panel in panels for column in study.columns]
    width = len(study.columns) if len(study.columns) > 1 else min(len(panels), 3)
    with figure(stem, -(-len(cells) // width), width, study.title) as (whole, axes):
        for (panel, column), ax in zip(cells, axes, strict=False):
            runs = {run: outcome for run, outcome in outcomes.items() if run.panel == panel}
            _draw_panel(ax, study, column, runs, legend=column == study.columns[0])
            if table := study.table.get((panel, column)):
                ax.plot(list(table), list(table.values()), "ko", ms=4, label="the paper's table")
                ax.legend(frameon=True)
        for ax in axes[len(cells) :]:
            ax.remove()
        presets = dict.fromkeys(run.preset for run in outcomes)
        keys = [Line2D([], [], color="k", ls=_LINES[p], label=f"preset {p}") for p in presets]
        whole.legend(handles=keys, loc="outside lower center", ncols=len(keys))


def _draw_panel(ax: Any, study: Study, column: str, runs: dict[Run, Outcome], legend: bool) -> None:
    series = list(dict.fromkeys(run.series for run in runs))
    colour = {name: COLOURS[i % len(COLOURS)] for i, name in enumerate(series)}
    failed = {run.series for run, outcome in runs.items() if outcome.failure}
    for run, outcome in runs.items():
        style = {"color": colour[run.series], "ls": _LINES[run.preset]}
        ax.plot(outcome.values("step"), outcome.values(column), **style)
    stated = dict.fromkeys(filter(None, (study.statement(run, column) for run in runs)))
    note = f"\npaper: {' / '.join(stated)}" if stated else ""
    ax.set_title(next(iter(runs)).panel.replace("_", " ") + note, fontsize=10)
    ax.set(xlabel="step", ylabel=_LABELS[column])
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid()
    if not column.startswith("u_"):
        ax.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        ax.set_ylim(0, ax.get_ylim()[1] * (1.15 + 0.12 * (len(series) // 2) * legend))
    if legend:
        labels = [name + " (failed)" * (name in failed) for name in series]
        keys = [Line2D([], [], color=colour[name]) for name in series]
        ax.legend(keys, labels, ncols=2, fontsize=7, loc="upper center", columnspacing=1)

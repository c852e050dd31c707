"""A forecast from start to end: read, choose, fit, test, run, write."""

import logging
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...output.progress import showing_messages
from ...support.ranks import on_root
from ..progress import log, tracking_progress
from ..results import claiming
from .plan import Plan
from .result import result_files, write_result
from .series import Request, Series

if TYPE_CHECKING:  # importing it would start MPI
    from mpi4py import MPI


def forecast(
    scans: Mapping[Any, str | Path],
    day: Any,
    out: str | Path,
    *,
    organ: str | Path | None = None,
    labels: Sequence[int] | None = None,
    tissue: str | Path | None = None,
    treatment: str | Path | None = None,
    compare: str | Path | None = None,
    overrides: Sequence[str] = (),
    align: bool = False,
    overwrite: bool = False,
    comm: "MPI.Comm | None" = None,
) -> dict[str, Any]:
    """Forecast a tumor from its masks into the folder `out`; returns what forecast.json holds.

    Args:
        scans: the file of a mask for each of at least two days, which are numbers or dates.
        day: that of the forecast.
        out: the folder for the masks, forecast.json, forecast.toml and report.html.
        organ: the mask that the tumor stays in; by default it has room enough to grow.
        labels: the scans' values that are tumor.
        tissue: an image of labels, or of one tissue's probability. Each gets a speed of its own.
        treatment: a TOML file of `[[treatment]]` tables.
        compare: another such file, whose outcome is set beside the first's.
        overrides: `table.key=value`, for the case that is made. A rate that is set is not fitted.
        align: whether each scan is moved to the last one's centroid, for cultures that float.
        overwrite: whether an earlier result in `out` may be replaced.
        comm: the communicator; by default all ranks.
    """
    from mpi4py import MPI

    comm = MPI.COMM_WORLD if comm is None else comm
    folder = Path(out)
    schedules = [treatment] if compare is None else [treatment, compare]
    request = Request(scans, day, organ, labels, tissue, schedules, overrides, align)
    with showing_messages(), tempfile.TemporaryDirectory() as scratch:
        plan = Plan.of(Series(request, Path(scratch)))
        with claiming(folder, result_files, overwrite, comm):
            for line in plan.describe():
                log(comm, line)
            for warning in plan.warnings:
                log(comm, warning, logging.WARNING)
            log(comm, plan.estimate(comm.size))

            # These load Firedrake, for which a refusal of the input need not wait.
            from .forecaster import fit_and_forecast
            from .summary import summarize

            with tracking_progress(folder, comm) as progress:
                findings = fit_and_forecast(plan, progress, comm)
                summary = summarize(findings)
                on_root(comm, lambda: write_result(folder, findings, summary))
    return summary

"""A forecast from start to end: read, choose, fit, test, run, write."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...output.progress import showing_messages
from ...support.ranks import on_root
from ..progress import tracking_progress
from ..results import claiming
from .result import result_files, write_result
from .scales import case_for, choose_scales, first_speed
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
    overwrite: bool = False,
    comm: "MPI.Comm | None" = None,
) -> dict[str, Any]:
    """Forecast a tumor from its masks into the folder `out`; returns what forecast.json holds.

    Args:
        scans: the file of a mask for each of at least two days, which are numbers or dates.
        day: that of the forecast.
        out: the folder for the masks, forecast.json, forecast.toml and report.html.
        organ: the mask that the tumor stays in; by default the image.
        labels: the scans' values that are tumor.
        tissue: an image of labels, or of one tissue's probability. Each gets a speed of its own.
        treatment: a TOML file of `[[treatment]]` tables.
        compare: another such file, whose outcome is set beside the first's.
        overrides: `table.key=value`, for the case that is made. A rate that is set is not fitted.
        overwrite: whether an earlier result in `out` may be replaced.
        comm: the communicator; by default all ranks.
    """
    from mpi4py import MPI

    comm = MPI.COMM_WORLD if comm is None else comm
    folder = Path(out)
    schedules = [treatment] if compare is None else [treatment, compare]
    request = Request(scans, day, organ, labels, tissue, schedules, overrides)
    with showing_messages(), tempfile.TemporaryDirectory() as scratch:
        series = Series(request, Path(scratch))
        scales = choose_scales(series, first_speed(series))
        cases = [case_for(series, tables, scales) for tables in series.case_tables]
        with claiming(folder, result_files, overwrite, comm):
            # These load Firedrake, for which a refusal of the input need not wait.
            from .forecaster import Forecaster
            from .summary import summarize

            with tracking_progress(folder, comm) as progress:
                findings = Forecaster(series, scales, cases, progress, comm).run()
                summary = summarize(findings)
                on_root(comm, lambda: write_result(folder, findings, summary))
    return summary

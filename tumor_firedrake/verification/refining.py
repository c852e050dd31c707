"""Running a case to a wanted error of its outline, as `run --outline-error` does."""

import shutil
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..case import Case
from ..case.saved import load_saved_case
from ..output.folder import RunFolder
from ..output.progress import showing_messages
from ..runner import run_case
from ..support.errors import InputError, SolveError
from ..support.ranks import on_root
from ..support.warning import WarningText
from .folders import finer_case, read_end, write_errors
from .repeats import RunEnd, estimate_errors

_REPEAT = "repeat"  # the folder, within a run's, of a repeat that may take its place


def run_to_outline_error(
    case: Case,
    out: Path,
    wanted: float,
    *,
    overwrite: bool = False,
    plot: bool = True,
    comm: MPI.Comm | None = None,
) -> dict[str, Any]:
    """Run a case finer and finer, until a repeat shows that the outline's error is small enough.

    Each repeat that shows more takes the run's place. If `limits` allow no further one, the finest
    run is kept and SolveError is raised. It is collective.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    run_case(case, out, overwrite=overwrite, plot=plot, comm=comm)
    coarser = None
    with showing_messages(), closing(RunFolder(out)) as folder:
        on_root(comm, folder.reclaim)
        while True:
            # The folder has its own copies of the input files.
            case = load_saved_case(out, (), allow_python=case.allow_python)
            end = read_end(out, case, comm)
            try:
                repeat = finer_case(case, end)
            except InputError as error:
                warn = partial(_warn_unverified, folder, end, coarser, wanted, error, plot)
                warning = on_root(comm, warn)
                raise SolveError(f"{warning} The finest run is kept in {folder.path}.") from None
            run_case(repeat, out / _REPEAT, overwrite=True, plot=plot, comm=comm)
            repeat_end = read_end(out / _REPEAT, repeat, comm)
            errors = on_root(comm, partial(write_errors, out, end, repeat_end))
            if errors["outline_error"] <= wanted:
                on_root(comm, lambda: shutil.rmtree(out / _REPEAT))
                return errors
            on_root(comm, lambda: folder.replace_by(out / _REPEAT))
            coarser = end


def _warn_unverified(
    folder: RunFolder,
    end: RunEnd,
    coarser: RunEnd | None,
    wanted: float,
    reason: InputError,
    plot: bool,
) -> WarningText:
    """Warn in the folder, and on its picture, that its run is not shown to meet the error."""
    text = f"The outline's error is not shown to be below {wanted:g}, since {reason}."
    if coarser is not None:
        error = estimate_errors(coarser, end)["outline_error"]
        text += f" The run before this one, with cells twice as large, was off by {error:.2g}."
    warning = WarningText("unverified", text)
    folder.warn([warning])
    if plot:
        from ..plotting.pictures import plot_summary  # Only rank 0 pays for matplotlib.

        plot_summary(folder.path)
    return warning

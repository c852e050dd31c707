"""A forecast from start to end: read, choose, fit, test, run, write."""

import json
import logging
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from ...files.writing import atomic
from ...imaging import WRITTEN_ENDINGS
from ...output.folder import RunFolder
from ...output.progress import showing_messages
from ...support.errors import InputError
from ...support.ranks import on_root
from . import scales
from .series import Request, Series

ACCOUNT, REPORT = "forecast.json", "report.html"

_SUFFIXES = ("", "_compared")

logger = logging.getLogger("tumor_firedrake")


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
    comm: Any = None,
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

    comm, out = MPI.COMM_WORLD if comm is None else comm, Path(out)
    schedules = [treatment] if compare is None else [treatment, compare]
    request = Request(scans, day, organ, labels, tissue, schedules, overrides)
    with showing_messages(), tempfile.TemporaryDirectory() as scratch:
        series = Series(request, Path(scratch))
        chosen = scales.choose(series, scales.first_speed(series))
        cases = [scales.case_for(series, plan, chosen) for plan in series.plans]
        with closing(RunFolder(out)) as folder:
            on_root(comm, lambda: _claim(folder, overwrite))

            from ..progress import keeping
            from .forecaster import Study

            with keeping(out, comm) as keeper:
                findings = Study(series, chosen, cases, keeper, comm).run()
                account = findings.account()
                on_root(comm, lambda: _write(out, findings, account))
    return account


def _claim(folder: RunFolder, overwrite: bool) -> None:
    folder.claim(overwrite=True)  # only to make and lock it
    if not overwrite and (found := _results(folder.path)):
        raise InputError(
            f"{folder.path} already holds a result ({found[0].name}); choose another folder, "
            "or replace it with --overwrite (overwrite=True in Python)"
        )


def _results(folder: Path) -> list[Path]:
    names = [ACCOUNT, REPORT, *(f"forecast{suffix}.toml" for suffix in _SUFFIXES)]
    stems = [stem + suffix for stem in ("forecast_mask", "probability") for suffix in _SUFFIXES]
    names += [stem + ending for stem in stems for ending in WRITTEN_ENDINGS]
    return [folder / name for name in names if (folder / name).exists()]


def _write(out: Path, findings: Any, account: dict[str, Any]) -> None:
    """Replace an earlier result. The report comes last, since the numbers took the time."""
    from .report import page, summary

    stale, last, canvas = set(_results(out)), findings.series.masks[-1], findings.canvas
    for outcome, suffix in zip(findings.outcomes, _SUFFIXES, strict=False):
        # The cases first: one of their files may be an earlier result's mask.
        stale.discard(outcome.case.save(out, f"forecast{suffix}.toml"))
    for path in stale:
        path.unlink()
    for outcome, suffix in zip(findings.outcomes, _SUFFIXES, strict=False):
        last.write(canvas.whole(outcome.mask), out / f"forecast_mask{suffix}")
        last.write(canvas.whole(outcome.ensemble.probability), out / f"probability{suffix}")
    with atomic(out / ACCOUNT) as partial:
        partial.write_text(json.dumps(account, indent=2, allow_nan=False) + "\n")
    for line in summary(findings, account):
        logger.info(line)
    for line in account["warnings"]:
        logger.warning(line)
    with atomic(out / REPORT) as partial:
        partial.write_text(page(findings, account), encoding="utf-8", errors="replace")
    logger.info("Wrote %s", out / REPORT)

"""The files that a forecast writes. Listing them needs neither Firedrake nor matplotlib."""

import logging
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...case import Case
from ...files.writing import atomic
from ...imaging import WRITTEN_ENDINGS, FieldFile
from ..results import write_json

if TYPE_CHECKING:
    from .findings import Findings
    from .summary import Summary

SUMMARY = "forecast.json"
REPORT = "report.html"

_SUFFIXES = ("", "_compared")  # of the files of the first and the second schedule
_WHOLE = "_whole"  # of the images that are not cut to the last scan's grid

logger = logging.getLogger("tumor_firedrake")


def result_files(folder: Path) -> list[Path]:
    """The files that a forecast has written in a folder, whatever the format of its scans."""
    names = [SUMMARY, REPORT, *(f"forecast{suffix}.toml" for suffix in _SUFFIXES)]
    stems = [stem + suffix for stem in ("forecast_mask", "probability") for suffix in _SUFFIXES]
    stems += [stem + _WHOLE for stem in stems]
    names += [stem + ending for stem in stems for ending in WRITTEN_ENDINGS]
    return [folder / name for name in names if (folder / name).exists()]


def write_result(folder: Path, findings: "Findings", summary: "Summary") -> None:
    """Replace an earlier result, and log the new one.

    The report comes last, since the numbers took the time.
    """
    from .report import headlines, page  # Only rank 0 pays for matplotlib.

    predictions = list(zip(findings.predictions, _SUFFIXES, strict=False))
    stale = set(result_files(folder))
    for prediction, suffix in predictions:
        # The cases first: one of their files may be an earlier result's mask.
        stale.discard(_save_case(findings, prediction.case, folder, f"forecast{suffix}.toml"))
    for path in stale:
        path.unlink()
    last_scan = findings.series.masks[-1]
    region = findings.region
    for prediction, suffix in predictions:
        images = {"forecast_mask": prediction.mask, "probability": prediction.ensemble.probability}
        for stem, values in images.items():
            last_scan.write(region.on_scan(values), folder / f"{stem}{suffix}")
            if summary["whole"]:
                last_scan.write_window(values, region.first, folder / f"{stem}{suffix}{_WHOLE}")
    write_json(folder / SUMMARY, summary, allow_nan=False)
    for line in headlines(findings, summary):
        logger.info(line)
    said = findings.plan.warnings
    for warning in summary["warnings"]:
        if warning not in said:
            logger.warning(warning)
    if said:
        logger.info("The report also has the warnings from before the fit: %d in all.", len(said))
    with atomic(folder / REPORT) as partial:
        partial.write_text(page(findings, summary), encoding="utf-8", errors="replace")
    logger.info("Wrote %s", folder / REPORT)


def _save_case(findings: "Findings", case: Case, folder: Path, name: str) -> Path:
    """Save a case. After an empty scan it starts from the field u = −1, which no mask can give."""
    if not findings.series.masks[-1].is_empty:
        return case.save(folder, name)
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "no_tumor.npy")
        np.save(file, np.full([2] * findings.series.dimension, -1.0))
        healthy = FieldFile(file, case.bounds, case.limits.voxels)
        return replace(case, initial=healthy).save(folder, name)

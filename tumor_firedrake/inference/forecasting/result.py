"""The files that a forecast writes. Listing them needs neither Firedrake nor matplotlib."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

from ...files.writing import atomic
from ...imaging import WRITTEN_ENDINGS
from ..results import write_json

if TYPE_CHECKING:
    from .findings import Findings
    from .summary import Summary

SUMMARY = "forecast.json"
REPORT = "report.html"

_SUFFIXES = ("", "_compared")  # of the files of the first and the second schedule

logger = logging.getLogger("tumor_firedrake")


def result_files(folder: Path) -> list[Path]:
    """The files that a forecast has written in a folder, whatever the format of its scans."""
    names = [SUMMARY, REPORT, *(f"forecast{suffix}.toml" for suffix in _SUFFIXES)]
    stems = [stem + suffix for stem in ("forecast_mask", "probability") for suffix in _SUFFIXES]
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
        stale.discard(prediction.case.save(folder, f"forecast{suffix}.toml"))
    for path in stale:
        path.unlink()
    last_scan = findings.series.masks[-1]
    for prediction, suffix in predictions:
        images = {"forecast_mask": prediction.mask, "probability": prediction.ensemble.probability}
        for stem, values in images.items():
            last_scan.write(findings.region.on_whole_scan(values), folder / f"{stem}{suffix}")
    write_json(folder / SUMMARY, summary, allow_nan=False)
    for line in headlines(findings, summary):
        logger.info(line)
    for warning in summary["warnings"]:
        logger.warning(warning)
    with atomic(folder / REPORT) as partial:
        partial.write_text(page(findings, summary), encoding="utf-8", errors="replace")
    logger.info("Wrote %s", folder / REPORT)

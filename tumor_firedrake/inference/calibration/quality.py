"""Whether a fit is any good: its scores, and warnings of what makes it doubtful."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...accuracy import too_coarse
from ...accuracy.choice import Setting
from ...case import Case, dice
from ...imaging import MaskFile
from ...meshing.refine import interface_cells
from ...shapes import Field, Sampled, Shape
from ...support.data import Snapshot
from ...support.warning import WarningText
from ...treatments import Resection
from ..band import Band, fixed_refinement
from ..consistency import segment_warnings, shift_warnings
from .request import Range, is_empty

_LEAST_DICE = 0.8
_DICE_MARGIN = 0.01  # by which a fit may score below the unchanged initial tumor
_VOLUME_ERROR = 0.15  # root mean square, relative to that of the volumes


def dice_score(case: Case, snapshot: Snapshot, observed: Shape) -> float:
    """The Dice coefficient 2|A ∩ B| / (|A| + |B|) of the tumor u > 0 and an observed one.

    It counts the observation's pixels. A formula, which has none, is sampled over the domain.
    An empty scan scores 1 against no tumor, and else 0.
    """
    if is_empty(observed):
        return float(not (snapshot.u > 0).any())
    if not isinstance(observed, Sampled):
        lower, upper = case.bounds
        count = 512 if len(lower) == 2 else 96
        points = np.stack(np.meshgrid(*np.linspace(lower, upper, count).T, indexing="ij"), axis=-1)
        u = observed.profile(points.reshape(-1, len(lower)), case.parameters.epsilon)
        observed = Field(u.reshape(points.shape[:-1]), lower, upper)
    return dice(snapshot, observed)


def series_warnings(case: Case, observed: Mapping[float, Shape]) -> Iterator[WarningText]:
    """Warnings of scans that are empty, shifted against each other, or of different segments."""
    shapes = {0.0: case.initial, **observed}
    masks = {time: shape for time, shape in shapes.items() if isinstance(shape, MaskFile)}
    for time, mask in masks.items():
        if mask.is_empty:
            text = f"the scan is empty, and counts as no tumor at t = {time:g}"
            yield WarningText("empty-scan", text).about(mask.path.name)
    resections = [one.time for one in case.treatments if isinstance(one, Resection)]
    for start, end in itertools.pairwise(masks):
        if not any(start <= time <= end for time in resections):
            yield from shift_warnings(masks[start], masks[end])
    yield from segment_warnings([*masks.values()])


def search_warnings(
    stopped: str | None, parameters: Mapping[str, float], ranges: Mapping[str, Range]
) -> Iterator[WarningText]:
    """Warnings of a search that `stopped` short for that reason, or that ended at a bound."""
    if stopped is not None:
        yield WarningText("not-converged", f"The search has not converged: {stopped}.")
    for name, value in parameters.items():
        if np.isclose(value, ranges[name], rtol=1e-6, atol=0).any():
            yield WarningText("at-bound", f"{name} ended at its bound {value:g}.")


def poor_fit_warnings(
    case: Case,
    observed: Mapping[float, Shape],
    snapshots: Sequence[Snapshot],
    scores: Mapping[float, float],
    volumes: Mapping[float, tuple[float, float]],
) -> Iterator[WarningText]:
    """Warnings of dates that are missed by much, or by more than with no change at all.

    `scores` has each date's Dice coefficient, and `volumes` its observed and its fitted volume.
    """
    for snapshot in snapshots:
        time = snapshot.time
        initial = case.initial.profile(snapshot.points, case.parameters.epsilon)
        unchanged = dice_score(case, replace(snapshot, u=initial), observed[time])
        if scores[time] < max(_LEAST_DICE, unchanged - _DICE_MARGIN):
            yield WarningText(
                "poor-fit",
                f"The fit is poor at t = {time:g}: its Dice is {scores[time]:.2f}, and that of the "
                f"initial tumor {unchanged:.2f}. Do not forecast with these values.",
            )
    if volumes:
        seen, fitted = np.array([*volumes.values()]).T
        error = np.linalg.norm(fitted - seen) / np.linalg.norm(seen)
        if error > _VOLUME_ERROR:
            text = f"The fit is poor: it misses the volumes by {error:.0%}, root mean square."
            yield WarningText("poor-fit", text)


def mesh_warnings(case: Case, band: Band, snapshots: Sequence[Snapshot]) -> Iterator[WarningText]:
    """Warnings that the fixed mesh is too coarse for the fitted `case`, or fine elsewhere."""
    setting = Setting(case.parameters, case.domain, case.initial)
    warning = too_coarse(setting, fixed_refinement(case))
    if warning:
        yield warning
    for snapshot in snapshots:
        if not band.fine[interface_cells(snapshot.cells, snapshot.u, threshold=1.0)].all():
            yield WarningText(
                "outside-band",
                f"At t = {snapshot.time:g} the fitted interface lies outside the fine part of the "
                "mesh. Raise refinement.padding.",
            )

"""Whether a fit is any good."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...case import Case
from ...shapes import Shape
from ...support.data import Snapshot
from .result import score

_LEAST_DICE, _MARGIN = 0.8, 0.01
_VOLUME_ERROR = 0.15  # root mean square, of the volumes' own


def poor_fits(
    case: Case,
    observed: Mapping[float, Shape],
    snapshots: Sequence[Snapshot],
    dice: Mapping[float, float],
    volumes: Mapping[float, tuple[float, float]],
) -> Iterator[str]:
    """Warnings of dates that are missed by much, or by more than with no change at all."""
    epsilon = case.parameters.epsilon
    for snapshot in snapshots:
        time, still = (
            snapshot.time,
            replace(snapshot, u=case.initial.profile(snapshot.points, epsilon)),
        )
        unchanged = score(still, observed[time], case.bounds, epsilon)
        if dice[time] < max(_LEAST_DICE, unchanged - _MARGIN):
            yield (
                f"The fit is poor at t = {time:g}: its Dice is {dice[time]:.2f}, and that of the "
                f"initial tumor {unchanged:.2f}. Do not forecast with these values."
            )
    if volumes:
        seen, fitted = np.array([*volumes.values()]).T
        if (error := np.linalg.norm(fitted - seen) / np.linalg.norm(seen)) > _VOLUME_ERROR:
            yield f"The fit is poor: it misses the volumes by {error:.0%}, root mean square."

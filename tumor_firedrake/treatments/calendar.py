"""Treatments on the time axis: where steps must land, and where a rate jumps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..shapes import Shape
from .laws import TIME_TOLERANCE, Course, Resection, Treatment


class Calendar:
    """When steps must land, and when the scheme must start afresh since a term jumps."""

    def __init__(self, switches: Sequence[float], treatments: Sequence[Treatment]) -> None:
        self._courses = [one for one in treatments if isinstance(one, Course)]
        self._resections = [one for one in treatments if isinstance(one, Resection)]
        self.stops: list[float] = []
        for time in sorted({*switches, *(time for one in treatments for time in one.stops)}):
            if not (self.stops and same_time(time, self.stops[-1])):
                self.stops.append(time)
        self._switches = switches

    def jumps_at(self, time: float) -> bool:
        """A fraction that takes over from an equal one is no jump."""
        if not any(same_time(time, stop) for stop in self.stops):
            return False
        before = time - 100 * TIME_TOLERANCE * abs(time)
        return any(same_time(time, switch) for switch in self._switches) or any(
            not math.isclose(one.rate(time), one.rate(before), rel_tol=1e-4)
            for one in self._courses
        )

    def resections_at(self, time: float) -> list[Shape]:
        return [one.region for one in self._resections if same_time(one.time, time)]

    def rate(self, time: float) -> float:
        return sum(one.rate(time) for one in self._courses)


def same_time(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=TIME_TOLERANCE)


def shifted(treatments: Sequence[Treatment], delay: float) -> tuple[Treatment, ...]:
    return tuple(
        replace(one, times=[time + delay for time in one.times])
        if isinstance(one, Course)
        else replace(one, time=one.time + delay)
        for one in treatments
    )


def marks(treatments: Sequence[Treatment]) -> list[dict[str, Any]]:
    """What the pictures show of a plan."""
    return [
        {"kind": one.kind, "times": list(one.times if isinstance(one, Course) else one.stops)}
        for one in treatments
    ]

"""Treatments on the time axis: where steps must land, and where a rate jumps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..shapes import Shape
from .laws import TIME_TOLERANCE, Course, Resection, Treatment

_MOST_HAZARD = 0.25  # in a step, which then kills less than a quarter of the tumor


class Calendar:
    """Tells the time stepping where a term of the equations switches on or off.

    Steps must land on those times, and a multistep scheme must restart where a rate jumps. A course
    with a `step_hazard` asks for neither, and only bounds the steps' length.

    Args:
        switches: the times at which the model's own terms jump.
        treatments: the model's treatments.

    Attributes:
        stops: the times on which steps must land, sorted and without repeats.
    """

    def __init__(self, switches: Sequence[float], treatments: Sequence[Treatment]) -> None:
        courses = [one for one in treatments if isinstance(one, Course)]
        self._courses = [one for one in courses if not one.step_hazard]
        self._step_hazards = [(one, one.step_hazard) for one in courses if one.step_hazard]
        self._resections = [one for one in treatments if isinstance(one, Resection)]
        self.stops: list[float] = []
        landed_on: list[Treatment] = [*self._courses, *self._resections]
        for time in sorted({*switches, *(time for one in landed_on for time in one.stops)}):
            if not (self.stops and same_time(time, self.stops[-1])):
                self.stops.append(time)
        self._switches = switches

    def jumps_at(self, time: float) -> bool:
        """Whether a term jumps at a time. A fraction that follows on an equal one is no jump."""
        if not any(same_time(time, stop) for stop in self.stops):
            return False
        before = time - 100 * TIME_TOLERANCE * abs(time)
        return any(same_time(time, switch) for switch in self._switches) or any(
            not math.isclose(one.rate(time), one.rate(before), rel_tol=1e-4)
            for one in self._courses
        )

    def resections_at(self, time: float) -> list[Shape]:
        """The regions that are removed at a time."""
        return [one.region for one in self._resections if same_time(one.time, time)]

    def longest_step(self, time: float, end: float) -> float:
        """The longest step τ from a time that the courses allow, in a run up to `end`.

        Those on whose doses the steps land need τ Σ k ≤ ¼, with their largest rates k. The others
        need Σ ΔK / `step_hazard` ≤ 1, where ΔK is the growth of a course's hazard within the step.
        """
        rate = sum(one.rate(time) for one in self._courses)
        longest = _MOST_HAZARD / rate if rate > 0 else math.inf

        def used(until: float) -> float:
            return sum(one.peak_hazard(until) / most for one, most in self._step_hazards)

        allowed = used(time) + 1
        if used(end) <= allowed:
            return longest
        from scipy.optimize import brentq

        return min(longest, float(brentq(lambda t: used(t) - allowed, time, end)) - time)


def same_time(a: float, b: float) -> bool:
    """Whether two times differ by no more than round-off."""
    return math.isclose(a, b, rel_tol=TIME_TOLERANCE)


def shifted(treatments: Sequence[Treatment], delay: float) -> tuple[Treatment, ...]:
    """The same treatments, each later by `delay`, for a run whose time 0 lies elsewhere."""
    return tuple(
        replace(one, times=[time + delay for time in one.times])
        if isinstance(one, Course)
        else replace(one, time=one.time + delay)
        for one in treatments
    )


def timeline(treatments: Sequence[Treatment]) -> list[dict[str, Any]]:
    """The kind and the times of each treatment, as run.json stores them for the pictures."""
    return [
        {"kind": one.kind, "times": list(one.times if isinstance(one, Course) else one.stops)}
        for one in treatments
    ]

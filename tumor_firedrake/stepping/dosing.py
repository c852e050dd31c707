"""What radiation and drugs kill in one step."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from ..models import Weights
from ..treatments import Course
from .coefficients import Surroundings


class Dosing:
    """`loss` stands for τk in the balance (1 + u)(1 + τk) = Σ bⱼ(1 + uⱼ) + …, with weights bⱼ.

    It is Σ bⱼ(exp Kⱼ − 1), where Kⱼ is the integral of the rate k since level j. That has the
    scheme's order, and leaves no error at all in a tumor that does nothing but die.
    """

    def __init__(self, courses: Sequence[Course], around: Surroundings, depth: int) -> None:
        self._courses, self._weights = courses, around.own(fd.Constant(np.zeros(depth)))
        shapes = [(depth, len(course.exposures(0.0))) for course in courses]
        self._exposures = [around.own(fd.Constant(np.zeros(shape))) for shape in shapes]
        hazards = (
            sum(
                course.hazard(exposures[level, :], around.local)
                for course, exposures in zip(courses, self._exposures, strict=True)
            )
            for level in range(depth)
        )
        self.loss = sum(self._weights[j] * (ufl.exp(K) - 1) for j, K in enumerate(hazards))

    def load(self, weights: Weights) -> None:
        count = len(weights.base)
        self._weights.assign(np.pad(weights.base, (0, len(self._weights) - count)))
        for course, constant in zip(self._courses, self._exposures, strict=True):
            now, *earlier = map(course.exposures, weights.times[: count + 1])
            since = np.zeros(constant.ufl_shape)
            since[:count] = now - np.array(earlier)
            constant.assign(since)

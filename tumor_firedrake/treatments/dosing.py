"""What radiation and drugs kill in one step."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.domain import extract_unique_domain

from ..support.data import Array
from ..support.forms import Expr, lumped
from .laws import Course


class Dosing:
    """The term by which treatments enter the mass balance. This is not in the paper.

    They add −k(1 + u) to u_t. With the scheme's weights bⱼ of the history, the balance is

        (1 + u)(1 + loss) = Σ bⱼ (1 + uⱼ) + …,   loss = Σ bⱼ (exp Kⱼ − 1),

    where Kⱼ is the integral of k since the history's time j. That has the scheme's order, as τk
    would, and leaves no error at all in a tumor that does nothing but die.

    A course's `compaction` c adds the flux −c k φ² ∇w, with the tumor's fraction φ = (1 + u)/2.
    Then the outline retreats as cells die, and the inside stays dense. The flux vanishes outside
    the tumor, so it takes nothing from one lesion to another.

    Args:
        depth: the number of times that a step reads.
        constant: makes a constant for the forms.
        local: makes a named value into UFL on the current mesh.
    """

    def __init__(
        self,
        courses: Sequence[Course],
        depth: int,
        constant: Callable[[Array], fd.Constant],
        local: Callable[..., Expr],
    ) -> None:
        self._courses = courses
        self._weights = constant(np.zeros(depth))
        self._exposures = [
            constant(np.zeros((depth, len(course.exposures(0.0))))) for course in courses
        ]
        # As constants, so that other values need no new kernels.
        compactions = constant(np.array([course.compaction or 0.0 for course in courses]))
        self._loss = 0
        self._compaction = 0  # τ Σ c k
        for j in range(depth):
            K = 0
            for n, course in enumerate(courses):
                hazard = course.hazard(self._exposures[n][j, :], local)
                K += hazard
                self._compaction += compactions[n] * self._weights[j] * hazard
            self._loss += self._weights[j] * (ufl.exp(K) - 1)

    def residual(self, u: Expr, w: Expr, u_lag: Expr, v: Expr) -> ufl.Form:
        """(loss (1 + u), v)ₕ + τ (c k φ² ∇w, ∇v), with φ at the extrapolant `u_lag`."""
        form = self._loss * (1 + u) * v * lumped(extract_unique_domain(u))
        if any(course.compaction for course in self._courses):
            fraction = ufl.min_value(ufl.max_value((1 + u_lag) / 2, 0), 1)
            mobility = ufl.max_value(self._compaction, 0) * fraction**2
            form += mobility * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx(degree=1)
        return form

    def load(self, weights: Sequence[float], times: Sequence[float]) -> None:
        """Take the bⱼ of a step, with its new time and then the history's."""
        count = len(weights)
        self._weights.assign(np.pad(weights, (0, len(self._weights) - count)))
        for course, constant in zip(self._courses, self._exposures, strict=True):
            now, *earlier = map(course.exposures, times[: count + 1])
            since = np.zeros(constant.ufl_shape)
            since[:count] = now - np.array(earlier)
            constant.assign(since)

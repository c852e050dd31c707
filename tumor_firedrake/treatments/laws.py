"""What radiation, drugs and resection do to the tumor. Nothing here imports Firedrake.

Radiation and drugs add −k(1 + u) to u_t, so that the fraction exp(−∫k dt) of the tumor survives.
Each states that integral, the cumulative hazard, as `hazard(exposures(t))`. The exposures are
numbers that depend only on time, and the hazard is linear in them. A step can therefore take the
hazard's exact increment, however the doses lie within it.
"""

import abc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ..maps import Map
from ..shapes import Shape
from ..support import checks
from ..support.data import Array
from ..support.errors import InputError

TIME_TOLERANCE = 1e-10  # of a time: closer ones are one

if TYPE_CHECKING:
    from ufl.core.expr import Expr

Local = Callable[[str, Any], "Expr"]  # from a named value to UFL on the current mesh


@dataclass(frozen=True, kw_only=True)
class Course(abc.ABC):
    """A series of doses that kill tumor at a rate: the base of `Radiation` and `Drug`.

    The `times` may lie before 0. `dose` is one number, or one for each time.

    Args:
        step_hazard: frees the steps from landing on each dose. A step is instead so short that the
            hazard grows by at most this in it, and may hold many small doses.
        compaction: c, by which the tumor closes up over its dead cells. While the course kills at
            the rate k, the mobility inside the tumor is higher by c k.
    """

    kind: ClassVar[str]
    responses: ClassVar[tuple[str, ...]]  # the parameters that can be fitted

    times: Sequence[float]
    dose: Any
    step_hazard: float | None = None
    compaction: float | None = None

    def __post_init__(self) -> None:
        if self.step_hazard is not None:
            checks.number("step_hazard", self.step_hazard, above=1e-6, below=1)
        if self.compaction is not None:
            checks.number("compaction", self.compaction, at_least=0)
        given = [self.times] if isinstance(self.times, Real) else checks.items("times", self.times)
        times = [checks.number("times", time) for time in given]
        given = self.dose if np.ndim(self.dose) else [self.dose] * len(times)
        doses = [checks.number("dose", dose, at_least=0) for dose in given]
        if not times:
            raise InputError("times must list at least one time")
        if len(doses) != len(times):
            raise InputError(f"dose has {len(doses)} entries, but times has {len(times)}")
        rows = sorted(zip(times, doses, strict=True))
        doses = [dose for _, dose in rows]
        object.__setattr__(self, "times", tuple(time for time, _ in rows))
        object.__setattr__(self, "dose", tuple(doses) if len(set(doses)) > 1 else doses[0])
        for name in self.responses:
            value = getattr(self, name)  # A Firedrake function in the space R can be a control.
            number = float(value) if hasattr(value, "ufl_shape") else value
            checks.number(name, number, at_least=0)

    @abc.abstractmethod
    def exposures(self, time: float) -> Array:
        """What has been given up to a time, as the numbers in which the hazard is linear."""

    @abc.abstractmethod
    def hazard(self, exposures: Any, local: Local) -> "Expr":
        """∫k dt for those exposures: minus the logarithm of the fraction that survives.

        `local(name, value)` turns a parameter or a map into UFL on the current mesh.
        """

    @abc.abstractmethod
    def peak_hazard(self, time: float) -> float:
        """∫k dt up to a time, at the place where it is largest."""

    @abc.abstractmethod
    def rate(self, time: float) -> float:
        """The largest rate of death anywhere, just after a time."""

    @property
    def stops(self) -> Sequence[float]:
        """The times at which the rate jumps."""
        return self.times


@dataclass(frozen=True, kw_only=True)
class Radiation(Course):
    """Radiotherapy by the linear–quadratic model: a dose d leaves exp(−αd − βd²) of the tumor.

    Each fraction kills at an even rate over `duration`. `share` is the dose map: a `Map` of the
    part of `dose` that each place receives; by default all, everywhere.
    """

    kind = "radiation"
    responses = ("alpha", "beta")

    alpha: Any
    beta: Any
    duration: float
    share: Map | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "duration", checks.number("duration", self.duration, above=0))
        if self.duration <= 1e3 * TIME_TOLERANCE * max(map(abs, self.times)):
            raise InputError(f"duration = {self.duration:g} is too short beside its times")
        if self.share is not None:
            checks.instance("share", self.share, Map)
            if self.share.value_shape or np.nanmin(self.share.values) < 0:
                raise InputError("share must be a map of numbers that are at least 0")

    def with_usual_duration(self, day: float) -> "Radiation":
        """This course with fractions that act over a `day`, or over the shortest gap if less."""
        return replace(self, duration=min([day, *np.diff(np.unique(self.times))]))

    @cached_property
    def _peak(self) -> float:
        """The largest value of the dose map."""
        return 1.0 if self.share is None else float(np.nanmax(self.share.values))

    def exposures(self, time: float) -> Array:
        """Σ θᵢ dᵢ and Σ θᵢ dᵢ², where θᵢ is the part of fraction i's duration that has passed."""
        given = np.clip((time - np.array(self.times)) / self.duration, 0, 1)
        return np.array([(given * self.dose).sum(), (given * np.square(self.dose)).sum()])

    def hazard(self, exposures: Any, local: Local) -> "Expr":
        """α s Σ θᵢ dᵢ + β s² Σ θᵢ dᵢ², where s is the dose map."""
        s = 1 if self.share is None else local("the dose image", self.share)
        alpha, beta = (local(name, getattr(self, name)) for name in self.responses)
        return s * (alpha * exposures[0] + beta * s * exposures[1])

    def peak_hazard(self, time: float) -> float:
        """The `hazard` at the dose map's peak."""
        linear, quadratic = self.exposures(time) * [self._peak, self._peak**2]
        return float(float(self.alpha) * linear + float(self.beta) * quadratic)

    def rate(self, time: float) -> float:
        """Σ (αd + βd²) / duration over the fractions that act, at the dose map's peak."""
        since = time + 10 * TIME_TOLERANCE * abs(time) - np.array(self.times)
        acting = (since >= 0) & (since < self.duration)
        doses = np.where(acting, self.dose, 0.0) * self._peak
        return float((doses * (float(self.alpha) + float(self.beta) * doses)).sum() / self.duration)

    @property
    def stops(self) -> Sequence[float]:
        """The start and the end of each fraction."""
        return [*self.times, *(time + self.duration for time in self.times)]


@dataclass(frozen=True, kw_only=True)
class Drug(Course):
    """Chemotherapy by the log-kill model: the tumor dies at the rate k = `kill` · c(t).

    Each dose dᵢ decays from its time tᵢ on, so that c(t) = Σ dᵢ 2^(−(t − tᵢ) / half_life).
    """

    kind = "drug"
    responses = ("kill",)

    half_life: float
    kill: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "half_life", checks.number("half_life", self.half_life, above=0))

    def exposures(self, time: float) -> Array:
        """The area under the curve, ∫c dt = Σ dᵢ T (1 − exp(−(t − tᵢ)/T)), T = half_life / ln 2."""
        life = self.half_life / math.log(2)
        since = np.maximum(time - np.array(self.times), 0)
        return np.array([-life * (np.expm1(-since / life) * self.dose).sum()])

    def hazard(self, exposures: Any, local: Local) -> "Expr":
        """`kill` times the area under the curve."""
        return local("kill", self.kill) * exposures[0]

    def peak_hazard(self, time: float) -> float:
        """The `hazard`, which is the same everywhere."""
        return float(self.kill) * float(self.exposures(time)[0])

    def rate(self, time: float) -> float:
        """`kill` times the concentration c(t)."""
        since = time + 10 * TIME_TOLERANCE * abs(time) - np.array(self.times)
        left = np.where(since >= 0, 0.5 ** (np.maximum(since, 0) / self.half_life), 0.0)
        return float(self.kill) * float((left * self.dose).sum())


@dataclass(frozen=True, kw_only=True)
class Resection:
    """Surgery: at `time` the `region`, a shape or a mask, becomes healthy tissue.

    A resection before time 0 is past, and does nothing.
    """

    kind: ClassVar[str] = "resection"

    time: float
    region: Shape

    def __post_init__(self) -> None:
        object.__setattr__(self, "time", checks.number("time", self.time))
        checks.instance("region", self.region, Shape)

    @property
    def stops(self) -> Sequence[float]:
        """The time on which a step must land."""
        return [self.time]


Treatment = Course | Resection

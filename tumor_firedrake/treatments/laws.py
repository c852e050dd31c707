"""Radiation, drugs and resection. Nothing here imports Firedrake.

Radiation and drugs add −k(1 + u) to u_t. Each states the integral of its rate k over time as
`hazard(exposures(t))`, which is linear in the exposures.
"""

import abc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from ..maps import Map
from ..shapes import Shape
from ..support import checks
from ..support.data import Array
from ..support.errors import InputError

TIME_TOLERANCE = 1e-10  # of a time: closer ones are one

Local = Callable[[str, Any], Any]  # from a named value to UFL on the current mesh


@dataclass(frozen=True, kw_only=True)
class Course(abc.ABC):
    """Doses at `times`, which may lie before 0. `dose` is one number, or one for each time."""

    kind: ClassVar[str]
    responses: ClassVar[tuple[str, ...]]  # the parameters that can be fitted

    times: Sequence[float]
    dose: Any

    def __post_init__(self) -> None:
        given = [self.times] if isinstance(self.times, Real) else checks.items("times", self.times)
        times = [checks.number("times", time) for time in given]
        given = self.dose if np.ndim(self.dose) else [self.dose] * len(times)
        doses = [checks.number("dose", dose, at_least=0) for dose in given]
        if not times:
            raise InputError("times must list at least one time")
        if len(doses) != len(times):
            raise InputError(f"dose has {len(doses)} entries, but times has {len(times)}")
        times, doses = zip(*sorted(zip(times, doses, strict=True)), strict=True)  # type: ignore[assignment]
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "dose", doses if len(set(doses)) > 1 else doses[0])
        for name in self.responses:
            value = getattr(self, name)  # A Firedrake function in the space R can be a control.
            number = float(value) if hasattr(value, "ufl_shape") else value
            checks.number(name, number, at_least=0)

    @abc.abstractmethod
    def exposures(self, time: float) -> Array:
        """What has been given up to a time."""

    @abc.abstractmethod
    def hazard(self, exposures: Any, local: Local) -> Any:
        """Minus the logarithm of the share that survives those exposures."""

    @abc.abstractmethod
    def rate(self, time: float) -> float:
        """The largest rate of death anywhere, just after a time."""

    @property
    def stops(self) -> Sequence[float]:
        """The times on which steps must land."""
        return self.times


@dataclass(frozen=True, kw_only=True)
class Radiation(Course):
    """Each fraction d leaves exp(−αd − βd²) of the tumor, killed at an even rate over `duration`.

    `share` is a `Map` of the part of `dose` that each place receives; by default all, everywhere.
    """

    kind, responses = "radiation", ("alpha", "beta")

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
        most = 1.0 if self.share is None else float(np.nanmax(self.share.values))
        object.__setattr__(self, "_most", most)

    def exposures(self, time: float) -> Array:
        given = np.clip((time - np.array(self.times)) / self.duration, 0, 1)
        return np.array([(given * self.dose).sum(), (given * np.square(self.dose)).sum()])

    def hazard(self, exposures: Any, local: Local) -> Any:
        share = 1 if self.share is None else local("the dose image", self.share)
        linear, quadratic = (local(name, getattr(self, name)) for name in self.responses)
        return share * (linear * exposures[0] + quadratic * share * exposures[1])

    def rate(self, time: float) -> float:
        since = time + 10 * TIME_TOLERANCE * abs(time) - np.array(self.times)
        doses = ((since >= 0) & (since < self.duration)) * self.dose * vars(self)["_most"]
        return float((doses * (float(self.alpha) + float(self.beta) * doses)).sum() / self.duration)

    @property
    def stops(self) -> Sequence[float]:
        return [*self.times, *(time + self.duration for time in self.times)]


@dataclass(frozen=True, kw_only=True)
class Drug(Course):
    """Each dose decays from its time on, and the tumor dies at the rate `kill` times their sum."""

    kind, responses = "drug", ("kill",)

    half_life: float
    kill: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "half_life", checks.number("half_life", self.half_life, above=0))

    def exposures(self, time: float) -> Array:
        life = self.half_life / math.log(2)
        since = np.maximum(time - np.array(self.times), 0)
        return np.array([-life * (np.expm1(-since / life) * self.dose).sum()])

    def hazard(self, exposures: Any, local: Local) -> Any:
        return local("kill", self.kill) * exposures[0]

    def rate(self, time: float) -> float:
        since = time + 10 * TIME_TOLERANCE * abs(time) - np.array(self.times)
        left = (since >= 0) * 0.5 ** (np.maximum(since, 0) / self.half_life)
        return float(self.kill) * float((left * self.dose).sum())


@dataclass(frozen=True, kw_only=True)
class Resection:
    """At `time` the `region`, a shape or a mask, becomes healthy. One before time 0 is past."""

    kind: ClassVar[str] = "resection"

    time: float
    region: Shape

    def __post_init__(self) -> None:
        object.__setattr__(self, "time", checks.number("time", self.time))
        checks.instance("region", self.region, Shape)

    @property
    def stops(self) -> Sequence[float]:
        return [self.time]


Treatment = Course | Resection

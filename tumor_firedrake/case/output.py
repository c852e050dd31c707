"""The [output] table."""

from dataclasses import dataclass

from ..parameters import TimeStepping
from ..support import checks


@dataclass(frozen=True, kw_only=True)
class Output:
    """When a run writes its files.

    Attributes:
        every: the steps between snapshots; 0 for none.
        checkpoint_every: the steps between checkpoints; 0 for none.
        times: further times of snapshots, sorted. Some may lie beyond the end time, which a resumed
            run can extend.
        gather: whether rank 0 collects the last mesh, for final.npz, the mask and the pictures.
    """

    every: int
    checkpoint_every: int = 200
    times: tuple[float, ...] = ()
    gather: bool = True

    def __post_init__(self) -> None:
        for name in ("every", "checkpoint_every"):
            object.__setattr__(self, name, checks.integer(name, getattr(self, name), at_least=0))
        checks.flag("gather", self.gather)
        times = checks.items("times", self.times)
        times = sorted({checks.number("times", time, at_least=0) for time in times})
        object.__setattr__(self, "times", tuple(times))


def default_every(time: TimeStepping) -> int:
    """About 50 snapshots in a run of fixed steps; every 20th step if the steps adapt."""
    return 20 if time.tolerance is not None else max(1, round(time.end / time.step / 50))

"""What an accuracy asks of the first mesh and of the steps. No Firedrake here.

The package itself calls `choice`. The names here keep the signatures that programs rely on.
"""

from collections.abc import Callable
from dataclasses import dataclass

from ..parameters import Refinement, TimeStepping
from ..support.data import Grid
from . import choice
from .choice import ACCURACIES, describe, too_coarse
from .meshes import interface_size

__all__ = ["ACCURACIES", "Run", "choose", "describe", "finer", "interface_size", "too_coarse"]


@dataclass(frozen=True)
class Run(choice.Setting):
    """A model on a domain, with its steps. `nutrient` and `uniform` do not bear on the choice."""

    nutrient: float
    time: TimeStepping
    uniform: bool = True


def choose(accuracy: str, run: Run, refinement: Refinement | None) -> choice.Choice:
    """The domain, refinement and time stepping for an accuracy."""
    return choice.choose(accuracy, run, refinement, run.time)


def finer(
    run: Run, refinement: Refinement | None, halved: Callable[[Grid], Grid] | None = None
) -> choice.Choice:
    """Those of a repeat with all cells halved. `halved` is not needed for that."""
    return choice.finer(run, refinement, run.time)

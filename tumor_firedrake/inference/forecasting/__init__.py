"""From dated masks to a forecast, its uncertainty, and a test of both against plain baselines.

`procedure` leads through it:

1. `series` reads the `scans` and the `schedules`.
2. `plan` makes a first guess from the `prior` of the few unknown rates. A ball's `growth` gives the
   `scales`, and those the `model`. `screening` warns of the input, and `duration` of the wait.
3. `fitting` runs the model over the `intervals` between the scans, with the case's numbers that the
   `rates` stand for. `likelihood` scores those runs, and `posterior` finds the most likely rates.
4. `forecaster` runs on to the day that is asked for. The `members` of an `ensemble` carry the
   uncertainty there, on the pixels of a `region`.
5. `findings` holds all that, `quality` warns of what is doubtful in it, and `summary` makes JSON of
   it. `result` writes the files, with a `report` and its `figures`.
"""

from .procedure import forecast

__all__ = ["forecast"]

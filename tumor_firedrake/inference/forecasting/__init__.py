"""From dated masks to a forecast, its uncertainty, and a test of both against plain baselines.

`procedure` leads through it, and `forecaster` through the part that needs runs:

1. `series` reads the scans, and `scales` makes a case for them.
2. `rates` has the few unknowns with their prior. `intervals` runs the model from each scan to the
   next, `likelihood` scores those runs, and `posterior` finds the most likely rates.
3. `ensemble` carries their uncertainty to the forecast's day, on the pixels of a `region`.
4. `findings` holds all that, `quality` warns of what is doubtful in it, and `summary` makes JSON of
   it. `result` writes the files, with a `report` and its `figures`.
"""

from .procedure import forecast

__all__ = ["forecast"]

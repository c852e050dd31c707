"""Fitting a model's parameters to observed masks, fields or volumes.

`procedure` leads through it. `request` checks the input. `objective` sums each observation's
`misfit` over a run, and `search` minimizes that. `quality` and `identifiability` say how far to
trust the `result`, which `overlay` draws.
"""

from .procedure import calibrate
from .result import Fit

__all__ = ["Fit", "calibrate"]

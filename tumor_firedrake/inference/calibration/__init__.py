"""Fitting a model's parameters to observed masks or fields."""

from .procedure import calibrate
from .result import Fit

__all__ = ["Fit", "calibrate"]

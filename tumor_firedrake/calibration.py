"""Aliases of names that live in `inference.calibration`, for scripts that import them here."""

from .inference.calibration import Fit, calibrate

__all__ = ["Fit", "calibrate"]

"""From dated masks to a forecast, its uncertainty, and a test of both against plain baselines."""

from .procedure import forecast

__all__ = ["forecast"]

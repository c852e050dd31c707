"""An alias of the function in `inference.forecasting`, for scripts that import it here."""

from .inference.forecasting import forecast

__all__ = ["forecast"]

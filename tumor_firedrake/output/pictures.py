"""An alias of `plot_run`, which lives in `plotting`, for scripts that import it here."""

from ..plotting.pictures import plot_run

__all__ = ["plot_run"]

"""A run's error, measured by repeating it finer in space and time.

`repeats` makes the finer run and compares the two. `simulations` does so for a run in Python, and
`folders` for that of a case. `refining` goes on until the error is small enough.
"""

from .procedure import verify
from .refining import run_to_outline_error
from .repeats import pieces

__all__ = ["pieces", "run_to_outline_error", "verify"]

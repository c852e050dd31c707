"""Running a case or a simulation into a folder, and taking it up again.

`runs` has the functions that users call. Each hands its simulation to a `recorder`, which takes the
steps and decides when to write. The files themselves belong to the package `output`.
"""

from .runs import build, load_state, record, resume, run_case

__all__ = ["build", "load_state", "record", "resume", "run_case"]

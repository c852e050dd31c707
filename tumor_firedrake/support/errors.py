"""The ways in which a run can go wrong."""


class InputError(ValueError):
    """A parameter or a file cannot be used. The message names it; commands exit with status 2."""


class SolveError(RuntimeError):
    """A step failed, and so did every remedy. Commands exit with status 1."""


class StepFailure(Exception):
    """One attempt at a step failed. Another solver or a shorter step may succeed."""

"""The case that a run left in its folder, with the changes that resuming allows."""

from collections.abc import Sequence
from pathlib import Path

from ..output.folder import CASE
from ..support.errors import InputError
from . import Case, load_case

_CHANGEABLE_TABLES = ("time", "solver", "output")


def load_saved_case(folder: Path, overrides: Sequence[str], *, allow_python: bool) -> Case:
    """The case in a run's folder, with only such overrides as resuming allows."""
    if not folder.is_dir():
        raise InputError(f"there is no folder {folder}")
    if not (folder / CASE).is_file():
        raise InputError(
            f"{folder} has no {CASE}; a run that a script made goes on with "
            "load_state and record(..., resume=True)"
        )
    for override in overrides:
        key = override.partition("=")[0].strip()
        if key.partition(".")[0].strip().lower() not in _CHANGEABLE_TABLES:
            raise InputError(
                f"{key} cannot change when a run resumes; only the keys of "
                f"{', '.join(_CHANGEABLE_TABLES)} can"
            )
    return load_case(folder / CASE, overrides, allow_python=allow_python)

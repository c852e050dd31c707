"""The one way in to verification, for a simulation or for a run's folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..simulation import Simulation
from ..support.errors import InputError
from .folders import verify_folder
from .simulations import verify_simulation


def verify(
    folder: Simulation | str | Path,
    overrides: Sequence[str] = (),
    *,
    allow_python: bool = False,
    comm: MPI.Comm | None = None,
) -> dict[str, Any]:
    """Measure a run's error by repeating it with half the cells' size and shorter steps.

    Returns what `verify.json` holds; `outline_error` is in the domain's units. It is collective.

    Args:
        folder: a `Simulation` of any model, which is repeated up to its present time and is left
            as it is. Or the folder of a case's run, which gets `verify.json` and `verify.png`.
        overrides: for a folder, changes to the repeat's `limits` and `solver`.
    """
    if isinstance(folder, Simulation):
        if overrides:
            raise InputError("overrides are for a run's folder, not for a Simulation")
        return verify_simulation(folder)
    if not isinstance(folder, str | Path):
        raise InputError(f"verify takes a Simulation or a run's folder, not {folder!r}")
    comm = MPI.COMM_WORLD if comm is None else comm
    return verify_folder(Path(folder), overrides, allow_python, comm)

"""The folder that a fit writes to: locked while it works, and overwritten only on request."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ..files.writing import atomic
from ..output.folder import RunFolder
from ..support.errors import InputError
from ..support.ranks import on_root

if TYPE_CHECKING:  # importing it would start MPI
    from mpi4py import MPI


@contextmanager
def claiming(
    folder: Path, result_files: Callable[[Path], list[Path]], overwrite: bool, comm: "MPI.Comm"
) -> Iterator[None]:
    """Make a folder, and lock it against other commands during the block. It is collective.

    Args:
        result_files: lists the files that an earlier result has left in a folder. Nothing is
            removed here, so that they outlive a fit that fails.
        overwrite: if false, such files raise InputError.
    """
    with closing(RunFolder(folder)) as lock:

        def claim() -> None:
            lock.claim(overwrite=True)  # The files of a plain run are not in the way.
            earlier = [] if overwrite else result_files(folder)
            if earlier:
                raise InputError(
                    f"{folder} already holds a result ({earlier[0].name}); choose another folder, "
                    "or replace it with --overwrite (overwrite=True in Python)"
                )

        on_root(comm, claim)
        yield


def write_json(path: Path, content: Mapping[str, object], *, allow_nan: bool = True) -> None:
    """Write a JSON file so that a crash leaves either the old one or the new one."""
    with atomic(path) as partial:
        partial.write_text(json.dumps(content, indent=2, allow_nan=allow_nan) + "\n")

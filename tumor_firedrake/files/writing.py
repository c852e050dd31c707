"""Writing a file so that a crash or a full disk leaves either the old one or the new one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PARTIAL = ".part"


@contextmanager
def atomic(path: Path, *, concurrent: bool = False) -> Iterator[Path]:
    """Write a file so that readers see either all of it or the earlier version.

    Yields a temporary path to write. Once that is safely on disk, it takes the place of `path`.
    With `concurrent`, its name holds the process's number, so that several may write one file.
    """
    process = f".{os.getpid()}" if concurrent else ""
    partial = path.with_name(path.name + process + PARTIAL)
    try:
        with naming(path):
            path.parent.mkdir(exist_ok=True)
            yield partial
            sync(partial)
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()
    with suppress(OSError):  # Some network file systems cannot sync a folder.
        sync(path.parent)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name into errors such as a full disk, which come without one."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


def sync(path: Path) -> None:
    """Wait until a file or folder has reached the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)

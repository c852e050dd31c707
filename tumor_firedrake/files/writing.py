"""Writing a file so that a crash or a full disk leaves either the old one or the new one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PARTIAL = ".part"


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write; once it is safely on disk, it takes the place of `path`."""
    partial = path.with_name(path.name + PARTIAL)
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

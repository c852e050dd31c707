"""Finding, opening and decoding the files that users name."""

import codecs
import itertools
import logging
import os
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..support.errors import InputError

MAX_VOXELS = 150_000_000  # unless a case sets limits.voxels


def locate(name: str, *folders: Path) -> Path:
    """The absolute path of the file `name`, in the first of the folders that has it.

    A name written on another system may differ in its slashes, letter case or encoding of accents.
    Raises InputError if there is no such file.
    """
    for folder in folders:
        for path in (folder / os.path.expanduser(name), _similar(folder, name)):
            if os.path.isfile(path):
                return path.absolute()
    for path in (folder / os.path.expanduser(name) for folder in folders):
        if name and os.path.isdir(path):
            refuse_dicom(path)
            raise InputError(f"there is no file {path}: that is a folder")
    if not name.isprintable():
        raise InputError(f"there is no file {name!r}; write paths with / and not with \\")
    raise InputError(f"there is no file {folders[0] / name}")


def _similar(path: Path, name: str) -> Path:
    """The path that `name` stands for, if slashes, letter case and accents are read loosely."""

    def plain(text: str) -> str:
        return unicodedata.normalize("NFC", text).casefold()

    for part in Path(name.replace("\\", "/")).parts:
        try:
            matches = [entry for entry in os.listdir(path) if plain(entry) == plain(part)]
        except (OSError, ValueError):
            matches = []
        path = path / (matches[0] if len(matches) == 1 else part)
    return path


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever goes wrong while a file is read into an InputError that names it.

    `kind` completes the sentence "the file is not …", as "a Gmsh mesh" does.
    """
    if not os.path.isfile(path):
        raise InputError(f"there is no file {path}")
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise
    except PermissionError:
        raise InputError(f"{path}: no permission to read it") from None
    except Exception as error:  # The libraries raise every type of exception on a damaged file.
        refuse_dicom(path)
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path} is truncated, damaged or not {kind} ({detail})") from error


def refuse_dicom(path: Path) -> None:
    """Raise InputError, with advice on converting it, for a DICOM file or a folder of them."""

    def dicom(file: Path) -> bool:
        if file.suffix.lower() in (".dcm", ".dicom", ".ima"):
            return True
        if not os.path.isfile(file):
            return False
        with suppress(OSError), file.open("rb") as stream:
            return stream.read(132)[128:] == b"DICM"
        return False

    files = itertools.islice(path.rglob("*"), 50) if os.path.isdir(path) else [path]
    if any(map(dicom, files)):
        raise InputError(
            f"{path} is DICOM, which is not read; convert it to NIfTI or NRRD: a series with "
            "dcm2niix, a SEG object with dcmqi's segimage2itkimage, an RTSTRUCT with plastimatch "
            "convert, or any of them by exporting a labelmap from 3D Slicer"
        )


@contextmanager
def library_log(name: str) -> Iterator[list[logging.LogRecord]]:
    """Collect what a library logs, in place of printing it.

    nibabel and tifffile only log some kinds of damage. The readers turn those records into warnings
    or errors that name the file.
    """
    records: list[logging.LogRecord] = []
    logger = logging.getLogger(name)
    keep = records.append  # A filter that returns None drops it.
    logger.addFilter(keep)  # type: ignore[arg-type]
    try:
        yield records
    finally:
        logger.removeFilter(keep)  # type: ignore[arg-type]


def decode(data: bytes) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or Windows-1252, with every line ended by LF.

    A byte-order mark decides if there is one, and else a zero byte, which means UTF-16. What is
    then not valid UTF-8 is taken for Windows-1252, as spreadsheets save it.
    """
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16")
    elif b"\0" in data[:2]:
        text = data.decode("utf-16-le" if data[0] else "utf-16-be")
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text = data.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def check_size(count: float, limit: int, unit: str) -> None:
    """Refuse more nodes or voxels than the key `limits.<unit>` allows.

    Readers call it on the size that a header states, before they allocate any memory.
    """
    if count > limit:
        raise InputError(
            f"{count:,.0f} {unit} are more than the limit of {limit:,}; "
            f"raise limits.{unit} if this machine has the memory"
        )

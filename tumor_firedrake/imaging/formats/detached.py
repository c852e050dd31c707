"""Images that are spread over several files: a header, and the data that it names."""

import os
import re
from pathlib import Path

from ...support.errors import InputError

_DATA_FILE = re.compile(rb"(?im)^(?:data ?file: |\s*ElementDataFile\s*=) *(.*?)\s*$")
_PAIR = re.compile(r"(?i)\.(hdr|img)(\.gz)?$")


def text_header(path: Path) -> bytes:
    """The lines of a NRRD or MetaImage file that come before its data."""
    lines: list[bytes] = []
    with path.open("rb") as file:
        while line := file.readline(1_000_000):
            lines.append(line)
            if lines[0].startswith(b"NRRD"):
                if not line.strip():
                    break
            elif re.match(rb"(?i)\s*ElementDataFile\s*=\s*local\s*$", line) or b"\0" in line:
                break
    return b"".join(lines)


def bundle(path: Path) -> dict[str, Path | bytes]:
    """The files that make up an image, so that a run can keep a complete copy of its input.

    For each file name, the result has the path to copy, or the bytes of a header that has been
    rewritten to find its data in the same folder. Raises InputError if a data file is missing.
    """
    files: dict[str, Path | bytes] = {path.name: path}
    pair = _PAIR.search(path.name)
    if pair:
        case = str.upper if pair[1].isupper() else str.lower
        stem = path.name[: pair.start()]
        zipped = pair[2] or ""
        parts = [path.with_name(f"{stem}.{case(end)}{zipped}") for end in ("hdr", "img", "mat")]
        if not parts[-1].exists():  # Only SPM writes a .mat file.
            parts.pop()
        return {part.name: _present(part) for part in parts}
    if not path.name.lower().endswith((".nrrd", ".nhdr", ".mha", ".mhd")):
        return files
    header = text_header(path)
    found = _DATA_FILE.search(header)
    if not found or found[1].upper() == b"LOCAL":
        return files
    entry = found[1]  # a list, a numbered series, or one name
    series = re.fullmatch(rb"(.*%\d*d\S*) +(-?\d+) +(-?\d+) +(-?\d+)( +\d+)?", entry)
    if entry.split()[:1] == [b"LIST"]:
        written = names = [n.strip() for n in header[found.end() :].splitlines() if n.strip()]
    elif series:
        first, last, step = map(int, series.groups()[1:4])
        numbers = range(first, last + (1 if step > 0 else -1), step)[:100_000]
        written = [series[1]]
        names = [series[1] % number for number in numbers]
    else:
        written = names = [entry]
    for name in names:
        data = _present(path.parent / os.fsdecode(name))
        if files.setdefault(data.name, data) != data:
            raise InputError(f"two of its data files are called {data.name}; save it as one file")
    tail = header[found.start() :]
    for name in written:
        tail = tail.replace(name, os.path.basename(name), 1)
    return files | {path.name: header[: found.start()] + tail}


def _present(path: Path) -> Path:
    if not path.is_file():
        raise InputError(f"it needs the file {path}, which is missing")
    return path

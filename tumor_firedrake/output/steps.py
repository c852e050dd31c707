"""The names of files that belong to one time step: snapshots and checkpoints."""

from pathlib import Path


def numbered(folder: Path, *suffixes: str) -> dict[int, Path]:
    """The files `step_<number><suffix>` in a folder, by rising step."""
    found = {
        path.name[5 : -len(suffix)]: path
        for suffix in suffixes
        for path in folder.glob(f"step_*{suffix}")
    }
    return dict(sorted((int(text), path) for text, path in found.items() if text.isdecimal()))


def step_name(step: int, suffix: str) -> str:
    """The name of a step's file. Its number is padded, so that names sort as the steps do."""
    return f"step_{step:08d}{suffix}"

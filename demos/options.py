"""The command line that the demos share. Import it first, before PETSc can read the flags."""

import argparse
import itertools
import sys
from pathlib import Path

_FLAGS, sys.argv[1:] = sys.argv[1:], []
_RESULTS = ("history.csv", "fit.json", "forecast.json")


def parse(description: str | None, full: str = "") -> argparse.Namespace:
    """The flags `out`, `quick`, `overwrite` and, if it is described, `full`."""
    name = Path(sys.argv[0]).stem
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, help=f"default: a new folder results/{name}[_N]")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
    parser.add_argument("--quick", action="store_true", help="a coarse mesh and a few steps")
    if full:
        parser.add_argument("--full", action="store_true", help=full)
    flags = parser.parse_args(_FLAGS)
    if flags.out is None:
        folders = (Path("results", name + (f"_{n}" if n > 1 else "")) for n in itertools.count(1))
        flags.out = next(f for f in folders if flags.overwrite or not f.exists())
    elif not flags.overwrite and any((flags.out / f).exists() for f in _RESULTS):
        parser.error(f"{flags.out} holds a result; choose another --out, or add --overwrite")
    return flags

"""The paper's experiments, each as a CSV file and a figure.

`catalogue` lists their runs, and `sweeps` takes those and sets them beside the paper's numbers.
`spectrum` is the one study that is no sweep. `progress` lets a stopped command pick up again.
"""

from pathlib import Path

from ..support import checks
from ..support.errors import InputError
from .catalogue import catalogue

_QUICK_STEPS = 3


def run_study(
    name: str,
    out: Path,
    *,
    quick: bool = False,
    reduced: bool = False,
    steps: int | None = None,
    overwrite: bool = False,
) -> None:
    """Run one study, several separated by commas, or `all`, into out/NAME.csv and out/NAME.png.

    A call that was stopped picks up there when it is repeated, unless it is to `overwrite`.
    """
    studies = catalogue(quick, reduced and not quick)
    known = [*studies, "spectrum"]
    names = [checks.choice("the study", part, [*known, "all"]) for part in name.split(",")]
    names = known if "all" in names else names
    if steps is not None:
        checks.integer("--steps", steps, at_least=1)

    from mpi4py import MPI

    from ..support.ranks import on_root
    from .progress import SavedProgress

    progress = SavedProgress(out, (names, quick, reduced, steps))

    def prepare() -> None:
        files = [out / f"{each}.{kind}" for each in names for kind in ("csv", "png")]
        taken = [path for path in files if path.exists()]
        if taken and not overwrite and not progress.begun:
            raise InputError(f"{taken[0]} exists; choose another --out, or add --overwrite")
        if out.exists() and not out.is_dir():
            raise InputError(f"--out must be a folder, but {out} is a file")
        if overwrite:
            progress.clear()
        progress.begin()

    on_root(MPI.COMM_WORLD, prepare)

    from .spectrum import write_spectrum
    from .sweeps import Sweeps

    sweeps = Sweeps(MPI.COMM_WORLD, progress)
    for each in names:
        if each == "spectrum":
            on_root(MPI.COMM_WORLD, lambda: write_spectrum(out, quick))
        else:
            study = studies[each]
            usual = min(study.steps, _QUICK_STEPS) if quick else study.steps
            sweeps.write(study, out / each, steps or usual)
    on_root(MPI.COMM_WORLD, progress.clear)

"""A calibration from start to end: check, search, judge, write."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
import pyadjoint
from mpi4py import MPI

from ..accuracy import Run, too_coarse
from ..case import Case
from ..meshing.refine import Band, interface_cells
from ..output.folder import RunFolder
from ..output.progress import showing_messages
from ..shapes import Sampled, Shape
from ..solvers.newton import StepFailure
from ..support import checks
from ..support.data import Snapshot
from ..support.errors import SolveError
from ..support.ranks import on_root
from . import result
from .identifiability import gauss_newton, spreads, undetermined
from .objective import Objective
from .request import Range, observed_shapes, search_ranges
from .result import Fit
from .search import Search

_ITERATIONS = 50

logger = logging.getLogger("tumor_firedrake")


def calibrate(
    case: Case,
    observed: Mapping[float, str | Path | Shape],
    fit: Sequence[str],
    out: str | Path,
    bounds: Mapping[str, Range] | None = None,
    max_iterations: int | None = None,
    overwrite: bool = False,
    *,
    comm: MPI.Comm | None = None,
) -> Fit:
    """Fit parameters to observations, and write the folder `out`. Under MPI it is collective.

    Args:
        case: from `load_case`. Its parameters are where the search starts.
        observed: for each time after 0, the file of a mask or a field, or a `Shape`.
        fit: the names of the parameters to fit.
        out: the folder for fit.json, forecast.toml and a picture of each date.
        bounds: `(low, high)` for some of the names; by default a factor of 100 either way.
        max_iterations: of the optimizer; by default 50. With 0 the start is only scored.
        overwrite: whether an earlier result in `out` may be replaced.
        comm: the communicator; by default all ranks.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    checks.instance("case", case, Case)
    ranges = search_ranges(case, fit, bounds)
    most = _ITERATIONS if max_iterations is None else max_iterations
    most = checks.integer("max_iterations", most, at_least=0)
    shapes = observed_shapes(case, observed)
    case.with_overrides([])  # refuses a case that forecast.toml could not hold

    def say(message: str, level: int = logging.INFO) -> None:
        if comm.rank == 0:
            logger.log(level, message)

    with showing_messages(), closing(RunFolder(Path(out))) as folder, pyadjoint.stop_annotating():
        files = [shape for shape in shapes.values() if isinstance(shape, Sampled)]
        for line in filter(None, [*case.describe(), *(file.description for file in files)]):
            say(line)
        doubts = [*case.warnings(), *(text for file in files for text in file.warnings)]
        for text in doubts:
            say(text, logging.WARNING)
        on_root(comm, lambda: folder.claim(overwrite=True))  # only to make and lock it
        if not overwrite:
            on_root(comm, lambda: result.refuse_existing(folder.path))
        found, snapshots = _fit(case, shapes, ranges, most, comm, say)
        of_the_fit = list(found.warnings)
        found.warnings[:0] = doubts
        on_root(comm, lambda: result.write(folder.path, found, shapes, snapshots))
        for name, value in found.parameters.items():
            say(f"{name} = {value:.5g}")
        for time, dice in found.dice.items():
            say(f"Dice at t = {time:g}: {dice:.4f}")
        for warning in of_the_fit:
            say(warning, logging.WARNING)
        say(f"Wrote {folder.path / result.FIT} and {folder.path / result.FORECAST}")
    return found


def _fit(
    case: Case,
    observed: Mapping[float, Shape],
    ranges: dict[str, Range],
    max_iterations: int,
    comm: MPI.Comm,
    say: Callable[[str], None],
) -> tuple[Fit, list[Snapshot]]:
    names = list(ranges)
    start = {name: getattr(case.parameters, name) for name in names}
    try:
        objective = Objective(case, observed, names, comm)
        nodes, steps = objective.run.report.nodes, objective.run.steps
        say(f"Fitting {', '.join(names)} on {nodes} nodes over {steps} steps.")
        first, limits = np.array([*start.values()]), np.array([*ranges.values()])
        search = Search(objective.value_and_gradient, first, limits, say)
    except (StepFailure, SolveError) as failure:
        cause = failure.__cause__ if isinstance(failure, SolveError) else failure
        raise SolveError(
            f"With the case's own parameters {cause}. Lower time.step or start from lower rates."
        ) from failure
    stopped, values = search.run(max_iterations), search.best.values
    parameters = dict(zip(names, values.tolist(), strict=True))
    forecast = result.forecast_case(case, parameters, list(observed))
    snapshots, epsilon = objective.snapshots(values), forecast.parameters.epsilon

    warnings = [] if stopped is None else [f"The search has not converged: {stopped}."]
    warnings += [
        f"{name} ended at its bound {value:g}."
        for name, value in parameters.items()
        if np.isclose(value, ranges[name], rtol=1e-6, atol=0).any()
    ]
    misfit, spread = search.best.misfit, {}
    try:
        matrix = gauss_newton(objective.residuals, values, comm)
        spread = dict(zip(names, spreads(matrix, misfit).tolist(), strict=True))
        warnings += undetermined(names, matrix, misfit)
    except StepFailure as failure:
        warnings.append(f"Whether the data determine the fit is unknown: next to it {failure}.")
    warnings += _unresolved(forecast, objective.band, snapshots)

    fit = Fit(
        parameters=parameters,
        start=start,
        bounds=ranges,
        spread=spread,
        misfit=misfit,
        start_misfit=search.first.misfit,
        dice={s.time: result.score(s, observed[s.time], case.bounds, epsilon) for s in snapshots},
        warnings=warnings,
        converged=stopped is None,
        iterations=search.iterations,
        evaluations=search.evaluations,
        failures=search.failures,
        nodes=nodes,
        steps=steps,
        forecast=forecast,
    )
    return fit, snapshots


def _unresolved(case: Case, band: Band, snapshots: Sequence[Snapshot]) -> Iterator[str]:
    """Warnings that the mesh is too coarse for the fitted run."""
    setting = case.parameters, case.domain, case.initial, case.nutrient, case.time
    if warning := too_coarse(Run(*setting), case.refinement):
        yield warning
    for snapshot in snapshots:
        if not band.fine[interface_cells(snapshot.cells, snapshot.u, threshold=1.0)].all():
            yield (
                f"At t = {snapshot.time:g} the fitted interface lies outside the fine part of the "
                "mesh. Raise refinement.padding."
            )

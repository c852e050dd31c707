"""A calibration from start to end: check, search, judge, write."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyadjoint
from mpi4py import MPI

from ...accuracy import Setting, too_coarse
from ...case import Case
from ...meshing.refine import Band, interface_cells
from ...output.folder import RunFolder
from ...output.progress import showing_messages
from ...shapes import Sampled, Shape
from ...support import checks
from ...support.data import Snapshot
from ...support.errors import SolveError, StepFailure
from ...support.ranks import Interrupted, on_root
from ..band import fixed_refinement
from ..progress import Keeper, keeping
from ..unknowns import values_of
from . import result
from .identifiability import gauss_newton, spreads, undetermined
from .objective import Objective
from .quality import poor_fits
from .request import Range, observed_shapes, observed_volumes, search_ranges
from .result import Fit
from .search import Search, Trial

_ITERATIONS = 50

logger = logging.getLogger("tumor_firedrake")


def calibrate(
    case: Case,
    observed: Mapping[Any, str | Path | Shape],
    fit: Sequence[str],
    out: str | Path,
    bounds: Mapping[str, Range] | None = None,
    max_iterations: int | None = None,
    overwrite: bool = False,
    *,
    volumes: str | Path | Mapping[Any, float] | None = None,
    comm: MPI.Comm | None = None,
) -> Fit:
    """Fit parameters to observations, and write the folder `out`. Under MPI it is collective.

    Args:
        case: from `load_case`. Its parameters are where the search starts.
        observed: for each time or date after 0, the file of a mask or a field, or a `Shape`.
        fit: the names of the parameters to fit.
        out: the folder for fit.json, forecast.toml and a picture of each date.
        bounds: `(low, high)` for some of the names; by default a factor of 100 either way.
        max_iterations: of the optimizer; by default 50. With 0 the start is only scored.
        overwrite: whether an earlier result in `out` may be replaced.
        volumes: a CSV file, or a volume for each time, to be fitted too; `observed` may be `{}`.
        comm: the communicator; by default all ranks.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    checks.instance("case", case, Case)
    ranges = search_ranges(case, fit, bounds)
    most = _ITERATIONS if max_iterations is None else max_iterations
    most = checks.integer("max_iterations", most, at_least=0)
    shapes = observed_shapes(case, observed, optional=volumes is not None)
    sizes = observed_volumes(case, volumes)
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
        with keeping(folder.path, comm) as keeper:
            found, snapshots, interruption = _fit(
                case, shapes, sizes, ranges, most, comm, say, keeper
            )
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
    if interruption:
        raise Interrupted(f"{interruption}; {result.FIT} has the best values", interruption.signal)
    return found


def _fit(
    case: Case,
    observed: Mapping[float, Shape],
    volumes: Mapping[float, float],
    ranges: dict[str, Range],
    max_iterations: int,
    comm: MPI.Comm,
    say: Callable[[str], None],
    keeper: Keeper,
) -> tuple[Fit, list[Snapshot], Interrupted | None]:
    names = list(ranges)
    start, interruption = {name: values_of(case)[name] for name in names}, None

    def watch(best: Trial) -> None:
        keeper.keep(dict(zip(names, best.values.tolist(), strict=True)), best.misfit)
        keeper.check()

    try:
        objective = Objective(case, observed, names, comm, volumes)
        nodes, steps = objective.run.report.nodes, objective.run.steps
        say(f"Fitting {', '.join(names)} on {nodes} nodes over {steps} steps.")
        first, limits = np.array([*start.values()]), np.array([*ranges.values()])
        search = Search(objective.value_and_gradient, first, limits, say, watch)
    except (StepFailure, SolveError) as failure:
        cause = failure.__cause__ if isinstance(failure, SolveError) else failure
        raise SolveError(
            f"With the case's own parameters {cause}. Lower time.step or start from lower rates."
        ) from failure
    try:
        stopped = search.run(max_iterations)
    except Interrupted as error:
        stopped, interruption = "it was interrupted", error
    values = search.best.values
    parameters = dict(zip(names, values.tolist(), strict=True))
    forecast = result.forecast_case(case, parameters, [*observed, *volumes])
    (snapshots, sizes), epsilon = objective.outcomes(values), forecast.parameters.epsilon
    snapshots = [replace(s, time=time) for s, time in zip(snapshots, observed, strict=True)]
    pairs = {time: (volumes[time], size) for time, size in zip(volumes, sizes, strict=True)}
    dice = {s.time: result.score(s, observed[s.time], case.bounds, epsilon) for s in snapshots}

    warnings = [] if stopped is None else [f"The search has not converged: {stopped}."]
    warnings += [
        f"{name} ended at its bound {value:g}."
        for name, value in parameters.items()
        if np.isclose(value, ranges[name], rtol=1e-6, atol=0).any()
    ]
    misfit, spread = search.best.misfit, {}
    warnings += poor_fits(forecast, observed, snapshots, dice, pairs)
    try:
        if not interruption:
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
        dice=dice,
        volumes=pairs,
        warnings=warnings,
        converged=stopped is None,
        iterations=search.iterations,
        evaluations=search.evaluations,
        failures=search.failures,
        nodes=nodes,
        steps=steps,
        forecast=forecast,
    )
    return fit, snapshots, interruption


def _unresolved(case: Case, band: Band, snapshots: Sequence[Snapshot]) -> Iterator[str]:
    """Warnings that the mesh is too coarse for the fitted run."""
    setting = Setting(case.parameters, case.domain, case.initial)
    if warning := too_coarse(setting, fixed_refinement(case)):
        yield warning
    for snapshot in snapshots:
        if not band.fine[interface_cells(snapshot.cells, snapshot.u, threshold=1.0)].all():
            yield (
                f"At t = {snapshot.time:g} the fitted interface lies outside the fine part of the "
                "mesh. Raise refinement.padding."
            )

"""A calibration from start to end: check, search, judge, write."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyadjoint
from mpi4py import MPI

from ...case import Case
from ...output.progress import showing_messages
from ...shapes import Sampled, Shape
from ...support import checks
from ...support.data import Array, Snapshot
from ...support.errors import SolveError, StepFailure
from ...support.ranks import Interrupted, on_root
from ...support.warning import WarningText
from ..progress import FitProgress, log, tracking_progress
from ..results import claiming
from ..unknowns import values_of
from .identifiability import gauss_newton_matrix, spreads, undetermined
from .objective import Objective
from .quality import dice_score, mesh_warnings, poor_fit_warnings, search_warnings, series_warnings
from .request import Range, observed_shapes, observed_volumes, search_ranges
from .result import FIT, FORECAST, Fit, forecast_case, result_files, write_result
from .search import Evaluation, Search

_DEFAULT_ITERATIONS = 50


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
    folder = Path(out)
    checks.instance("case", case, Case)
    ranges = search_ranges(case, fit, bounds)
    if max_iterations is None:
        max_iterations = _DEFAULT_ITERATIONS
    max_iterations = checks.integer("max_iterations", max_iterations, at_least=0)
    shapes = observed_shapes(case, observed, optional=volumes is not None)
    sizes, table_warnings = observed_volumes(case, volumes)
    case.with_overrides([])  # refuses a case that forecast.toml could not hold

    with showing_messages(), pyadjoint.stop_annotating():
        input_warnings = _describe_input(case, shapes, table_warnings, comm)
        with claiming(folder, result_files, overwrite, comm):
            with tracking_progress(folder, comm) as progress:
                result, snapshots, interruption = _fit(
                    case, shapes, sizes, ranges, max_iterations, progress, comm
                )
            fit_warnings = result.warnings
            result = replace(result, warnings=input_warnings + fit_warnings)
            on_root(comm, lambda: write_result(folder, result, shapes, snapshots))
        for name, value in result.parameters.items():
            log(comm, f"{name} = {value:.5g}")
        for time, dice in result.dice.items():
            log(comm, f"Dice at t = {time:g}: {dice:.4f}")
        for warning in fit_warnings:
            log(comm, warning, logging.WARNING)
        log(comm, f"Wrote {folder / FIT} and {folder / FORECAST}")
    if interruption:
        raise Interrupted(f"{interruption}; {FIT} has the best values", interruption.signal)
    return result


def _describe_input(
    case: Case, observed: Mapping[float, Shape], of_volumes: list[WarningText], comm: MPI.Comm
) -> list[WarningText]:
    """Log how the case and the observations were read, and return their warnings."""
    files = [shape for shape in observed.values() if isinstance(shape, Sampled)]
    lines = case.describe() + [file.description for file in files]
    warnings = case.warnings() + [warning for file in files for warning in file.warnings]
    warnings += [*series_warnings(case, observed), *of_volumes]
    for line in lines:
        if line:
            log(comm, line)
    for warning in warnings:
        log(comm, warning, logging.WARNING)
    return warnings


def _fit(
    case: Case,
    observed: Mapping[float, Shape],
    volumes: Mapping[float, float],
    ranges: dict[str, Range],
    max_iterations: int,
    progress: FitProgress,
    comm: MPI.Comm,
) -> tuple[Fit, list[Snapshot], Interrupted | None]:
    """Search, and judge the best values, even if a signal cut the search short.

    Returns the fit, its fields at the times of the observed shapes, and any such interruption.
    """
    names = list(ranges)

    def by_name(values: Array) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    def after_evaluation(best: Evaluation) -> None:
        progress.save_best(by_name(best.values), best.misfit)
        progress.check_signals()

    start = {name: values_of(case)[name] for name in names}
    progress.save_best(start, None)
    try:
        objective = Objective(case, observed, names, comm, volumes, progress.check_signals)
        nodes = objective.run.report.nodes
        steps = objective.run.steps
        log(comm, f"Fitting {', '.join(names)} on {nodes} nodes over {steps} steps.")
        search = Search(
            objective.value_and_gradient,
            np.array([*start.values()]),
            np.array([*ranges.values()]),
            report=partial(log, comm),
            callback=after_evaluation,
        )
    except (StepFailure, SolveError) as failure:
        cause = failure.__cause__ if isinstance(failure, SolveError) else failure
        raise SolveError(
            f"With the case's own parameters {cause}. Lower time.step or start from lower rates."
        ) from failure
    interruption = None
    try:
        stopped = search.run(max_iterations)
    except Interrupted as error:
        stopped = "it was interrupted"
        interruption = error

    best = search.best
    parameters = by_name(best.values)
    fitted_case = forecast_case(case, parameters, [*observed, *volumes])
    snapshots, sizes = objective.predictions(best.values)
    snapshots = [replace(s, time=time) for s, time in zip(snapshots, observed, strict=True)]
    volume_pairs = {time: (volumes[time], size) for time, size in zip(volumes, sizes, strict=True)}
    dice = {s.time: dice_score(fitted_case, s, observed[s.time]) for s in snapshots}

    warnings = list(search_warnings(stopped, parameters, ranges))
    warnings += poor_fit_warnings(fitted_case, observed, snapshots, dice, volume_pairs)
    spread = {}
    if not interruption:
        try:
            matrix = gauss_newton_matrix(objective.residuals, best.values, comm)
        except Interrupted as error:
            interruption = error
        except StepFailure as failure:
            text = f"Whether the data determine the fit is unknown: next to it {failure}."
            warnings.append(WarningText("unknown-sensitivity", text))
        else:
            spread = by_name(spreads(matrix, best.misfit))
            warnings += undetermined(names, matrix, best.misfit)
    warnings += mesh_warnings(fitted_case, objective.band, snapshots)

    fit = Fit(
        parameters=parameters,
        start=start,
        bounds=ranges,
        spread=spread,
        misfit=best.misfit,
        start_misfit=search.first.misfit,
        dice=dice,
        volumes=volume_pairs,
        warnings=warnings,
        converged=stopped is None,
        iterations=search.iterations,
        evaluations=search.evaluations,
        failures=search.failures,
        nodes=nodes,
        steps=steps,
        forecast=fitted_case,
    )
    return fit, snapshots, interruption

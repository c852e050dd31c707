"""The finer repeat of a run, and the error that their difference implies.

The estimate is Richardson's. If the error is of second order, a repeat with half the mesh size
keeps a quarter of it. So the run's own error is 4/3 of the difference between the two.
"""

import logging
from collections.abc import Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import asdict, dataclass, replace
from typing import Any

from ..accuracy import interface_size
from ..accuracy.choice import Choice, Setting, finer
from ..accuracy.outlines import scaled_distance, separation
from ..case.limits import check_mesh
from ..files.reading import check_size
from ..meshing.domain import with_extra_levels
from ..output.progress import ProgressBar
from ..parameters import Box, MeshLimits, Refinement, TimeStepping
from ..plotting.scene import Scene
from ..simulation import Simulation
from ..stepping.origin import Assignment
from ..support.data import Array, Grid, Report, Snapshot
from ..support.errors import InputError

logger = logging.getLogger("tumor_firedrake")

_RICHARDSON = 4 / 3


@dataclass(frozen=True)
class RunEnd:
    """A run's last snapshot and report, and the mesh and steps that it was run with.

    `tolerance_factor` is the factor that the run has put on its steps' tolerance.
    """

    snapshot: Snapshot
    report: Report
    domain: Box | Grid
    refinement: Refinement | None
    time: TimeStepping
    tolerance_factor: float = 1.0

    def as_refined(self, state: Mapping[str, Array]) -> "RunEnd":
        """With the levels and the tolerance that the run has come to, by its state's arrays."""
        refinement = self.refinement
        if refinement is not None:
            refinement = with_extra_levels(refinement, int(state.get("extra_levels", 0)))
        factor = float(state.get("tolerance_factor", 1.0))
        return replace(self, refinement=refinement, tolerance_factor=factor)


def finer_choice(setting: Setting, end: RunEnd, limits: MeshLimits) -> Choice:
    """The domain, refinement and steps of a run's repeat. Raises InputError beyond `limits`."""
    domain, refinement, time = finer(setting, end.refinement, end.time, end.tolerance_factor)
    try:
        check_mesh(domain, refinement, setting.initial, setting.epsilon, limits)
        # The first mesh may be far smaller than the last. A band doubles across each direction
        # along the interface at least.
        check_size(end.report.nodes * 2 ** (domain.dimension - 1), limits.nodes, "nodes")
    except InputError as error:
        raise InputError(f"the finer run is too large: {error}") from None
    return domain, refinement, replace(time, end=end.snapshot.time)


def run_repeat(
    repeat: Simulation, domain: Box | Grid, assignments: Sequence[Assignment] = ()
) -> RunEnd:
    """Run a repeat to its end, with the changes that the user made to the first run's fields.

    The simulation's memory is then released, so it is of no further use. It is collective.
    """
    is_root = repeat.comm.rank == 0
    if is_root:
        size = interface_size(domain, repeat.refinement) / float(repeat.model.epsilon)
        logger.info("repeating the run to t = %g with cells of %.2g ε", repeat.stepping.end, size)
    with closing(ProgressBar()) if is_root else nullcontext() as progress:
        for until, where, values in [*assignments, Assignment(repeat.stepping.end, None, {})]:
            while reports := repeat.run(until=until, steps=1):
                if progress is not None:
                    progress.update(reports[0], repeat.time / repeat.stepping.end)
            if values:
                repeat.assign(where=where, **values)
    end = RunEnd(repeat.snapshot(), repeat.report, domain, repeat.refinement, repeat.stepping)
    repeat._release()
    return end


def estimate_errors(run: RunEnd, repeat: RunEnd) -> dict[str, Any]:
    """What verify.json holds: a run's errors, and the repeat that they are measured against.

    The outline's is from the Hausdorff distance between the two, and the volume's is relative.
    """
    distance, place = separation(pieces(run.snapshot), pieces(repeat.snapshot))
    change = run.report.tumor_volume - repeat.report.tumor_volume
    refinement = None
    if repeat.refinement is not None:
        refinement = asdict(replace(repeat.refinement, mark=None))  # JSON holds no function.
    return {
        "outline_error": _RICHARDSON * distance,
        "volume_error": _RICHARDSON * abs(change) / max(abs(repeat.report.tumor_volume), 1e-300),
        "time": run.snapshot.time,
        "worst_at": None if place is None else place.tolist(),
        "repeat": {
            "mesh_size": interface_size(repeat.domain, repeat.refinement),
            "scheme": repeat.time.scheme,
            "tolerance": repeat.time.tolerance,
            "refinement": refinement,
            "steps": repeat.report.step,
            "nodes": repeat.report.nodes,
        },
    }


def pieces(snapshot: Snapshot) -> Array:
    """The outline u = 0 as segments or triangles.

    They are placed by interpolating artanh u, which is linear across an interface in equilibrium.
    """
    scene = Scene(replace(snapshot, u=scaled_distance(snapshot.u)))
    return scene.section().interface() if scene.dimension == 2 else scene.isosurface()[0]

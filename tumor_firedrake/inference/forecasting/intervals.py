"""The forecast's forward model: runs from a scan to a later day, on one mesh, with any rates."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ...accuracy.outlines import outline, scaled_distance
from ...adjoint.replay import replay
from ...case import Case
from ...imaging import MaskFile
from ...meshing.geometry import search_tree
from ...models.base import SIGMA, U
from ...shapes.base import tanh_profile
from ...stepping.history import History
from ...stepping.operations import Operation, TimeStep
from ...support.data import Array, Grid, Snapshot
from ..controlled import ControlledRun

_INTERFACE_EDGE = 0.9  # of |u|, up to which u itself tells the distance from the outline
_CUTOFF = 20  # in ε: beyond it a scan's distance is infinite


class IntervalRuns:
    """Recorded runs over consecutive intervals, to be replayed with other rates.

    Interval k leads from scan k at `times[k]` to `times[k + 1]`. Each starts from its own scan, as
    in multiple shooting, so that errors do not pile up over the series. Arrays hold values at all
    the mesh's `points`, on every rank. All is collective.

    Args:
        case: gives the model and the steps. Its time 0 is that of the first scan.
        grid: the mesh.
        scans: one for each of the `times`, or for all but the last.
        start: the case's numbers that a replay may change, with their values in the first run.
        after_step: is called after each step of any run, and may raise to stop it.

    Attributes:
        scan_distances: for each scan the signed distance from its outline, positive inside.
    """

    def __init__(
        self,
        case: Case,
        grid: Grid,
        scans: Sequence[MaskFile],
        times: Sequence[float],
        start: Mapping[str, float],
        after_step: Callable[[], None],
        comm: MPI.Comm,
    ) -> None:
        self.epsilon = case.parameters.epsilon
        self.points = grid.points
        self._grid = grid
        self._scans = scans
        self._times = times
        self._after_step = after_step
        case = replace(case, initial=next(scan for scan in scans if not scan.is_empty))
        run = ControlledRun(case, start, grid, times[-1], comm, differentiable=False)
        run.after_step = after_step
        self._run = run
        self._operations: list[list[Operation]] = [
            run.run_from(scan, until) for scan, until in zip(scans, times[1:], strict=False)
        ]
        for operations in self._operations[: len(scans) - 1]:
            while not isinstance(operations[-1], TimeStep):  # A scan precedes its day's resection.
                operations.pop()

        self._mass = run.nodes.gather(run.nodes.mass)
        self.scan_distances = [scan.distance(self.points, _CUTOFF * self.epsilon) for scan in scans]

    @property
    def steps(self) -> int:
        """The number of steps in all intervals."""
        return self._run.steps

    def profile(self, scan: int, offset: float = 0.0) -> Array:
        """u = tanh((d + `offset`) / (√2 ε)), for a scan whose outline is moved outwards by that."""
        return tanh_profile(self.scan_distances[scan] + offset, self.epsilon)

    def replay(
        self, scan: int, values: Mapping[str, float], offset: float = 0.0
    ) -> Iterator[tuple[float, Array]]:
        """The time and u after each operation of the interval from a scan. May raise StepFailure.

        It starts from the scan's `profile` and σ = 1, with those `values` of the case's numbers.
        """
        nodes = self._run.nodes
        controls = self._run.control_values(values)
        fields = np.zeros((3, len(nodes.mass)))
        fields[U] = nodes.own(self.profile(scan, offset))
        fields[SIGMA] = 1.0
        history = History.single(self._times[scan], fields)
        for operation in self._operations[scan]:
            history = replay(operation, history, controls)
            self._after_step()
            yield history.time, nodes.gather(history.latest[U])

    def end(self, scan: int, values: Mapping[str, float]) -> Array:
        """u at the end of the interval from a scan. May raise StepFailure."""
        u = self.profile(scan)
        if not self._scans[scan].is_empty:
            for _, latest in self.replay(scan, values):
                u = latest
        return u

    def volume(self, u: Array) -> float:
        """The volume of u > 0, smoothed to be differentiable: ∫ (1 + tanh 3u / tanh 3)/2 dx."""
        return float(self._mass @ (1 + np.tanh(3 * u) / np.tanh(3)).clip(1e-12) / 2)

    def snapshot(self, u: Array) -> Snapshot:
        """u on the mesh, for what takes a snapshot and reads only u."""
        return Snapshot(0, 0.0, self.points, self._grid.cells, u, u, u)

    def signed_distance(
        self, u: Array, points: Array, values: Array, cutoff: float = np.inf
    ) -> Array:
        """The signed distance from the outline of u, at points where u has the given values.

        Within the interface it is √2 ε artanh u. Beyond that it is the distance to the nearest
        point of the outline, and beyond the `cutoff` infinite. It is continuous in u, also as the
        last of a tumor vanishes: then the node nearest to u = 0 stands for the outline, which is as
        far off as that node's u says.
        """
        width = np.sqrt(2) * self.epsilon
        front = outline(self.snapshot(u))
        to_outline = 0.0
        if not len(front):
            nearest = np.abs(u).argmin()
            front = self.points[[nearest]]
            to_outline = width * abs(scaled_distance(u[nearest]))
        to_front, _ = search_tree(front).query(points, distance_upper_bound=cutoff)
        beyond = to_front + to_outline - width * scaled_distance(np.array(_INTERFACE_EDGE))
        within = width * scaled_distance(values.clip(-_INTERFACE_EDGE, _INTERFACE_EDGE))
        return np.asarray(within + np.copysign(beyond.clip(0), values))

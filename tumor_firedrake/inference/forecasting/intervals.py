"""The forecast's forward model: runs from any scan to the next, on one mesh, with any rates."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ...accuracy.outlines import outline, scaled_distance
from ...adjoint.replay import replay
from ...case import Case
from ...meshing.geometry import search_tree
from ...models.base import SIGMA, U
from ...shapes.base import tanh_profile
from ...stepping.history import History
from ...stepping.operations import TimeStep
from ...support.data import Array, Snapshot
from ...treatments import shifted
from ..band import fixed_band
from ..controlled import ControlledRun
from .series import Series

_INTERFACE_EDGE = 0.9  # of |u|, up to which u itself tells the distance from the outline


class IntervalRuns:
    """Recorded runs over the intervals between the scans, to be replayed with other rates.

    Interval k leads from scan k to the next one, and the last to the forecast's day. Each starts
    from its own scan, as in multiple shooting, so that errors do not pile up over the series.
    Arrays hold values at all the mesh's `points`, on every rank. All is collective.

    Args:
        case: the forecast's, whose time 0 is the last scan.
        start: the case's numbers that a replay may change, with their values in the first run.
        margin: the distance from the last scan's outline within which the mesh is fine.
        first: the first interval that is needed.

    Attributes:
        scan_distances: for each scan from `first` on, the signed distance from its outline. It is
            positive inside.
    """

    def __init__(
        self,
        case: Case,
        series: Series,
        start: Mapping[str, float],
        margin: float,
        comm: MPI.Comm,
        first: int = 0,
    ) -> None:
        masks = series.masks
        self.epsilon = case.parameters.epsilon
        self._grid = fixed_band(case, masks[first:-1], margin).grid
        self.points = self._grid.points

        # The run's time 0 is the scan `first`, so the treatments move with it.
        self._first = first
        self._first_day = series.days[first]
        self._times = [day - self._first_day for day in (*series.days[first:], series.day)]
        treatments = shifted(case.treatments, series.days[-1] - self._first_day)
        case = replace(case, treatments=treatments)
        run = ControlledRun(case, start, self._grid, self._times[-1], comm, differentiable=False)
        self._run = run
        self._operations = [
            run.run_from(mask, until)
            for mask, until in zip(masks[first:], self._times[1:], strict=True)
        ]
        for operations in self._operations[:-1]:  # A scan comes before the resection of its day.
            while not isinstance(operations[-1], TimeStep):
                operations.pop()

        self._mass = run.nodes.gather(run.nodes.mass)
        self.scan_distances = {
            k: masks[k].distance(self.points, 20 * self.epsilon) for k in range(first, len(masks))
        }

    def profile(self, scan: int, offset: float = 0.0) -> Array:
        """u = tanh((d + `offset`) / (√2 ε)), for a scan whose outline is moved outwards by that."""
        return tanh_profile(self.scan_distances[scan] + offset, self.epsilon)

    def replay(
        self, scan: int, values: Mapping[str, float], offset: float = 0.0
    ) -> Iterator[tuple[float, Array]]:
        """The day and u after each operation of the interval from a scan. May raise StepFailure.

        It starts from the scan's `profile` and σ = 1, with those `values` of the case's numbers.
        """
        nodes = self._run.nodes
        index = scan - self._first
        controls = self._run.control_values(values)
        fields = np.zeros((3, len(nodes.mass)))
        fields[U] = nodes.own(self.profile(scan, offset))
        fields[SIGMA] = 1.0
        history = History.single(self._times[index], fields)
        for operation in self._operations[index]:
            history = replay(operation, history, controls)
            yield history.time + self._first_day, nodes.gather(history.latest[U])

    def end(self, scan: int, values: Mapping[str, float]) -> Array:
        """u at the end of the interval from a scan. May raise StepFailure."""
        *_, (_, u) = self.replay(scan, values)
        return u

    def volume(self, u: Array) -> float:
        """The volume of u > 0, smoothed to be differentiable: ∫ (1 + tanh 3u / tanh 3)/2 dx."""
        return float(self._mass @ (1 + np.tanh(3 * u) / np.tanh(3)).clip(1e-12) / 2)

    def snapshot(self, u: Array) -> Snapshot:
        """u on the mesh, for what takes a snapshot and reads only u."""
        return Snapshot(0, 0.0, self.points, self._grid.cells, u, u, u)

    def signed_distance(self, u: Array, points: Array, values: Array) -> Array:
        """The signed distance from the outline of u, at points where u has the given values.

        Within the interface it is √2 ε artanh u. Beyond that it is the distance to the nearest
        point of the outline. It is continuous in u, also as the last of a tumor vanishes: then the
        node nearest to u = 0 stands for the outline, which is as far off as that node's u says.
        """
        width = np.sqrt(2) * self.epsilon
        front = outline(self.snapshot(u))
        to_outline = 0.0
        if not len(front):
            nearest = np.abs(u).argmin()
            front = self.points[[nearest]]
            to_outline = width * abs(scaled_distance(u[nearest]))
        to_front, _ = search_tree(front).query(points)
        beyond = to_front + to_outline - width * scaled_distance(np.array(_INTERFACE_EDGE))
        within = width * scaled_distance(values.clip(-_INTERFACE_EDGE, _INTERFACE_EDGE))
        return np.asarray(within + np.sign(values) * beyond.clip(0))

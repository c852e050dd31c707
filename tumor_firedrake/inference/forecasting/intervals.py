"""Runs of the forecast's model from any scan to the next day, on one mesh, with any rates."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...accuracy.outlines import outline, scaled_distance
from ...adjoint.replay import replay
from ...case import Case
from ...meshing.geometry import search_tree
from ...models.base import SIGMA, U
from ...runner.runs import arguments_of
from ...shapes.base import tanh_profile
from ...stepping.history import History
from ...stepping.operations import TimeStep
from ...support.data import Array, Snapshot
from ...treatments import shifted
from ..band import fixed_band
from ..calibration.objective import controls_for
from ..trajectory import Trajectory
from ..unknowns import with_values
from .series import Series

_EDGE = 0.9  # of |u|, up to which u itself tells the distance from the outline


class Engine:
    """Stretch k leads from scan k to the next one, or to the forecast's day. All is collective.

    Arrays hold values at all the mesh's `points`. Only the stretches from `first` on are there.
    """

    def __init__(
        self,
        case: Case,
        series: Series,
        start: Mapping[str, float],
        reach: float,
        comm: Any,
        first: int = 0,
    ) -> None:
        masks, self._zero = series.masks, series.days[first]
        self._controls, self._first = controls_for(start), first
        arguments = arguments_of(case)
        treatments = shifted(case.treatments, series.days[-1] - self._zero)
        self.grid = fixed_band(case, masks[first:-1], reach).grid
        arguments |= {
            "model": with_values(
                replace(arguments["model"], treatments=treatments), self._controls
            ),
            "domain": self.grid,
            "time": replace(case.time, end=series.day - self._zero),
            "refinement": None,
        }
        self._run = run = Trajectory(**arguments, comm=comm, precise=False)
        self._times = [day - self._zero for day in (*series.days[first:], series.day)]
        self._moves = [
            run.run_from(*pair) for pair in zip(masks[first:], self._times[1:], strict=True)
        ]
        for moves in self._moves[:-1]:  # A scan comes before the resection of its day.
            while not isinstance(moves[-1], TimeStep):
                moves.pop()
        self.epsilon, self.points = case.parameters.epsilon, self.grid.points
        self._mass = run.nodes.gather(run.nodes.mass)
        self.distances = {
            k: masks[k].distance(self.points, 20 * self.epsilon) for k in range(first, len(masks))
        }

    def profile(self, scan: int, offset: float = 0.0) -> Array:
        """u for a scan whose outline is moved outwards by `offset`."""
        return tanh_profile(self.distances[scan] + offset, self.epsilon)

    def steps(
        self, scan: int, values: Mapping[str, float], offset: float = 0.0
    ) -> Iterator[tuple[float, Array]]:
        """The day and u at the start of a stretch and after each move. May raise StepFailure."""
        nodes, place = self._run.nodes, scan - self._first
        given = {control: np.array([values[name]]) for name, control in self._controls.items()}
        fields = np.zeros((3, len(nodes.mass)))
        fields[U], fields[SIGMA] = nodes.own(self.profile(scan, offset)), 1.0
        levels = History.single(self._times[place], fields)
        for move in self._moves[place]:
            levels = replay(move, levels, given)
            yield levels.time + self._zero, nodes.gather(levels.latest[U])

    def end(self, scan: int, values: Mapping[str, float]) -> Array:
        *_, (_, u) = self.steps(scan, values)
        return u

    def volume(self, u: Array) -> float:
        """That of u > 0, smoothed so that it has a slope."""
        return float(self._mass @ (1 + np.tanh(3 * u) / np.tanh(3)).clip(1e-12) / 2)

    def snapshot(self, u: Array) -> Snapshot:
        return Snapshot(0, 0.0, self.points, self.grid.cells, u, u, u)

    def distance(self, u: Array, points: Array, values: Array) -> Array:
        """The signed distance from the outline of u, at points where u has the given values.

        It is continuous in u, also as the last of a tumor vanishes.
        """
        front, width, lack = outline(self.snapshot(u)), np.sqrt(2) * self.epsilon, 0.0
        if not len(front):
            last = np.abs(u).argmin()
            front, lack = self.points[[last]], width * abs(scaled_distance(u[last]))
        beyond = (
            search_tree(front).query(points)[0] + lack - width * scaled_distance(np.array(_EDGE))
        )
        return np.asarray(
            width * scaled_distance(values.clip(-_EDGE, _EDGE)) + np.sign(values) * beyond.clip(0)
        )

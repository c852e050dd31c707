"""Plain arrays and numbers that pass between the simulation and the files. No Firedrake here."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Grid:
    """A mesh as arrays, with the vertices of each cell in VTK's order."""

    points: Array  # (nodes, dimension)
    cells: Array  # (cells, vertices of a cell): triangles, tetrahedra, quadrilaterals or hexahedra
    facets: Array  # (tagged facets, vertices of a facet)
    tags: Array  # (tagged facets,), positive integers

    @property
    def dimension(self) -> int:
        """2 or 3."""
        return int(self.points.shape[1])

    @property
    def simplicial(self) -> bool:
        """Whether its cells are triangles or tetrahedra."""
        return bool(self.cells.shape[1] == self.dimension + 1)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The fields at one time, at the points of the whole mesh."""

    step: int
    time: float
    points: Array
    cells: Array
    u: Array
    w: Array
    sigma: Array
    species: dict[str, Array] = field(default_factory=dict)  # the model's further fields

    @classmethod
    def of(
        cls, step: int, time: float, grid: Grid, names: Sequence[str], values: Array
    ) -> "Snapshot":
        """From the named fields at a grid's points, of which u, w and σ come first."""
        u, w, sigma, *further = values
        species = dict(zip(names[3:], further, strict=True))
        return cls(step, time, grid.points, grid.cells, u, w, sigma, species)


@dataclass(frozen=True, eq=False)
class State:
    """All that a simulation needs to go on, whatever the number of ranks.

    The `NODAL` arrays have the grid's points along their last axis, and the others are small. The
    *rows* of a state are a `State` too: some consecutive points with their values, some consecutive
    cells, and at least the facets of those. Cells and facets keep the numbers of the whole grid.
    """

    NODAL = ("levels", "sides")

    step: int
    time: float
    grid: Grid
    arrays: dict[str, Array] = field(default_factory=dict)

    def rows(self, points: slice, cells: slice) -> "State":
        """Some of its rows. Of a state that is mapped from a file, only those are ever read."""
        grid = self.grid
        arrays = self.arrays | {name: self.arrays[name][..., points] for name in self.NODAL}
        rows = Grid(grid.points[points], grid.cells[cells], grid.facets, grid.tags)
        return State(self.step, self.time, rows, arrays)


@dataclass(frozen=True)
class Report:
    """What one step did: a row of history.csv, in the order of its columns."""

    step: int
    time: float
    tau: float
    nodes: int
    newton: int
    krylov: int
    nutrient_krylov: int
    u_min: float
    u_max: float
    tumor_volume: float
    nutrient_mass: float
    energy: float
    remeshed: int
    seconds: float

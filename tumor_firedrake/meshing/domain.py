"""A domain of any kind with its refinement: the source of all the meshes of a run."""

import math
from collections.abc import Iterable
from dataclasses import replace

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..parameters import AXES, Box, Refinement
from ..support import checks
from ..support.data import Array, Grid
from ..support.errors import InputError
from . import adapt
from .box import box_grid
from .build import build_mesh
from .cells import cell_sizes, lumped_masses, mesh_size, tag_moments
from .demand import Demand
from .geometry import Interpolation, OutsideError, distances_to, search_tree
from .lattice import Lattice
from .refine import Band, Phases
from .space import Space, boundary_tags, grid_of

Tags = tuple[int, ...] | str  # some boundary tags, or "on_boundary"


class Domain:
    """The coarse grid, its boundary, and how it is refined.

    Attributes:
        coarse: the grid from which every mesh is refined.
        box_or_grid: the `Box` if one was given, and else the coarse grid.
        open: the boundary without the mirror planes.
        own_mesh: the user's Firedrake mesh, if the run takes place on that very one.
        requested: the refinement as it was given.
        given_refinement: the same, but with no levels in place of None.
        refinement: the one in force, with the `extra_levels`; None for a fixed mesh.
    """

    def __init__(
        self,
        domain: Box | Grid | fd.MeshGeometry,
        refinement: Refinement | None,
        comm: MPI.Comm | None,
    ) -> None:
        self.requested = refinement
        self.given_refinement = refinement or Refinement(levels=0)
        self.comm = comm or fd.COMM_WORLD
        self.own_mesh = None
        self.open: Tags = "on_boundary"
        if isinstance(domain, Box):
            self.coarse = box_grid(domain, mirrored=refinement is not None)
            self.open = domain.supply
        elif isinstance(domain, Grid):
            self.coarse = domain
        elif isinstance(domain, fd.MeshGeometry):
            self.coarse = grid_of(domain)
            self.comm = domain.comm
            if refinement is None or refinement.aim and not refinement.levels:
                self.own_mesh = domain
        else:
            raise InputError(f"domain must be a Box or a Firedrake mesh, not {domain!r}")
        self.box_or_grid = domain if isinstance(domain, Box) else self.coarse
        if self.given_refinement.levels and not self.coarse.simplicial:
            raise InputError("refinement needs triangles or tetrahedra; Q1 meshes stay fixed")
        adaptive = self.coarse.simplicial and self.own_mesh is None
        self.refinement = refinement if adaptive else None
        self.coarse_size = mesh_size(self.coarse)
        mirrors = domain.symmetry if isinstance(domain, Box) else ()
        self._mirrored = np.isin(AXES[: self.coarse.dimension], mirrors)
        self._lattice: Lattice | None = None
        self.extra_levels = 0
        self.add_levels(0)
        own = self.own_mesh
        self.tags = np.unique(self.coarse.tags).tolist() if own is None else boundary_tags(own)
        self.bounds = self.coarse.points.min(axis=0), self.coarse.points.max(axis=0)

    @property
    def fine_size(self) -> float:
        """The mesh size at the interface."""
        return self.coarse_size / 2 ** (self.refinement.levels if self.refinement else 0)

    def add_levels(self, extra: int) -> None:
        """Give the meshes from now on so many levels beyond the given ones."""
        if self.refinement is None:
            return
        self.extra_levels = extra
        self.refinement = with_extra_levels(self.given_refinement, extra)
        if self.refinement.aligned:
            self._lattice = Lattice.of(self.coarse, self.refinement.levels, self._mirrored)

    def near_boundary(self, points: Array, distances: Array) -> Array:
        """Whether each point is within its distance of a tagged facet; all if there is none."""
        facets = self.coarse.points[self.coarse.facets]
        if not len(facets) or not self.coarse.simplicial:
            return np.ones(len(points), dtype=bool)
        return np.asarray(distances_to(points, facets) <= distances)

    def checked_tags(self, name: str, given: Iterable[int]) -> tuple[int, ...]:
        """Boundary tags that a user has given under a name, if the domain has them all."""
        tags = tuple(checks.integer(name, tag, at_least=1) for tag in checks.items(name, given))
        if not set(tags) <= set(self.tags):
            raise InputError(
                f"{name} must list some of the boundary tags {self.tags}, not {list(tags)}"
            )
        return tags

    def space(self, grid: Grid, *, time: float | None = None) -> Space:
        """The Firedrake mesh and space of one of its grids; see `build_mesh`."""
        mesh = build_mesh(grid, self.comm, time=time) if self.own_mesh is None else self.own_mesh
        return Space(grid, mesh, None if self._lattice is None else self._lattice.spacing)

    def band_around(self, phases: Phases, seeds: Array, demand: Demand | None = None) -> Band:
        """The mesh for phase fields that can be evaluated anywhere."""
        if self.refinement is None:
            return self._fixed()
        return adapt.initial_band(
            self.coarse, self.refinement, phases, seeds, self._lattice, self.comm, demand
        )

    def band_following(
        self, old: Grid, phases: Array, path: Array | None = None, demand: Demand | None = None
    ) -> tuple[Band, sp.csr_array]:
        """The mesh for phase fields on an old grid, and the interpolation from that."""
        if self.refinement is None:
            return self._fixed(), Interpolation(old)(self.coarse.points)
        return adapt.following_band(
            self.coarse, self.refinement, old, phases, path, self._lattice, self.comm, demand
        )

    def check_region(self, saved: Grid) -> None:
        """Refuse the grid of a state unless it covers just this domain."""
        coarse = self.coarse
        fault = None
        if saved.cells.shape[1:] + saved.points.shape[1:] != (
            coarse.cells.shape[1:] + coarse.points.shape[1:]
        ):
            fault = "has cells of another kind or dimension"
        elif not coarse.simplicial:
            if not (len(saved.points) == len(coarse.points) and _holds(saved, coarse.points)):
                fault = "has other nodes, and a Q1 state cannot be carried over"
        elif not math.isclose(lumped_masses(saved).sum(), lumped_masses(coarse).sum()):
            fault = "has another volume"
        else:
            try:
                Interpolation(saved)(coarse.points)
            except OutsideError as point:
                fault = f"does not reach the point {point}"
        if fault:
            raise InputError(f"state is from another domain: its mesh {fault}")

    def could_make(self, saved: Grid, zones: Array) -> bool:
        """Whether a state's grid, with its `Band.zones`, is one of this domain's own."""
        coarse = self.coarse
        if not _holds(saved, coarse.points):
            return False
        if self.refinement is None:
            return len(saved.points) == len(coarse.points)
        fine_size = self.fine_size
        ours = Band.of(saved, fine_size).zones(np.ones(len(zones)))
        before = tag_moments(saved)
        now = tag_moments(coarse)
        return bool(
            np.array_equal(ours, np.abs(zones))
            and (cell_sizes(saved.points, saved.cells) > 0.51 * fine_size).any()
            and before.keys() == now.keys()
            and all(np.allclose(before[t], now[t], atol=1e-9 * abs(now[t]).max()) for t in now)
        )

    def _fixed(self) -> Band:
        return Band(self.coarse, np.ones(len(self.coarse.cells), dtype=bool))


def with_extra_levels(given: Refinement, extra: int) -> Refinement:
    """The refinement with further levels, and with its other errors falling as h² does.

    Those are the interpolation error, and that of the profile's tails beyond the threshold ξ, which
    lie in cells twice as large. ξ falls no lower than its default.
    """
    threshold = max(given.threshold / 4**extra, min(given.threshold, Refinement().threshold))
    tolerance = given.tolerance and given.tolerance / 4**extra
    return replace(given, levels=given.levels + extra, threshold=threshold, tolerance=tolerance)


def _holds(grid: Grid, points: Array) -> bool:
    """Whether all the points are nodes of the grid."""
    distance, _ = search_tree(grid.points).query(points)
    return bool(distance.max() <= 1e-11 * np.ptp(grid.points, axis=0).max())

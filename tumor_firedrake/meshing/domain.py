"""A domain of any kind with its refinement: the source of all the meshes of a run."""

import math
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..parameters import AXES, Box, Refinement
from ..support import checks
from ..support.data import Array, Grid
from ..support.errors import InputError
from ..support.points import search_tree
from . import adapt
from .box import box_grid
from .build import build_mesh
from .cells import cell_sizes, lumped_masses, mesh_size, tag_moments
from .lattice import Lattice
from .refine import Band, Phases
from .space import Space, boundary_tags, grid_of
from .transfer import Interpolation, OutsideError

Tags = tuple[int, ...] | str  # some boundary tags, or "on_boundary"


class Domain:
    """The coarse grid, its boundary, and how it is refined.

    `open` is the boundary without the mirror planes. `own_mesh` is the user's Firedrake mesh if
    the run takes place on that very one.
    """

    def __init__(self, domain: Any, refinement: Refinement | None, comm: MPI.Comm | None) -> None:
        self.refinement, self.comm, self.own_mesh = refinement, comm or fd.COMM_WORLD, None
        self.open: Tags = "on_boundary"
        if isinstance(domain, Box):
            self.coarse = box_grid(domain, mirrored=refinement is not None)
            self.open = domain.supply
        elif isinstance(domain, Grid):
            self.coarse = domain
        elif isinstance(domain, fd.MeshGeometry):
            self.coarse, self.comm = grid_of(domain), domain.comm
            self.own_mesh = None if refinement else domain
        else:
            raise InputError(f"domain must be a Box or a Firedrake mesh, not {domain!r}")
        if refinement and not self.coarse.simplicial:
            raise InputError("refinement needs triangles or tetrahedra; Q1 meshes stay fixed")
        self._lattice = None
        if refinement and refinement.aligned:
            mirrors = domain.symmetry if isinstance(domain, Box) else ()
            mirrored = np.isin(AXES[: self.coarse.dimension], mirrors)
            self._lattice = Lattice.of(self.coarse, refinement.levels, mirrored)
        own = self.own_mesh
        self.tags = np.unique(self.coarse.tags).tolist() if own is None else boundary_tags(own)
        self.bounds = self.coarse.points.min(axis=0), self.coarse.points.max(axis=0)

    @cached_property
    def fine_size(self) -> float:
        """The mesh size at the interface."""
        return mesh_size(self.coarse) / 2 ** (self.refinement.levels if self.refinement else 0)

    def checked_tags(self, name: str, given: Any) -> tuple[int, ...]:
        tags = tuple(checks.integer(name, tag, at_least=1) for tag in checks.items(name, given))
        if not set(tags) <= set(self.tags):
            raise InputError(
                f"{name} must list some of the boundary tags {self.tags}, not {list(tags)}"
            )
        return tags

    def space(self, grid: Grid, *, time: float | None = None) -> Space:
        mesh = build_mesh(grid, self.comm, time=time) if self.own_mesh is None else self.own_mesh
        return Space(grid, mesh, None if self._lattice is None else self._lattice.spacing)

    def band_around(self, phases: Phases, seeds: Array) -> Band:
        """The mesh for phase fields that can be evaluated anywhere."""
        if self.refinement is None:
            return self._fixed()
        return adapt.initial_band(
            self.coarse, self.refinement, phases, seeds, self._lattice, self.comm
        )

    def band_following(
        self, old: Grid, phases: Array, path: Array | None = None
    ) -> tuple[Band, sp.csr_array]:
        """The mesh for phase fields on an old grid, and the interpolation from that."""
        if self.refinement is None:
            return self._fixed(), Interpolation(old)(self.coarse.points)
        return adapt.following_band(
            self.coarse, self.refinement, old, phases, path, self._lattice, self.comm
        )

    def check_region(self, saved: Grid) -> None:
        """Refuse the grid of a state unless it covers just this domain."""
        coarse, fault = self.coarse, None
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

    def could_make(self, saved: Grid, sides: Array) -> bool:
        """Whether a state's grid, with its `Band.sides`, is one of this domain's own."""
        coarse = self.coarse
        if not _holds(saved, coarse.points):
            return False
        if self.refinement is None:
            return len(saved.points) == len(coarse.points)
        fine_size = self.fine_size
        ours = Band.of(saved, fine_size).sides(np.ones(len(sides)))
        before, now = tag_moments(saved), tag_moments(coarse)
        return bool(
            np.array_equal(ours, np.abs(sides))
            and (cell_sizes(saved.points, saved.cells) > 0.51 * fine_size).any()
            and before.keys() == now.keys()
            and all(np.allclose(before[t], now[t], atol=1e-9 * abs(now[t]).max()) for t in now)
        )

    def _fixed(self) -> Band:
        return Band(self.coarse, np.ones(len(self.coarse.cells), dtype=bool))


def _holds(grid: Grid, points: Array) -> bool:
    """Whether all the points are nodes of the grid."""
    distance, _ = search_tree(grid.points).query(points)
    return bool(distance.max() <= 1e-11 * np.ptp(grid.points, axis=0).max())

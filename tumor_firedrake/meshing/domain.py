"""A domain of any kind with its refinement: the source of all the meshes of a run."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..parameters import AXES, Box, Refinement
from ..support import checks
from ..support.data import Array, Grid
from ..support.errors import InputError
from ..support.ranks import concatenated
from .adapt import initial_band
from .balance import balanced
from .band import Zone, zones_of
from .box import box_grid
from .build import build_mesh
from .cells import bisections, cell_sizes, mesh_size, tag_moments
from .conformity import check_grid
from .demand import Demand
from .geometry import OutsideError, distances_to
from .lattice import Lattice
from .nodes import Nodes
from .own_mesh import check_distinct_vertices, sample_of
from .part import Part
from .refine import CoarseMesh, Phases, interface_points, refine
from .space import Space, boundary_tags, grid_of, part_of
from .transfer import Locator

Tags = tuple[int, ...] | str  # some boundary tags, or "on_boundary"


class Domain:
    """The coarse grid, its boundary, and how it is refined. Every method is collective.

    Attributes:
        coarse: the grid from which every mesh is refined, on every rank. An `own_mesh` is not
            gathered, and has a sample of its cells here.
        box_or_grid: the `Box` if one was given, and else the coarse grid.
        open: the boundary without the mirror planes.
        own_mesh: the user's Firedrake mesh, if the run takes place on that very one.
        requested: the refinement as it was given.
        given_refinement: the same, but with no levels in place of None.
        refinement: the one in force, with the `extra_levels`; None for a fixed mesh.
        between_stages: is called between the stages of a refinement, and may raise on all ranks.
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
        self.between_stages: Callable[[], None] = lambda: None
        if isinstance(domain, Box):
            self.coarse = box_grid(domain, mirrored=refinement is not None)
            self.open = domain.supply
        elif isinstance(domain, Grid):
            check_grid(domain)
            self.coarse = domain
        elif isinstance(domain, fd.MeshGeometry):
            self.comm = domain.comm
            part = part_of(domain)
            check_distinct_vertices(part)
            if refinement is None or refinement.aim and not refinement.levels:
                self.own_mesh = domain
                self._coarse_part = part
            self.coarse = grid_of(domain) if self.own_mesh is None else sample_of(part)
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

    # The boundary

    def near_boundary(self, points: Array, distances: Array) -> Array:
        """Whether each point is within its distance of a tagged facet; all if there is none."""
        grid = self._coarse_part.grid
        facets = concatenated(self.comm, grid.points[grid.facets])
        if not (len(facets) and len(points) and grid.simplicial):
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

    # Its meshes

    def band_around(self, phases: Phases, seeds: Array, demand: Demand | None = None) -> Part:
        """The mesh for phase fields that can be evaluated anywhere."""
        if self.refinement is None:
            return self._coarse_part
        return self._finished(initial_band(self._coarse(), self.refinement, phases, seeds, demand))

    def band_following(
        self, old: Locator, phases: Array, path: Array | None = None, demand: Demand | None = None
    ) -> Part:
        """The mesh for phase fields at the own nodes of an old one, and for points on a path."""
        refinement = self.refinement
        if refinement is None:
            return self._coarse_part
        nodes = old.nodes
        seeds = interface_points(nodes.part.grid, nodes.at_vertices(phases), refinement.threshold)
        seeds = seeds if path is None else np.concatenate([seeds, path])

        def moved(points: Array) -> Array:
            return old.interpolation(points).apply(phases)

        padded = not refinement.every_step
        return self._finished(refine(self._coarse(), refinement, moved, seeds, padded, demand))

    def space(self, part: Part, *, time: float | None = None) -> Space:
        """The Firedrake mesh and space of one of its meshes; see `build_mesh`."""
        if self.own_mesh is not None:
            return Space(part, self.own_mesh)
        spacing = None if self._lattice is None else self._lattice.spacing
        source = None if self.refinement else self.coarse
        return Space(*build_mesh(part, time=time), spacing, source)

    @cached_property
    def _coarse_part(self) -> Part:
        return balanced(Part.of(self.coarse, self.comm))

    @cached_property
    def _is_bisected(self) -> bool:
        grid = self.coarse
        counts = bisections(cell_sizes(grid.points, grid.cells), grid.dimension)
        return counts is not None and bool((counts % grid.dimension).any())

    def _coarse(self) -> CoarseMesh:
        part = self._coarse_part
        return CoarseMesh(part, self.coarse_size, self._is_bisected, self.between_stages)

    def _finished(self, part: Part) -> Part:
        """A refined mesh, shared evenly among the ranks and aligned."""
        if part is not self._coarse_part:
            part = balanced(part)
        if self._lattice is not None:
            aligned = self._lattice.align(part.grid, partial(part.combine, op=MPI.MAX))
            part = replace(part, grid=aligned)
        self.between_stages()
        return part

    # The mesh of a saved state

    def check_cells(self, saved: Grid) -> None:
        """Refuse some rows of a state's mesh unless its cells are of this domain's kind."""
        coarse = self.coarse
        if saved.cells.shape[1:] + saved.points.shape[1:] != (
            coarse.cells.shape[1:] + coarse.points.shape[1:]
        ):
            raise _foreign("has cells of another kind or dimension")

    def check_region(self, saved: Locator) -> None:
        """Refuse the mesh of a state unless it covers just this domain."""
        grid = self._coarse_part.grid
        if not grid.simplicial:
            if saved.nodes.count != self._coarse_nodes() or not self._lies_in(saved):
                raise _foreign("has other nodes, and a Q1 state cannot be carried over")
            return
        volumes = cell_sizes(grid.points, grid.cells) ** grid.dimension
        volume = self.comm.allreduce(volumes.sum()) / math.factorial(grid.dimension)
        if not math.isclose(saved.nodes.integrate(np.ones_like(saved.nodes.mass)), volume):
            raise _foreign("has another volume")
        try:
            saved.interpolation(grid.points)
        except OutsideError as point:
            raise _foreign(f"does not reach the point {point}") from None

    def could_make(self, saved: Locator, zones: Array) -> bool:
        """Whether a state's mesh, with the signed zones of its nodes, is one of this domain's."""
        nodes = saved.nodes
        if not self._lies_in(saved):
            return False
        if self.refinement is None:
            return nodes.count == self._coarse_nodes()
        grid = nodes.part.grid
        tags = sorted(set().union(*self.comm.allgather(set(grid.tags.tolist()))))
        if tags != self.tags or nodes.any(self.zones(nodes) != np.abs(zones)):
            return False
        before = self.comm.allreduce(tag_moments(grid, tags))
        now = self.comm.allreduce(tag_moments(self._coarse_part.grid, tags))
        return nodes.any(cell_sizes(grid.points, grid.cells) > 0.51 * self.fine_size) and all(
            np.allclose(old, new, atol=1e-9 * abs(new).max())
            for old, new in zip(before, now, strict=True)
        )

    def zones(self, nodes: Nodes) -> Array:
        """The `Zone` of each own node of one of its meshes."""
        if self.refinement is None:
            return np.full(len(nodes.mass), Zone.CORE, dtype=np.int8)
        return zones_of(nodes, self.fine_size)

    def _coarse_nodes(self) -> int:
        return int(self.comm.allreduce((self._coarse_part.owners == self.comm.rank).sum()))

    def _lies_in(self, saved: Locator) -> bool:
        """Whether all the coarse mesh's vertices are nodes of another."""
        try:
            saved.interpolation(self._coarse_part.grid.points, nodes_only=True)
        except OutsideError:
            return False
        return True


def with_extra_levels(given: Refinement, extra: int) -> Refinement:
    """The refinement with further levels, and with its other errors falling as h² does.

    Those are the interpolation error, and that of the profile's tails beyond the threshold ξ, which
    lie in cells twice as large. ξ falls no lower than its default.
    """
    threshold = max(given.threshold / 4**extra, min(given.threshold, Refinement().threshold))
    tolerance = given.tolerance and given.tolerance / 4**extra
    return replace(given, levels=given.levels + extra, threshold=threshold, tolerance=tolerance)


def _foreign(fault: str) -> InputError:
    return InputError(f"state is from another domain: its mesh {fault}")

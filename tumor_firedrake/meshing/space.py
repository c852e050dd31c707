"""The Firedrake mesh and P1 or Q1 space of a grid, and the map between their numberings."""

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI

from ..support.data import Array, Grid
from ..support.errors import InputError
from ..support.forms import nodal_masses
from ..support.internals import cells_by_vertex, facets_by_vertex
from .geometry import search_tree

_VTK_FROM_FIREDRAKE = [0, 1, 3, 2, 4, 5, 7, 6]


class Nodes:
    """The nodes of a distributed mesh. A field is an array over this rank's own nodes.

    Attributes:
        grid: the whole mesh, which every rank knows.
        index: the grid's point for each of this rank's nodes.
        mass: their lumped masses.
    """

    def __init__(self, grid: Grid, comm: MPI.Comm, index: Array, mass: Array) -> None:
        self.grid = grid
        self.comm = comm
        self.index = index
        self.mass = mass
        self._indices = comm.allgather(index)
        if sum(map(len, self._indices)) != len(grid.points):
            raise InputError("the mesh has vertices that belong to no cell")

    def own(self, values: Array) -> Array:
        """This rank's part of values given at all points of the grid, along the last axis."""
        return np.ascontiguousarray(values[..., self.index])

    def gather(self, values: Array) -> Array:
        """The inverse of `own`, on every rank."""
        whole = np.empty((*values.shape[:-1], len(self.grid.points)), dtype=values.dtype)
        for index, part in zip(self._indices, self.comm.allgather(values), strict=True):
            whole[..., index] = part
        return whole

    def integrate(self, values: Array) -> float:
        """The lumped integral Σ mᵢ fᵢ over the whole mesh."""
        return float(self.comm.allreduce(self.mass @ values))

    def max(self, values: Array) -> float:
        """The largest value on any rank."""
        return float(self.comm.allreduce(values.max(initial=-np.inf), op=MPI.MAX))

    def min(self, values: Array) -> float:
        """The least value on any rank."""
        return float(self.comm.allreduce(values.min(initial=np.inf), op=MPI.MIN))

    def any(self, flags: Array) -> bool:
        """Whether any is true on any rank."""
        return bool(self.comm.allreduce(bool(flags.any()), op=MPI.LOR))


class Space(Nodes):
    """The nodes of a Firedrake mesh, with its P1 or Q1 space `V`: the paper's S_h.

    Attributes:
        nodes: the same nodes without the mesh, which they can outlive.
        spacing: that of the finest cells along each axis, if they are aligned.
    """

    def __init__(self, grid: Grid, mesh: fd.MeshGeometry, spacing: Array | None = None) -> None:
        self.mesh = mesh
        self.V = fd.FunctionSpace(mesh, "CG", 1)
        self.spacing = spacing
        mass = nodal_masses(self.V)
        _, index = search_tree(grid.points).query(mesh.coordinates.dat.data_ro)
        super().__init__(grid, mesh.comm, index, mass)
        if not np.bincount(np.concatenate(self._indices), minlength=len(grid.points)).all():
            raise InputError("the mesh has several vertices at one place; merge them")
        self.nodes = Nodes(grid, mesh.comm, index, mass)

    def of(self, family: str, degree: int, shape: tuple[int, ...]) -> WithGeometry:
        """Another function space on the mesh, with values of the given shape."""
        if not shape:
            return fd.FunctionSpace(self.mesh, family, degree)
        if len(shape) == 1:
            return fd.VectorFunctionSpace(self.mesh, family, degree, dim=shape[0])
        return fd.TensorFunctionSpace(self.mesh, family, degree, shape=shape)


def grid_of(mesh: fd.MeshGeometry) -> Grid:
    """A user's Firedrake mesh as arrays. Only a simplicial one keeps its boundary tags."""
    V = mesh.coordinates.function_space()
    element = V.ufl_element()
    dimension = mesh.topological_dimension
    straight = element.family() in ("Lagrange", "Q") and element.degree() == 1
    if mesh.extruded or not straight or dimension not in (2, 3) or V.value_size != dimension:
        raise InputError(
            "the mesh must be two- or three-dimensional, and not curved, periodic or extruded"
        )
    cells = cells_by_vertex(mesh)
    facets = [np.empty((0, dimension), dtype=cells.dtype)]
    tags = [np.empty(0, dtype=int)]
    if mesh.ufl_cell().is_simplex:
        for tag in boundary_tags(mesh):
            facets.append(facets_by_vertex(mesh, tag))
            tags.append(np.full(len(facets[-1]), tag))
    else:
        cells = cells[:, _VTK_FROM_FIREDRAKE[: cells.shape[1]]]
    parts = (mesh.coordinates.dat.data_ro, cells, np.concatenate(facets), np.concatenate(tags))
    return _sorted(Grid(*(np.concatenate(mesh.comm.allgather(np.array(part))) for part in parts)))


def _sorted(grid: Grid) -> Grid:
    """The grid in an order that owes nothing to the ranks, since bisection breaks ties by it."""
    order = np.lexsort(grid.points.T[::-1])
    number = np.argsort(order).astype(np.int32)
    cells = number[grid.cells]
    keys = np.sort(cells, axis=1)
    cells = (keys if grid.simplicial else cells)[np.lexsort(keys.T[::-1])]
    facets = np.sort(number[grid.facets], axis=1)
    by_facet = np.lexsort(facets.T[::-1])
    return Grid(grid.points[order], cells, facets[by_facet], grid.tags[by_facet])


def boundary_tags(mesh: fd.MeshGeometry) -> list[int]:
    """The tags that its exterior facets have on any rank."""
    markers = mesh.exterior_facets.unique_markers
    return [] if markers is None else [int(tag) for tag in markers]

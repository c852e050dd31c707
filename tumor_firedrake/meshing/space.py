"""The Firedrake mesh and P1 or Q1 space of a grid, and the map between their numberings."""

from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..support.data import Array, Grid
from ..support.errors import InputError
from ..support.forms import lumped
from .geometry import search_tree

_VTK_FROM_FIREDRAKE = [0, 1, 3, 2, 4, 5, 7, 6]


class Nodes:
    """Nodal values live as arrays over this rank's own nodes; every rank knows the grid."""

    def __init__(self, grid: Grid, comm: MPI.Comm, index: Array, mass: Array) -> None:
        self.grid, self.comm, self.index, self.mass = grid, comm, index, mass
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
        return float(self.comm.allreduce(self.mass @ values))

    def max(self, values: Array) -> float:
        return float(self.comm.allreduce(values.max(initial=-np.inf), op=MPI.MAX))


class Space(Nodes):
    """The nodes of a Firedrake mesh, and its P1 or Q1 space. `nodes` does not keep the mesh.

    `spacing` is that of the finest cells, if they are aligned.
    """

    def __init__(self, grid: Grid, mesh: fd.MeshGeometry, spacing: Array | None = None) -> None:
        self.mesh, self.V, self.spacing = mesh, fd.FunctionSpace(mesh, "CG", 1), spacing
        mass = fd.assemble(fd.TestFunction(self.V) * lumped(mesh)).dat.data_ro.copy()
        _, index = search_tree(grid.points).query(mesh.coordinates.dat.data_ro)
        super().__init__(grid, mesh.comm, index, mass)
        if not np.bincount(np.concatenate(self._indices), minlength=len(grid.points)).all():
            raise InputError("the mesh has several vertices at one place; merge them")
        self.nodes = Nodes(grid, mesh.comm, index, mass)

    def of(self, family: str, degree: int, shape: tuple[int, ...]) -> Any:
        """Another function space on the mesh, with values of the given shape."""
        if not shape:
            return fd.FunctionSpace(self.mesh, family, degree)
        if len(shape) == 1:
            return fd.VectorFunctionSpace(self.mesh, family, degree, dim=shape[0])
        return fd.TensorFunctionSpace(self.mesh, family, degree, shape=shape)


def grid_of(mesh: fd.MeshGeometry) -> Grid:
    """A user's Firedrake mesh as arrays. Only a simplicial one keeps its boundary tags."""
    V = mesh.coordinates.function_space()
    element, dimension = V.ufl_element(), mesh.topological_dimension
    straight = element.family() in ("Lagrange", "Q") and element.degree() == 1
    if mesh.extruded or not straight or dimension not in (2, 3) or V.value_size != dimension:
        raise InputError(
            "the mesh must be two- or three-dimensional, and not curved, periodic or extruded"
        )
    number = fd.FunctionSpace(mesh, "CG", 1).dof_dset.lgmap.indices
    cells = number[V.cell_node_map().values]
    facets, tags = [np.empty((0, dimension), dtype=cells.dtype)], [np.empty(0, dtype=int)]
    if mesh.ufl_cell().is_simplex:
        exterior = mesh.exterior_facets
        nodes = number[V.exterior_facet_node_map().values]
        opposite = exterior.local_facet_dat.data_ro.reshape(-1, 1)
        nodes = nodes[np.arange(dimension + 1) != opposite].reshape(-1, dimension)
        for tag in boundary_tags(mesh):
            facets.append(nodes[exterior.subset(tag).owned_indices])
            tags.append(np.full(len(facets[-1]), tag))
    else:
        cells = cells[:, _VTK_FROM_FIREDRAKE[: cells.shape[1]]]
    parts = (mesh.coordinates.dat.data_ro, cells, np.concatenate(facets), np.concatenate(tags))
    return _sorted(Grid(*(np.concatenate(mesh.comm.allgather(np.array(part))) for part in parts)))


def _sorted(grid: Grid) -> Grid:
    """The grid in an order that owes nothing to the ranks, since bisection breaks ties by it."""
    order = np.lexsort(grid.points.T[::-1])
    number = np.argsort(order).astype(np.int32)
    cells, facets = number[grid.cells], np.sort(number[grid.facets], axis=1)
    keys, by_facet = np.sort(cells, axis=1), np.lexsort(facets.T[::-1])
    cells = (keys if grid.simplicial else cells)[np.lexsort(keys.T[::-1])]
    return Grid(grid.points[order], cells, facets[by_facet], grid.tags[by_facet])


def boundary_tags(mesh: fd.MeshGeometry) -> list[int]:
    markers = mesh.exterior_facets.unique_markers
    return [] if markers is None else [int(tag) for tag in markers]

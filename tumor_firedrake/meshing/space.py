"""The Firedrake mesh and P1 or Q1 space of a grid, and the map between their numberings."""

import hashlib
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import DEFAULT_MESH_NAME
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..support.data import Array, Grid
from ..support.errors import InputError
from ..support.forms import lumped
from ..support.points import search_tree

_VTK_FROM_FIREDRAKE = [0, 1, 3, 2, 4, 5, 7, 6]
_PLEX_FROM_VTK_HEXAHEDRON = [0, 3, 2, 1, 4, 5, 6, 7]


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


def build_mesh(grid: Grid, comm: MPI.Comm, *, time: float | None = None) -> fd.MeshGeometry:
    """One distributed Firedrake mesh, with the grid's tags on its facets.

    A `CheckpointFile` tells meshes apart by name alone, so one that is made at some `time` of a
    run is named after that and its grid.
    """
    if len(grid.cells) < comm.size:
        raise InputError(f"the mesh has {len(grid.cells)} cells, too few for {comm.size} ranks")
    grid, name = _localized(grid), DEFAULT_MESH_NAME
    if time is not None:
        digest = hashlib.blake2b(np.append(grid.points, time).tobytes(), digest_size=8)
        name = f"tumor_{digest.hexdigest()}"
    plex = _plex(grid, comm)
    plex.setName(f"{name}_topology")  # or it is an address, which differs among the ranks
    names = {"name": name, "distribution_name": f"bisection_{comm.size}"}
    return fd.Mesh(plex, comm=comm, distribution_parameters={"partition": False}, **names)


def _plex(grid: Grid, comm: MPI.Comm) -> PETSc.DMPlex:
    """The cells are dealt out first, so that each rank finds only its own edges and faces."""
    cells = grid.cells[:, _PLEX_FROM_VTK_HEXAHEDRON] if grid.cells.shape[1] == 8 else grid.cells
    held = slice(None if comm.rank == 0 else 0)
    plex = PETSc.DMPlex().createFromCellList(
        grid.dimension, cells[held].astype(np.int32), grid.points[held], comm.size == 1, comm
    )
    if comm.size > 1:
        partitioner = plex.getPartitioner()
        partitioner.setType(partitioner.Type.SHELL)
        parts = _partition(grid, comm.size) if comm.rank == 0 else (None, None)
        partitioner.setShellPartition(comm.size, *parts)
        plex.distribute(overlap=0).destroy()
        plex.interpolate()
    _tag(plex, grid)
    return plex


def _tag(plex: PETSc.DMPlex, grid: Grid) -> None:
    """Put the grid's tags on those of its facets that this rank has."""
    plex.createLabel("Face Sets")
    label, number = plex.getLabel("Face Sets"), np.full(len(grid.points), -1, dtype=np.int32)
    tagged = np.unique(grid.facets)
    if not len(tagged):
        return
    points = plex.getCoordinatesLocal().array_r.reshape(-1, grid.dimension)
    gaps, at = search_tree(points).query(grid.points[tagged])
    number[tagged[gaps == 0]] = plex.getDepthStratum(0)[0] + at[gaps == 0]
    here = (number[grid.facets] >= 0).all(axis=1)
    for vertices, tag in zip(number[grid.facets[here]], grid.tags[here].tolist(), strict=True):
        if len(joined := plex.getFullJoin(vertices)):
            label.setValue(joined[0], tag)


def _localized(grid: Grid) -> Grid:
    """The grid with neighbours stored near each other, which PETSc builds a third faster."""
    order = search_tree(grid.points, leafsize=8).indices
    number = np.argsort(order).astype(np.int32)
    cells = number[grid.cells]
    cells = cells[np.argsort(cells.min(axis=1), kind="stable")]
    return Grid(grid.points[order], cells, number[grid.facets], grid.tags)


def _partition(grid: Grid, ranks: int) -> tuple[list[int], Array]:
    """Recursive coordinate bisection, with each cell weighing its share of its vertices."""
    centres = grid.points[grid.cells].mean(axis=1)
    weights = (1 / np.bincount(grid.cells.ravel()))[grid.cells].sum(axis=1)

    def split(cells: Array, parts: int) -> list[Array]:
        if parts == 1:
            return [np.sort(cells)]
        cells = cells[np.argsort(centres[cells, centres[cells].std(axis=0).argmax()])]
        load, left = np.cumsum(weights[cells]), parts // 2
        cut = int(np.searchsorted(load, load[-1] * left / parts))
        cut = min(max(cut, left), len(cells) - (parts - left))
        return split(cells[:cut], left) + split(cells[cut:], parts - left)

    pieces = split(np.arange(len(grid.cells), dtype=np.int32), ranks)
    return [len(piece) for piece in pieces], np.concatenate(pieces)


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

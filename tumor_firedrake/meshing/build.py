"""One distributed Firedrake mesh from a grid that every rank knows."""

import hashlib

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..support.data import Array, Grid
from ..support.errors import InputError
from ..support.plain import accelerated_by
from .entities import Entities
from .geometry import search_tree
from .partition import ranks_of_cells

_PLEX_FROM_VTK_HEXAHEDRON = [0, 3, 2, 1, 4, 5, 6, 7]


def build_mesh(grid: Grid, comm: MPI.Comm, *, time: float | None = None) -> fd.MeshGeometry:
    """One distributed Firedrake mesh, with the grid's tags on its facets.

    A `CheckpointFile` tells meshes apart by name alone, so one that is made at some `time` of a
    run is named after that and its grid.
    """
    if len(grid.cells) < comm.size:
        raise InputError(f"the mesh has {len(grid.cells)} cells, too few for {comm.size} ranks")
    _check_facets(grid)
    name = fd.DEFAULT_MESH_NAME
    if time is not None:
        digest = hashlib.blake2b(np.append(grid.points, time).tobytes(), digest_size=8)
        name = f"tumor_{digest.hexdigest()}"
    ranks = ranks_of_cells(grid, comm.size)
    return mesh_from_grid(grid, ranks, comm, name, f"bisection_{comm.size}")


@accelerated_by("mesh")
def mesh_from_grid(
    grid: Grid, ranks: Array, comm: MPI.Comm, name: str, distribution_name: str
) -> fd.MeshGeometry:
    """The mesh whose cells lie on the given `ranks`."""
    plex = _distributed_plex(grid, ranks, comm)
    plex.setName(f"{name}_topology")  # by default it has its address, which differs among the ranks
    _tag_facets(plex, grid)
    return fd.Mesh(
        plex,
        name=name,
        comm=comm,
        distribution_name=distribution_name,
        distribution_parameters={"partition": False},
    )


def _check_facets(grid: Grid) -> None:
    """Refuse a tagged facet that is no side of a cell."""
    if not grid.simplicial or not len(grid.facets):
        return
    tagged = np.zeros(len(grid.points), dtype=np.int8)
    tagged[grid.facets] = 1
    cells = grid.cells[sum(tagged[corner] for corner in grid.cells.T) >= grid.dimension]
    stray = np.ones(len(grid.facets), dtype=bool)
    if len(cells):
        sides = Entities(np.sort(cells, axis=1), len(tagged))
        stray = sides.find(np.sort(grid.facets, axis=1)) < 0
    if stray.any():
        corners = grid.points[grid.facets[stray][0]].tolist()
        tag = grid.tags[stray][0]
        raise InputError(f"the facet {corners} has the tag {tag}, but is no side of a cell")


def _distributed_plex(grid: Grid, ranks: Array, comm: MPI.Comm) -> PETSc.DMPlex:
    """The cells are distributed first, so that each rank finds only its own edges and faces."""
    cells = grid.cells[:, _PLEX_FROM_VTK_HEXAHEDRON] if grid.cells.shape[1] == 8 else grid.cells
    on_root = slice(None if comm.rank == 0 else 0)
    plex = PETSc.DMPlex().createFromCellList(
        grid.dimension,
        cells[on_root].astype(np.int32),
        grid.points[on_root],
        interpolate=comm.size == 1,
        comm=comm,
    )
    if comm.size > 1:
        partitioner = plex.getPartitioner()
        partitioner.setType(partitioner.Type.SHELL)
        if comm.rank == 0:
            sizes = np.bincount(ranks).astype(np.int32)
            partitioner.setShellPartition(comm.size, sizes, np.argsort(ranks).astype(np.int32))
        else:
            partitioner.setShellPartition(comm.size)
        plex.distribute(overlap=0).destroy()
        plex.interpolate()
    return plex


def _tag_facets(plex: PETSc.DMPlex, grid: Grid) -> None:
    """Put the grid's tags on those of its facets that this rank has."""
    plex.createLabel("Face Sets")
    tagged = np.unique(grid.facets)
    if not len(tagged):
        return
    points = plex.getCoordinatesLocal().array_r.reshape(-1, grid.dimension)
    gaps, nearest = search_tree(points).query(grid.points[tagged])
    vertex = np.full(len(grid.points), -1, dtype=np.int32)  # the plex's, for each of the grid's
    vertex[tagged[gaps == 0]] = plex.getDepthStratum(0)[0] + nearest[gaps == 0]
    here = (vertex[grid.facets] >= 0).all(axis=1)
    label = plex.getLabel("Face Sets")
    for corners, tag in zip(vertex[grid.facets[here]], grid.tags[here].tolist(), strict=True):
        joined = plex.getFullJoin(corners)
        if len(joined):
            label.setValue(joined[0], tag)

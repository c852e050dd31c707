"""One distributed Firedrake mesh from a grid that every rank knows."""

import hashlib

import firedrake as fd
import numpy as np
from firedrake.mesh import DEFAULT_MESH_NAME, make_mesh_from_mesh_topology
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..support.data import Array, Grid
from ..support.errors import InputError
from . import topology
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
    name, ranks = DEFAULT_MESH_NAME, ranks_of_cells(grid, comm.size)
    if time is not None:
        digest = hashlib.blake2b(np.append(grid.points, time).tobytes(), digest_size=8)
        name = f"tumor_{digest.hexdigest()}"
    # Without a name a topology has its address, which differs among the ranks.
    inner, dealt = f"{name}_topology", f"bisection_{comm.size}"
    if grid.simplicial and topology.TESTED:
        made = topology.topology_of(grid, ranks, comm, name=inner, distribution_name=dealt)
        mesh = make_mesh_from_mesh_topology(made, name)
        mesh.submesh_parent = None
        return mesh
    plex = _plex(grid, ranks, comm)
    plex.setName(inner)
    as_it_is = {"distribution_name": dealt, "distribution_parameters": {"partition": False}}
    return fd.Mesh(plex, name=name, comm=comm, **as_it_is)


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
        corners, tag = grid.points[grid.facets[stray][0]].tolist(), grid.tags[stray][0]
        raise InputError(f"the facet {corners} has the tag {tag}, but is no side of a cell")


def _plex(grid: Grid, ranks: Array, comm: MPI.Comm) -> PETSc.DMPlex:
    """The cells are dealt out first, so that each rank finds only its own edges and faces."""
    cells = grid.cells[:, _PLEX_FROM_VTK_HEXAHEDRON] if grid.cells.shape[1] == 8 else grid.cells
    held = slice(None if comm.rank == 0 else 0)
    plex = PETSc.DMPlex().createFromCellList(
        grid.dimension, cells[held].astype(np.int32), grid.points[held], comm.size == 1, comm
    )
    if comm.size > 1:
        partitioner = plex.getPartitioner()
        partitioner.setType(partitioner.Type.SHELL)
        parts = np.bincount(ranks).astype(np.int32), np.argsort(ranks).astype(np.int32)
        partitioner.setShellPartition(comm.size, *(parts if comm.rank == 0 else (None, None)))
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

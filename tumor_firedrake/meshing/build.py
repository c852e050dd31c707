"""One distributed Firedrake mesh from the parts that the ranks have."""

import hashlib

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..support.errors import InputError
from ..support.plain import accelerated_by
from .balance import on_every_rank
from .part import Part

_PLEX_FROM_VTK_HEXAHEDRON = [0, 3, 2, 1, 4, 5, 6, 7]


def build_mesh(part: Part, *, time: float | None = None) -> tuple[Part, fd.MeshGeometry]:
    """The Firedrake mesh with the part's tags on its facets, and the part that this rank has of it.

    A `CheckpointFile` tells meshes and their distributions apart by name alone. So a mesh that is
    made at some `time` of a run is named after that and its parts.
    """
    comm = part.comm
    cells = comm.allreduce(len(part.grid.cells))
    if cells < comm.size:
        raise InputError(f"the mesh has {cells} cells, too few for {comm.size} ranks")
    part = on_every_rank(part)
    parts = _digest(b"".join(comm.allgather(_digest(part.grid.points.tobytes()))))
    name = fd.DEFAULT_MESH_NAME
    if time is not None:
        name = f"tumor_{_digest(parts + np.float64(time).tobytes()).hex()}"
    return part, mesh_from_part(part, name, f"parts_{parts.hex()}")


@accelerated_by("mesh")
def mesh_from_part(part: Part, name: str, distribution_name: str) -> fd.MeshGeometry:
    """The mesh whose cells lie where the parts have them."""
    plex = _plex(part)
    plex.setName(f"{name}_topology")  # by default it has its address, which differs among the ranks
    return fd.Mesh(
        plex,
        name=name,
        comm=part.comm,
        distribution_name=distribution_name,
        distribution_parameters={"partition": False},
    )


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=8).digest()


def _plex(part: Part) -> PETSc.DMPlex:
    """The DMPlex of the cells and vertices, to which PETSc then adds the edges and faces.

    petsc4py's `createFromCellList` would take the cells from rank 0 alone.
    """
    grid = part.grid
    cells = grid.cells[:, _PLEX_FROM_VTK_HEXAHEDRON] if grid.cells.shape[1] == 8 else grid.cells
    vertices = len(cells) + np.arange(len(grid.points), dtype=PETSc.IntType)
    plex = PETSc.DMPlex().create(part.comm)
    plex.setDimension(grid.dimension)
    plex.setChart(0, len(cells) + len(vertices))
    for cell in range(len(cells)):
        plex.setConeSize(cell, cells.shape[1])
    plex.setUp()
    for cell, corners in enumerate(vertices[cells]):
        plex.setCone(cell, corners)
    plex.symmetrize()
    plex.stratify()

    is_own = part.owners == part.comm.rank
    roots = part.combine(np.where(is_own, vertices, -1), MPI.MAX)
    remote = np.column_stack([part.owners, roots])[~is_own].astype(PETSc.IntType)
    plex.getPointSF().setGraph(len(cells) + len(vertices), vertices[~is_own], remote)

    plex.setCoordinateDim(grid.dimension)
    section = plex.getCoordinateSection()
    section.setNumFields(1)
    section.setFieldComponents(0, grid.dimension)
    section.setChart(len(cells), len(cells) + len(vertices))
    for vertex in vertices.tolist():
        section.setDof(vertex, grid.dimension)
        section.setFieldDof(vertex, 0, grid.dimension)
    section.setUp()
    coordinates = plex.getCoordinateDM().createLocalVec()
    coordinates.array_w[:] = grid.points.ravel()
    plex.setCoordinatesLocal(coordinates)

    plex.interpolate()
    plex.createLabel("Face Sets")
    label = plex.getLabel("Face Sets")
    for corners, tag in zip(vertices[grid.facets], grid.tags.tolist(), strict=True):
        label.setValue(plex.getFullJoin(corners)[0], tag)
    return plex

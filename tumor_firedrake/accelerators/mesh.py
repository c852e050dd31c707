"""Firedrake's mesh of a simplicial grid, from whole arrays.

PETSc and Firedrake find the edges, faces, labels, halo and numbering one point at a time, and that
would be most of a 3D run. Here each rank finds the `Entities` of its cells and those around
them, and fills in a `MeshTopology` with the result.
"""

from collections import defaultdict

import firedrake as fd
import numpy as np
from firedrake import utils
from firedrake.cython import dmcommon
from firedrake.mesh import MeshTopology, make_mesh_from_mesh_topology
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..meshing.entities import ORIENTATIONS, Entities
from ..meshing.part import Part
from ..support.data import Array
from ..support.forest import StarForest
from .halo import Patch, patch_around, touching
from .petsc import call

_CLASSES = ("pyop2_core", "pyop2_owned", "pyop2_ghost")
_Kind = PETSc.DM.PolytopeType
_Int = PETSc.IntType
_KINDS = (_Kind.POINT, _Kind.SEGMENT, _Kind.TRIANGLE, _Kind.TETRAHEDRON)


def mesh_from_part(part: Part, name: str, distribution_name: str) -> fd.MeshGeometry:
    """Stands in for `meshing.build.mesh_from_part`, on triangles and tetrahedra."""
    if not part.grid.simplicial:
        return NotImplemented
    plex, closure, classes = _plex(patch_around(part), part.comm)
    plex.setName(f"{name}_topology")
    topology = _bare_topology(plex, part.comm, distribution_name)
    _number(topology, closure, classes)
    mesh = make_mesh_from_mesh_topology(topology, name)
    mesh.submesh_parent = None
    return mesh


def _bare_topology(plex: PETSc.DMPlex, comm: MPI.Comm, distribution_name: str) -> MeshTopology:
    """That of a plex which is distributed and labelled already, and has Firedrake's usual halo.

    Its constructor is passed over, since that would find all of those again.
    """
    utils._init()
    plex.distributeSetDefault(False)
    plex.reorderSetDefault(PETSc.DMPlex.ReorderDefaultFlag.FALSE)
    topology = MeshTopology.__new__(MeshTopology)
    topology.topology_dm = plex
    topology.user_comm = comm
    topology.name = plex.getName()
    topology.submesh_parent = None
    topology.sfBC = topology.sfBC_orig = topology.sfXB = None
    topology._distribution_name = distribution_name
    topology._distribution_parameters = {
        "partition": False,
        "partitioner_type": plex.getPartitioner().getType(),
        "overlap_type": (fd.DistributedMeshOverlapType.FACET, 1),
    }
    topology._grown_halos = False
    topology._shared_data_cache = defaultdict(dict)
    topology._subsets = {}
    topology._parallel_compatible = None
    return topology


def _number(topology: MeshTopology, closure: Array, classes: Array) -> None:
    """Number the points by class, and within each in the plex's own order."""
    plex = topology.topology_dm
    dimension = plex.getDimension()
    order = np.argsort(classes, kind="stable").astype(_Int)
    strata = [slice(*plex.getDepthStratum(k)) for k in range(dimension + 1)]
    counts = [np.bincount(classes[stratum], minlength=len(_CLASSES)) for stratum in strata]
    facets = strata[dimension - 1]
    one_on_each = np.eye(dimension + 1, dtype=_Int)

    topology._entity_classes = np.cumsum(counts, axis=1)
    topology._dm_renumbering = PETSc.IS().createGeneral(order, comm=topology.comm)
    topology._did_reordering = True
    topology._permutation_name = "firedrake_default_True"
    topology._cell_numbering, _ = topology.create_section(one_on_each[dimension])
    topology._vertex_numbering, _ = topology.create_section(one_on_each[0])
    topology._facet_ordering = order[(facets.start <= order) & (order < facets.stop)]
    is_serial = topology.comm.size == 1
    topology.cell_closure = closure if is_serial else closure[order[order < len(closure)]]
    # All cells list their vertices in rising order, and so have the same orientations.
    first = dmcommon.entity_orientations(topology, topology.cell_closure[:1])
    topology.entity_orientations = np.repeat(first, len(closure), axis=0)


def _plex(patch: Patch, comm: MPI.Comm) -> tuple[PETSc.DMPlex, Array, Array]:
    """This rank's labelled part, the closures of its cells, and each point's place in _CLASSES."""
    grid, ranks, _ = patch
    whole = Entities(grid.cells.astype(_Int, copy=False), len(grid.points))
    plex = PETSc.DMPlex().create(comm)
    closure = whole.closure
    here = np.zeros(whole.count, dtype=bool)
    if comm.size > 1:
        closure = closure[touching(whole.facets_of_cells, ranks == comm.rank)]
    here[closure] = True
    local = np.cumsum(here, dtype=_Int) - 1
    closure = local[closure]
    classes = np.zeros(local[-1] + 1, dtype=np.int8)
    if comm.size > 1:
        ghost = _connect(plex, patch, whole.closure, np.where(here, local, -1))
        classes[closure[ghost[closure].any(axis=1)]] = 1
        classes[ghost] = 2

    present = {k: here[part] for k, part in whole.strata.items()}
    cones = {k: local[whole.cones[k][present[k]]] for k in present if k}
    _fill(plex, cones, grid.points[present[0]])
    for k in present:
        _label(plex, "celltype", _KINDS[k], np.arange(*plex.getDepthStratum(k)))
    for number, name in enumerate(_CLASSES):
        _label(plex, name, 1, np.flatnonzero(classes == number))
    sides = np.bincount(whole.facets_of_cells.ravel())
    tagged = whole.find(grid.facets)
    _label(plex, "exterior_facets", 1, local[whole.closed(np.flatnonzero(sides == 1)) & here])
    _label(plex, "interior_facets", 1, local[whole.closed(np.flatnonzero(sides > 1)) & here])
    plex.createLabel("Face Sets")
    for tag in np.unique(grid.tags).tolist():
        facets = tagged[(grid.tags == tag) & (tagged >= 0)]
        _label(plex, "Face Sets", tag, local[whole.closed(facets) & here])
    return plex, closure, classes


def _connect(plex: PETSc.DMPlex, patch: Patch, closure: Array, local: Array) -> Array:
    """Tell the plex which of its points other ranks own, and by what numbers; and return which.

    A point belongs to the highest rank that has a cell about it. That rank tells its number, as a
    part of that cell's `closure`. `local` has the plex's number for each point, or -1.
    """
    comm = plex.comm.tompi4py()
    is_own = patch.ranks == comm.rank
    own_closures = np.empty((is_own.sum(), closure.shape[1]), dtype=_Int)
    own_closures[patch.places[is_own]] = local[closure[is_own]]
    ranks = patch.ranks[~is_own]
    with StarForest(comm, ranks, patch.places[~is_own], len(own_closures)) as forest:
        their_numbers = forest.broadcast(own_closures)

    owner = np.full(len(local), -1, dtype=_Int)
    number = np.zeros(len(local), dtype=_Int)
    their_closures = closure[~is_own]
    for rank in sorted({comm.rank, *np.unique(ranks).tolist()}):
        points = closure[is_own] if rank == comm.rank else their_closures[ranks == rank]
        owner[points] = rank
        if rank != comm.rank:
            number[points] = their_numbers[ranks == rank]
    leaves = np.flatnonzero((owner != comm.rank) & (local >= 0))
    remote = np.column_stack([owner[leaves], number[leaves]])
    plex.getPointSF().setGraph(local.max() + 1, local[leaves], remote)
    call("DMPlexSetOverlap", plex, None, 1)
    return np.asarray(owner[local >= 0] != comm.rank)


def _fill(plex: PETSc.DMPlex, cones: dict[int, Array], coordinates: Array) -> None:
    """Give an empty plex its points. The vertices follow the cells."""
    top = max(cones)
    rest = sorted(cones, reverse=True)[1:]
    counts = [len(coordinates), *(len(cones[k]) for k in range(1, top + 1))]
    sizes = np.concatenate([np.full(counts[k], k and k + 1, _Int) for k in (top, 0, *rest)])
    turns = [np.tile(np.array(ORIENTATIONS[k], _Int), counts[k]) for k in (top, *rest)]
    flat = np.concatenate([cones[k].ravel() for k in (top, *rest)])
    plex.setDimension(top)
    arrays = np.array(counts, _Int), sizes, flat, np.concatenate(turns)
    call("DMPlexCreateFromDAG", plex, top, *arrays, coordinates.astype(PETSc.ScalarType, "C"))


def _label(plex: PETSc.DMPlex, name: str, value: int, points: Array) -> None:
    """The points must be in rising order."""
    plex.createLabel(name)
    if not len(points):
        return
    if points[-1] - points[0] == len(points) - 1:
        stratum = PETSc.IS().createStride(len(points), points[0], 1, comm=PETSc.COMM_SELF)
    else:
        stratum = PETSc.IS().createGeneral(points.astype(_Int), comm=PETSc.COMM_SELF)
    plex.getLabel(name).setStratumIS(value, stratum)

"""Firedrake's topology of a simplicial grid, from whole arrays.

PETSc and Firedrake find the edges, faces, labels, halo and numbering one point at a time, and that
would be most of a 3D run. Here each rank cuts its part from the grid's `Entities` and hands them
the result. This leans on Firedrake's internals, so it is for the `TESTED` releases alone.
"""

from importlib.metadata import version
from typing import Any
from unittest.mock import patch

import firedrake as fd
import numpy as np
from firedrake.cython import dmcommon
from firedrake.mesh import MeshTopology
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..support.data import Array, Grid
from ..support.petsc import call
from .entities import ORIENTATIONS, Entities
from .partition import in_sweep_order, owners, touching

TESTED = version("firedrake").startswith("2026.10.")

_CLASSES = ("pyop2_core", "pyop2_owned", "pyop2_ghost")
_Kind, _Int = PETSc.DM.PolytopeType, PETSc.IntType
_KINDS = (_Kind.POINT, _Kind.SEGMENT, _Kind.TRIANGLE, _Kind.TETRAHEDRON)


def topology_of(grid: Grid, ranks: Array, comm: MPI.Comm, **names: str) -> MeshTopology:
    """With Firedrake's usual halo: the cells across the facets of a rank's own."""
    plex, closure, classes = _plex(grid, ranks, comm)
    plex.setName(names["name"])
    order = np.argsort(classes, kind="stable").astype(_Int)
    strata = [slice(*plex.getDepthStratum(k)) for k in range(grid.dimension + 1)]
    sizes = np.cumsum([np.bincount(classes[part], minlength=3) for part in strata], axis=1)
    facets = order[(strata[-2].start <= order) & (order < strata[-2].stop)]
    known = {"get_entity_classes": sizes, "get_facet_ordering": facets}
    known |= dict.fromkeys(("validate_mesh", "label_facets", "complete_facet_labels"))
    with patch.multiple(dmcommon, **{name: _giving(answer) for name, answer in known.items()}):
        topology = MeshTopology(
            plex,
            reorder=True,
            distribution_parameters=fd.mesh.DISTRIBUTION_PARAMETERS_NOOP,
            perm_is=PETSc.IS().createGeneral(order, comm=comm),
            comm=comm,
            **names,
        )
    topology._distribution_parameters["overlap_type"] = fd.DistributedMeshOverlapType.FACET, 1
    topology.cell_closure = closure[order[order < len(closure)]] if comm.size > 1 else closure
    # All cells list their vertices in rising order, and so have the same orientations.
    first = dmcommon.entity_orientations(topology, topology.cell_closure[:1])
    topology.entity_orientations = np.repeat(first, len(closure), axis=0)
    return topology


def _giving(answer: Array | None) -> Any:
    return lambda *_: answer


def _plex(grid: Grid, ranks: Array, comm: MPI.Comm) -> tuple[PETSc.DMPlex, Array, Array]:
    """This rank's labelled part, the closures of its cells, and each point's place in _CLASSES."""
    grid, ranks = in_sweep_order(grid, ranks)
    cells, near = grid.cells.astype(_Int, copy=False), np.empty(0, dtype=int)
    if comm.size > 1:  # the halo, and the cells that decide who owns it and what bounds it
        near = np.flatnonzero(touching(cells, touching(cells, ranks == comm.rank)))
        cells, ranks = cells[near], ranks[near]
    whole, plex = Entities(cells, len(grid.points)), PETSc.DMPlex().create(comm)
    closure, here = whole.closure, np.zeros(whole.count, dtype=bool)
    if comm.size > 1:
        closure = closure[touching(whole.facets_of_cells, ranks == comm.rank)]
    here[closure] = True
    local = np.cumsum(here, dtype=_Int) - 1
    closure, classes = local[closure], np.zeros(local[-1] + 1, dtype=np.int8)
    if comm.size > 1:
        ghost = _connect(plex, whole.closure, near, ranks, np.where(here, local, -1))
        classes[closure[ghost[closure].any(axis=1)]] = 1
        classes[ghost] = 2

    held = {k: here[part] for k, part in whole.strata.items()}
    cones = {k: local[whole.cones[k][held[k]]] for k in held if k}
    _fill(plex, cones, grid.points[held[0]])
    for k in held:
        _label(plex, "celltype", _KINDS[k], np.arange(*plex.getDepthStratum(k)))
    for number, name in enumerate(_CLASSES):
        _label(plex, name, 1, np.flatnonzero(classes == number))
    sides, tagged = np.bincount(whole.facets_of_cells.ravel()), whole.find(grid.facets)
    _label(plex, "exterior_facets", 1, local[whole.closed(np.flatnonzero(sides == 1)) & here])
    _label(plex, "interior_facets", 1, local[whole.closed(np.flatnonzero(sides > 1)) & here])
    plex.createLabel("Face Sets")
    for tag in np.unique(grid.tags).tolist():
        facets = tagged[(grid.tags == tag) & (tagged >= 0)]
        _label(plex, "Face Sets", tag, local[whole.closed(facets) & here])
    return plex, closure, classes


def _connect(plex: PETSc.DMPlex, closure: Array, cells: Array, ranks: Array, local: Array) -> Array:
    """Tell the plex which of its points other ranks own, and by what numbers; and return which.

    Ranks name a point to each other by one of the grid's `cells` and a place in its `closure`.
    `local` has the plex's number for each point of the closures, or -1.
    """
    comm, width = plex.comm.tompi4py(), closure.shape[1]
    owner, name = owners(closure, ranks, len(local)), np.zeros(len(local), dtype=np.int64)
    for rank in np.unique(ranks[ranks != comm.rank]):
        name[closure[ranks == rank]] = width * cells[ranks == rank, None] + np.arange(width)
    leaves = np.flatnonzero((owner != comm.rank) & (local >= 0))
    remote = np.column_stack([owner[leaves], leaves]).astype(_Int)
    theirs = [remote[:, 0] == rank for rank in range(comm.size)]
    asked = comm.alltoall([name[leaves[part]] for part in theirs])
    answers = [local[closure[np.searchsorted(cells, a // width), a % width]] for a in asked]
    for part, answer in zip(theirs, comm.alltoall(answers), strict=True):
        remote[part, 1] = answer
    plex.getPointSF().setGraph(local.max() + 1, local[leaves], remote)
    call("DMPlexSetOverlap", plex, None, 1)
    return np.asarray(owner[local >= 0] != comm.rank)


def _fill(plex: PETSc.DMPlex, cones: dict[int, Array], coordinates: Array) -> None:
    """Give an empty plex its points. The vertices follow the cells."""
    top, rest = max(cones), sorted(cones, reverse=True)[1:]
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

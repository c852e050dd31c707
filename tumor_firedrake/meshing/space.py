"""A Firedrake mesh with its P1 or Q1 space, and the map to the arrays of its part."""

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ..support.data import Array, Grid
from ..support.errors import InputError
from ..support.forms import nodal_masses
from ..support.internals import cells_by_vertex, facets_by_vertex, node_numbers
from .geometry import search_tree
from .nodes import Nodes
from .part import Part

_VTK_FROM_FIREDRAKE = [0, 1, 3, 2, 4, 5, 7, 6]


class Space:
    """The paper's S_h on a Firedrake mesh that has the cells of a part.

    Attributes:
        V: the P1 or Q1 space.
        nodes: its nodes, which can outlive the mesh. `source` is as for `Nodes`.
        spacing: that of the finest cells along each axis, if they are aligned.
    """

    def __init__(
        self,
        part: Part,
        mesh: fd.MeshGeometry,
        spacing: Array | None = None,
        source: Grid | None = None,
    ) -> None:
        self.mesh = mesh
        self.comm = part.comm
        self.V = fd.FunctionSpace(mesh, "CG", 1)
        self.spacing = spacing
        _, index = search_tree(mesh.coordinates.dat.data_ro_with_halos).query(part.grid.points)
        self.nodes = Nodes(part, node_numbers(self.V)[index], nodal_masses(self.V), source)

    def of(self, family: str, degree: int, shape: tuple[int, ...]) -> WithGeometry:
        """Another function space on the mesh, with values of the given shape."""
        if not shape:
            return fd.FunctionSpace(self.mesh, family, degree)
        if len(shape) == 1:
            return fd.VectorFunctionSpace(self.mesh, family, degree, dim=shape[0])
        return fd.TensorFunctionSpace(self.mesh, family, degree, shape=shape)


def part_of(mesh: fd.MeshGeometry) -> Part:
    """This rank's cells of a user's Firedrake mesh. Only a simplicial one keeps its boundary tags.

    The ids are the numbers of the P1 nodes.
    """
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
    rows = Grid(mesh.coordinates.dat.data_ro, cells, np.concatenate(facets), np.concatenate(tags))
    return Part.of_rows(rows, mesh.comm)


def grid_of(mesh: fd.MeshGeometry) -> Grid:
    """A user's whole Firedrake mesh on every rank, in an order that does not depend on them."""
    return Nodes.in_rows(part_of(mesh), len(mesh.coordinates.dat.data_ro)).whole_grid()


def boundary_tags(mesh: fd.MeshGeometry) -> list[int]:
    """The tags that its exterior facets have on any rank."""
    markers = mesh.exterior_facets.unique_markers
    return [] if markers is None else [int(tag) for tag in markers]

"""A netgen mesh on one rank, which is filled, marked and read through arrays."""

import netgen.meshing
import numpy as np

from ..support.data import Array


class NetgenMesh:
    """Triangles or tetrahedra in groups. The children of a cell stay in its group.

    netgen sorts the edges by length once. It bisects a cell across the longest, and the halves
    across the longest edges of the old faces (Arnold, Mukherjee and Pouly, 2000).
    """

    def __init__(self, points: Array, *groups: Array) -> None:
        self._dimension = points.shape[1]
        self._mesh = netgen.meshing.Mesh(dim=self._dimension)
        for table in ("edges", "faces"):  # they would take twice as long as the bisection
            self._mesh.EnableTable(table, False)
        self._mesh.AddPoints(np.ascontiguousarray(points, dtype=float))
        for index, cells in enumerate(groups, start=1):
            self._mesh.Add(netgen.meshing.FaceDescriptor(surfnr=index, domin=1, bc=index))
            if len(cells):
                data = np.ascontiguousarray(cells, dtype=np.int32)
                self._mesh.AddElements(dim=self._dimension, index=index, data=data, base=0)

    @property
    def points(self) -> Array:
        """The vertices. New ones follow the old."""
        return np.array(self._mesh.Coordinates())

    @property
    def cells(self) -> Array:
        """The vertices of each cell."""
        return np.asarray(self._elements()["nodes"][:, : self._dimension + 1] - np.int32(1))

    @property
    def groups(self) -> Array:
        """The group of each cell, from 0."""
        return np.asarray(self._elements()["index"] - 1)

    def halve(self, marked: Array) -> None:
        """Split all edges of the marked cells, and as many others as leave no node hanging."""
        self._elements()["refine"] = marked
        self._mesh.Refine(adaptive=True)

    def _elements(self) -> Array:
        mesh = self._mesh
        return (mesh.Elements2D() if self._dimension == 2 else mesh.Elements3D()).NumPy()

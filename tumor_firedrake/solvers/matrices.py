"""A Jacobian on P1 or Q1 fields, in Firedrake's order of the unknowns or node by node.

Vectors are arrays of the shape (fields, own nodes) in either case.
"""

import abc
from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from firedrake.petsc import PETSc

from ..preconditioners.ilu import own_rows
from ..support.data import Array
from ..support.errors import InputError
from ..support.functions import ChangeDetector
from ..support.plain import accelerated_by


class NodalMatrix(abc.ABC):
    """What Newton's method asks of a Jacobian.

    Attributes:
        diagonal: the couplings of the fields at each node, of the shape (fields, fields, nodes).
    """

    diagonal: Array

    @abc.abstractmethod
    def times(self, values: Array, transposed: bool = False) -> Array:
        """The matrix, or its transpose, times a vector."""

    def row_bounds(self, sizes: Array, transposed: bool = False) -> Array:
        """About |J| e or |Jᵀ| e, for a vector e whose fields have constant `sizes`.

        The other entries in a row of a mass or stiffness matrix add up to about its diagonal.
        """
        diagonal = self.diagonal.swapaxes(0, 1) if transposed else self.diagonal
        return np.asarray(2 * sizes @ np.abs(diagonal))


class FieldMatrix(NodalMatrix):
    """A matrix as Firedrake assembles it: on each rank, one field after another."""

    def __init__(self, mat: PETSc.Mat, fields: int) -> None:
        self._mat = mat
        self._fields = fields

    def times(self, values: Array, transposed: bool = False) -> Array:
        return product(self._mat, values, transposed)

    @cached_property
    def diagonal(self) -> Array:  # type: ignore[override]
        if self._fields == 1:
            return self._mat.getDiagonal().array_r.reshape(1, 1, -1).copy()
        first, last = self._mat.getOwnershipRange()
        own = own_rows(self._mat)[:, first:last]
        nodes = (last - first) // self._fields
        blocks = np.empty((self._fields, self._fields, nodes))
        for i, j in np.ndindex(self._fields, self._fields):
            offset = (j - i) * nodes
            start = min(i, j) * nodes
            blocks[i, j] = own.diagonal(offset)[start : start + nodes]
        return blocks


class InterleavedMatrix(NodalMatrix):
    """A bilinear form as a block matrix over the nodes, each with its fields side by side.

    In that order an incomplete factorization pivots on the couplings of u and w, and so is stable.

    Attributes:
        mat: the matrix, as of the last `update`.
        points: the coordinates of this rank's vertices.
        is_on_vertices: whether those are its nodes.
    """

    mat: PETSc.Mat

    def __init__(self, form: ufl.Form) -> None:
        W = form.arguments()[0].function_space()
        if any(V.value_shape or V.boundary_set or V.dim() != W[0].dim() for V in W):
            raise InputError("InterleavedPC needs scalar fields that share their nodes")
        self.fields = len(W)
        self.comm = W.comm
        self.points = W[0].mesh().coordinates.dat.data_ro
        element = W[0].ufl_element()
        of_points = W[0].mesh().coordinates.ufl_element()
        self.is_on_vertices = element == of_points.sub_elements[0] and element.degree() == 1

    @abc.abstractmethod
    def update(self) -> PETSc.Mat:
        """Follow the form's coefficients. The result is a new object if its pattern has changed."""

    def times(self, values: Array, transposed: bool = False) -> Array:
        return product(self.mat, values.T, transposed).T


class ReorderedMatrix(InterleavedMatrix):
    """Has Firedrake assemble the form, and then reorders the rows and columns."""

    def __init__(self, form: ufl.Form, bcs: Sequence[fd.DirichletBC]) -> None:
        super().__init__(form)
        self._form = form
        self._bcs = bcs
        self._detector = ChangeDetector(form, self.comm)
        self._assembled: fd.MatrixBase | None = None

    def update(self) -> PETSc.Mat:
        if not self._detector.changed():
            return self.mat
        is_first = self._assembled is None
        self._assembled = fd.assemble(
            self._form, bcs=self._bcs, mat_type="aij", tensor=self._assembled
        )
        by_field = self._assembled.petscmat
        self.diagonal = FieldMatrix(by_field, self.fields).diagonal
        rows = self._reordered(by_field)
        if is_first:
            self.mat = self._allocate(rows)
        self.mat.setValuesCSR(rows.indptr.astype(PETSc.IntType), rows.indices, rows.data)
        self.mat.assemble()
        return self.mat

    def _reordered(self, mat: PETSc.Mat) -> sp.csr_array:
        """This rank's rows. Of a rank's n nodes, the unknown f·n + i becomes i·fields + f."""
        rows = own_rows(mat)
        starts = mat.getOwnershipRanges()
        owner = np.searchsorted(starts, rows.indices, side="right") - 1
        nodes = np.diff(starts) // self.fields
        field, node = np.divmod(rows.indices - starts[owner], nodes[owner])
        columns = starts[owner] + node * self.fields + field
        rows = sp.csr_array((rows.data, columns, rows.indptr), rows.shape)
        return rows[np.arange(rows.shape[0]).reshape(self.fields, -1).T.ravel()]

    def _allocate(self, rows: sp.csr_array) -> PETSc.Mat:
        blocks = rows.tobsr((self.fields, self.fields))
        blocks.sort_indices()
        pattern = blocks.indptr.astype(PETSc.IntType), blocks.indices.astype(PETSc.IntType)
        sizes = [(rows.shape[0], None)] * 2
        create = PETSc.Mat().createBAIJ if self.fields > 1 else PETSc.Mat().createAIJ
        return create(sizes, bsize=self.fields, csr=pattern, comm=self.comm)


@accelerated_by("matrix")
def interleaved_matrix(
    form: ufl.Form, bcs: Sequence[fd.DirichletBC], action: PETSc.Mat | None = None
) -> InterleavedMatrix:
    """The matrix of a form, yet to be updated. `action` is its `matfree` one, if that exists."""
    return ReorderedMatrix(form, bcs)


def product(mat: PETSc.Mat, values: Array, transposed: bool = False) -> Array:
    """A matrix times an array that holds this rank's part of a vector, in the array's shape."""
    x, y = mat.createVecs()
    x.array_w.reshape(values.shape)[:] = values
    if transposed:
        mat.multTranspose(x, y)
    else:
        mat.mult(x, y)
    result = y.array_r.reshape(values.shape).copy()
    x.destroy()
    y.destroy()
    return result


def dirichlet_mask(bcs: Sequence[fd.DirichletBC], shape: tuple[int, ...]) -> Array:
    """Whether each of this rank's unknowns has a Dirichlet condition, by field and node."""
    mask = np.zeros(shape, dtype=bool)
    for bc in bcs:
        mask[bc.function_space().index or 0, bc.nodes[bc.nodes < shape[1]]] = True
    return mask

"""The Jacobian of a mixed system as one assembled matrix for each block."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ..support.data import Array
from ..support.functions import ChangeDetector
from ..support.internals import LinearSystem
from .blocks import block_form, refuse


class BlockMatrix:
    """The blocks that are not zero, without boundary conditions. Only changed ones are assembled.

    A vector is an array of this rank's unknowns, with one field after another.

    Attributes:
        W: the mixed space.
        forms, mats: by equation and field.
        parts: for each field, its slice of a vector.
        fixed: which unknowns are given. Their rows and columns count as those of the identity.
    """

    def __init__(self, system: LinearSystem) -> None:
        if not isinstance(system.form, ufl.Form):
            raise refuse("its operator is not given as a UFL form")
        self.W = system.form.arguments()[1].function_space()
        if any(V.ufl_element().family() == "Real" for V in self.W):
            raise refuse("it has a field in the space R; put that into a fieldsplit of its own")
        self.comm = self.W.comm
        self._compiler_parameters = system.compiler_parameters
        places = np.ndindex(len(self.W), len(self.W))
        is_mixed = len(self.W) > 1
        blocks = {at: block_form(system.form, *at) if is_mixed else system.form for at in places}
        self.forms = {place: form for place, form in blocks.items() if form is not None}
        self.mats: dict[tuple[int, int], PETSc.Mat] = {}
        self._assembled: dict[tuple[int, int], fd.MatrixBase] = {}
        self._detectors = {at: ChangeDetector(form, self.comm) for at, form in self.forms.items()}
        self._row_sums: dict[bool, Array] = {}

        self._inputs = []
        for field in fd.Function(self.W).subfunctions:
            with field.dat.vec_ro as vector:
                self._inputs.append(vector.duplicate())
        self._outputs = [vector.duplicate() for vector in self._inputs]
        ends = np.cumsum([0, *(vector.local_size for vector in self._inputs)])
        self.parts = [slice(*ends[i : i + 2]) for i in range(len(self.W))]
        self.fixed = dirichlet_unknowns(system)

    def assemble(self) -> None:
        """Follow the form's coefficients."""
        for place, form in self.forms.items():
            if self._detectors[place].changed():
                self._assembled[place] = fd.assemble(
                    form,
                    mat_type="aij",
                    tensor=self._assembled.get(place),
                    form_compiler_parameters=self._compiler_parameters,
                )
                self.mats[place] = self._assembled[place].petscmat

    def times(
        self, x: Array, rows: Sequence[int], columns: Sequence[int], transposed: bool
    ) -> Array:
        """Some blocks of the matrix or of its transpose times a vector, with 0 in the other rows.

        Fixed unknowns get no special treatment.
        """
        y = np.zeros_like(x)
        for j in columns:
            self._inputs[j].array_w[:] = x[self.parts[j]]
        for i in rows:
            output = self._outputs[i]
            output.zeroEntries()
            for j in columns:
                if not transposed and (i, j) in self.mats:
                    self.mats[i, j].multAdd(self._inputs[j], output, output)
                if transposed and (j, i) in self.mats:
                    self.mats[j, i].multTransposeAdd(self._inputs[j], output, output)
            y[self.parts[i]] = output.array_r
        return y

    def row_sums(self, transposed: bool) -> Array:
        """Σ|Jᵢⱼ| over the columns of each field, by field and row. They are kept until `forget`."""
        if transposed not in self._row_sums:
            sums = np.zeros((len(self.parts), len(self.fixed)))
            for (i, j), mat in self.mats.items():
                if transposed:
                    sums[i, self.parts[j]] = _absolute_row_sums(mat.transpose(PETSc.Mat()))
                else:
                    sums[j, self.parts[i]] = _absolute_row_sums(mat)
            self._row_sums[transposed] = sums
        return self._row_sums[transposed]

    def forget(self) -> None:
        """Have the row sums found anew."""
        self._row_sums = {}

    def constrained(self, rows: Sequence[int], columns: Sequence[int]) -> list[list[PETSc.Mat]]:
        """Copies of some blocks, with the identity in the fixed rows of those on their diagonal."""
        for row, column in zip(rows, columns, strict=True):
            if not self.has_same_fixed(row, column):
                raise refuse(
                    f"a condition or bound on field {row} or {column} takes the place of another "
                    "field's equation; test each field's own equation with its test function"
                )
        copies = []
        for row, diagonal in zip(rows, columns, strict=True):
            copies.append(
                [self._constrained(row, column, column == diagonal) for column in columns]
            )
        return copies

    def has_same_fixed(self, i: int, j: int) -> bool:
        """Whether two fields have the same nodes, and are fixed at the same ones."""
        same = np.array_equal(self.fixed[self.parts[i]], self.fixed[self.parts[j]])
        return all(self.comm.allgather(same))

    def _constrained(self, row: int, column: int, on_diagonal: bool) -> PETSc.Mat | None:
        rows = self._outputs[row]
        columns = self._inputs[column]
        rows.array_w[:] = ~self.fixed[self.parts[row]]
        columns.array_w[:] = ~self.fixed[self.parts[column]]
        if (row, column) in self.mats:
            mat = self.mats[row, column].copy()
            mat.diagonalScale(rows, columns)
        elif on_diagonal:
            mat = PETSc.Mat().createAIJ((rows.sizes, columns.sizes), nnz=1, comm=self.comm)
            mat.setDiagonal(0 * rows)
        else:
            return None
        if on_diagonal:
            mat.setDiagonal(1 - rows, PETSc.InsertMode.ADD_VALUES)
        return mat


def dirichlet_unknowns(system: LinearSystem) -> Array:
    """Which of this rank's unknowns have a Dirichlet condition."""
    free = fd.Function(system.form.arguments()[1].function_space())
    for field in free.subfunctions:
        field.dat.data[...] = 1
    for bc in system.bcs:
        bc.zero(free)
    with free.dat.vec_ro as vector:
        return vector.array_r == 0


def _absolute_row_sums(mat: PETSc.Mat) -> Array:
    starts, _, values = mat.getValuesCSR()
    sums = np.add.reduceat(np.append(np.abs(values), 0), starts[:-1])
    return np.where(np.diff(starts) > 0, sums, 0)

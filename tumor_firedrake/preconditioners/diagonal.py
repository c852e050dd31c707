"""Approximate inverses of the diagonal blocks of a mixed system: a pair, or some other fields."""

import abc
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from ..support.data import Array
from ..support.internals import within_solve
from .blocks import Blocks
from .matrix import BlockMatrix
from .pairs import Pair


class Outer(NamedTuple):
    """What the solvers need of the preconditioner that holds them, and that they must not hold."""

    comm: PETSc.Comm
    prefix: str
    dm: PETSc.DM


class BlockSolver(abc.ABC):
    """Solves some equations, the `rows`, for some fields, the `columns`, with all others 0."""

    def __init__(self, matrix: BlockMatrix, rows: Sequence[int], columns: Sequence[int]) -> None:
        self.matrix = matrix
        self.rows = list(rows)
        self.columns = list(columns)

    @abc.abstractmethod
    def renew(self, outer: Outer) -> None:
        """Set it up for the matrix as it is, during the `outer` solve."""

    @abc.abstractmethod
    def solve(self, right: Sequence[Array], transposed: bool) -> Sequence[Array]:
        """From an array for each row to one for each column; if `transposed`, the other way."""


class _StackedSolver(BlockSolver):
    """One that hands its fields to a PETSc solver as one vector."""

    _ksp: PETSc.KSP

    def solve(self, right: Sequence[Array], transposed: bool) -> Sequence[Array]:
        self._b.array_w[:] = np.concatenate(right)
        if transposed:
            self._ksp.solveTranspose(self._b, self._x)
        else:
            self._ksp.solve(self._b, self._x)
        return np.split(self._x.array_r.copy(), np.cumsum([len(part) for part in right[:-1]]))

    def _create_ksp(self, outer: Outer, prefix: str, mat: PETSc.Mat) -> None:
        if hasattr(self, "_ksp"):
            self._ksp.destroy()
        self._ksp = PETSc.KSP().create(outer.comm)
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setType("preonly")
        self._ksp.setOperators(mat)
        self._x, self._b = mat.createVecs()


class SchurPair(_StackedSolver):
    """PETSc's `fieldsplit` on a pair, with the options of the outer preconditioner.

    The first split is eliminated. It is w, unless more of w is fixed than of u: no product of two
    factors is near the Schur complement on u then.
    """

    def __init__(self, matrix: BlockMatrix, pair: Pair, blocks: Blocks) -> None:
        super().__init__(matrix, (pair.balance, pair.potential), (pair.u, pair.w))
        self._blocks = blocks

    def renew(self, outer: Outer) -> None:
        matrix = self.matrix
        fixed = [matrix.fixed[matrix.parts[field]] for field in self.columns]
        counts = [matrix.comm.allreduce(int(part.sum())) for part in fixed]
        self._blocks.eliminated = "B" if counts[1] > counts[0] else "M"
        self._blocks.update()
        mats = matrix.constrained(self.rows, self.columns)
        for n in (0, 1):
            mats[n][n].setAttr("blocks", self._blocks)
            mats[n][n].setAttr("fixed", fixed[n])
        nest = PETSc.Mat().createNest(mats, comm=outer.comm)
        prefix = outer.prefix
        self._create_ksp(outer, prefix, nest)

        pc = self._ksp.pc
        with with_options(prefix, {"pc_type": "fieldsplit"}):
            pc.setFromOptions()
        order = (1, 0) if self._blocks.eliminated == "M" else (0, 1)
        pc.setFieldSplitIS(*((str(n), nest.getNestISs()[0][i]) for n, i in enumerate(order)))
        pc.setUp()
        for ksp, i in zip(pc.getFieldSplitSubKSP(), order, strict=True):
            dm = matrix.W[self.columns[i]].collapse().dm
            ksp.setDM(dm)
            ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)
            with within_solve(dm, outer.dm):
                set_up(ksp)


class AssembledSolver(_StackedSolver):
    """Any PETSc solver, on the assembled matrix of some fields.

    Args:
        prefix: that of its options, after the outer preconditioner's.
        defaults: the options that hold unless a `pc_type` is given there.
    """

    def __init__(
        self,
        matrix: BlockMatrix,
        rows: Sequence[int],
        columns: Sequence[int],
        prefix: str,
        defaults: Mapping[str, object],
    ) -> None:
        super().__init__(matrix, rows, columns)
        self._prefix = prefix
        self._defaults = flatten_parameters(dict(defaults))
        self._defaults.pop("mat_type", None)

    def renew(self, outer: Outer) -> None:
        mats = self.matrix.constrained(self.rows, self.columns)
        nest = PETSc.Mat().createNest(mats, comm=outer.comm)
        mat = mats[0][0] if len(mats) == 1 else nest.convert("aij", PETSc.Mat())
        prefix = outer.prefix + self._prefix
        mat.setOptionsPrefix(prefix)
        self._create_ksp(outer, prefix, mat)
        given = PETSc.Options(prefix)
        defaults = {key: x for key, x in self._defaults.items() if not given.hasName(key)}
        with with_options(prefix, {} if given.hasName("pc_type") else defaults):
            self._ksp.setFromOptions()
            if self._ksp.pc.getType() == "fieldsplit":
                splits = enumerate(nest.getNestISs()[0])
                self._ksp.pc.setFieldSplitIS(*((str(n), rows) for n, rows in splits))
            set_up(self._ksp)
            self._ksp.setUpOnBlocks()


def set_up(solver: PETSc.PC | PETSc.KSP) -> None:
    """Set a solver up, and pass on a Python exception itself rather than PETSc's code for it."""
    try:
        solver.setUp()
    except PETSc.Error as error:
        raise (error.__cause__ or error) from None


@contextmanager
def with_options(prefix: str, values: Mapping[str, object]) -> Iterator[None]:
    """Have some values in PETSc's database for a while."""
    options = PETSc.Options(prefix)
    before = {key: options.getString(key) for key in values if options.hasName(key)}
    for key, value in values.items():
        options[key] = value
    try:
        yield
    finally:
        for key in values:
            options.delValue(key)
        for key, value in before.items():
            options[key] = value
            options.hasName(key)  # which marks it as read again

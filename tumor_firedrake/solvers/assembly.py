"""A Jacobian as a block matrix over the nodes, of which only what changed is assembled again."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from ..support.data import Array
from ..support.errors import InputError
from ..support.forms import NodalBlocks, NotNodalError, Watch, lumped, split_lumped
from .cellwise import assemblers
from .storage import BlockMatrix

_NEGLIGIBLE = 1e-11
_UNFIT = "InterleavedPC needs scalar P1 or Q1 fields, with Dirichlet conditions only on a lone one"


class InterleavedMatrix:
    """A bilinear form on P1 or Q1 fields, with the fields of each node stored side by side.

    Lumped terms touch only the diagonal blocks and are evaluated at the nodes. Couplings that are
    zero, as those across the hypotenuse of a right triangle are, are left out. The first
    matrix is compared with Firedrake's `action` of the form; if they differ, Firedrake assembles
    the lumped terms too.

    Its methods take and return arrays of the shape (fields, own nodes), and `diagonal` has the
    shape (fields, fields, own nodes).
    """

    def __init__(
        self, form: ufl.Form, bcs: Sequence[fd.DirichletBC], action: PETSc.Mat | None = None
    ) -> None:
        """`action` is the form's `matfree` matrix, if one exists."""
        W = form.arguments()[0].function_space()
        self.fields, self.comm, self._form = len(W), W.comm, form
        if extract_type(form, ufl.classes.CoefficientDerivative):
            self._form = expand_derivatives(form)
        V = W.sub(0).collapse() if self.fields > 1 else W
        if bcs and self.fields > 1 or any(part.value_shape or part.dim() != V.dim() for part in W):
            raise InputError(_UNFIT)
        self._V, self.points = V, V.mesh().coordinates.dat.data_ro
        self._mass = fd.assemble(fd.TestFunction(V) * lumped(V.mesh())).dat.data_ro.copy()
        self._nodes = V.dof_dset.lgmap.indices[: len(self._mass)]
        self._held = held_nodes(bcs, len(self._mass)) if bcs else None
        self._action = action or fd.assemble(form, bcs=bcs, mat_type="matfree").petscmat
        self._divide(at_nodes=not self._anywhere(len(self.points) != len(self._mass)))

    def update(self) -> PETSc.Mat:
        """The matrix for the current coefficients: a new object if its pattern had to grow."""
        self._fill()
        if self._nodal and (self._anywhere(not self._nodal.exact) or not self._agrees()):
            self._divide(at_nodes=False)
            self._fill()
        if not self._agrees():
            raise InputError(_UNFIT)
        return self.mat

    def times(self, values: Array, transposed: bool = False) -> Array:
        x, y = self._work
        x.array_w.reshape(-1, self.fields)[:] = values.T
        (self.mat.multTranspose if transposed else self.mat.mult)(x, y)
        return y.array_r.reshape(-1, self.fields).T.copy()

    def row_sizes(self, sizes: Array) -> Array:
        """About the most that each row can be, for fields no larger than their `sizes`."""
        return np.asarray(2 * sizes @ np.abs(self.diagonal, out=self._scratch))

    def _divide(self, at_nodes: bool) -> None:
        """Sort the terms into those evaluated at the nodes and those that Firedrake assembles."""
        whole = list(self._form.integrals())
        nodal, others = split_lumped(self._form) if at_nodes else ([], whole)
        self._nodal = self._evaluator(nodal)
        if self._nodal is None:  # some term has no value at a node
            nodal = [term for term in nodal if self._evaluator([term])]
            self._nodal, others = self._evaluator(nodal), [t for t in whole if t not in nodal]
        if not others:  # the pattern comes from Firedrake
            self._nodal, others = None, whole
        blocks = dict(self._blocks(others))
        self._cellwise = assemblers(blocks, self._V)
        self._watches = {block: Watch(form, self.comm) for block, form in blocks.items()}
        self._values: dict[tuple[int, int], Array] = {}
        self._kept: Array | None = None
        self._checked = False

    def _evaluator(self, terms: list[ufl.Integral]) -> NodalBlocks | None:
        found = None
        with suppress(NotNodalError):
            found = NodalBlocks(sum(t.integrand() for t in terms), self.points) if terms else None
        return None if self._anywhere(found is None) else found

    def _blocks(self, terms: list[ufl.Integral]) -> Iterator[tuple[tuple[int, int], ufl.Form]]:
        if self.fields == 1:
            yield (0, 0), ufl.Form(terms)
            return

        def restrict(form: ufl.Form, number: int, field: int) -> ufl.Form:
            """UFL drops the zeros as it goes, if it is given the gradient as well."""
            mixed, scalar = self._form.arguments()[number], fd.Argument(self._V, number)
            units = {
                old: ufl.as_tensor([new * int(i == field) for i in range(self.fields)])
                for old, new in ((mixed, scalar), (ufl.grad(mixed), ufl.grad(scalar)))
            }
            return ufl.replace(form, units)

        for i in range(self.fields):
            row = restrict(ufl.Form(terms), 0, i)
            for j in range(0 if row.empty() else self.fields):
                if not (block := restrict(row, 1, j)).empty():
                    yield (i, j), block

    def _fill(self) -> None:
        changed = [block for block, watch in self._watches.items() if watch.changed()]
        for block in changed:
            starts, columns, self._values[block] = self._cellwise[block].assemble()
        if self._anywhere(self._kept is None or any(map(self._may_have_grown, changed))):
            needed = np.any([_significant(self._values[b], starts) for b in changed], axis=0)
            if self._anywhere(self._kept is None or bool((needed & ~self._kept).any())):
                if self._kept is not None:  # else it would go on growing, a few entries a step
                    needed |= self._reach_of_diffusion()
                self._allocate(starts, columns, needed)
                changed = list(self._values)

        for block in changed:
            self._cell_diagonal[block] = self._values[block][self._diagonal]
        self.diagonal[:] = self._cell_diagonal
        if self._nodal:
            for block, density in zip(self._nodal.blocks, self._nodal.evaluate(), strict=True):
                self.diagonal[block] += self._mass * density
        self._storage.write({block: self._values[block] for block in changed}, self.diagonal)
        if self._held is not None:
            self.mat.zeroRowsColumns(self._nodes[self._held])

    def _may_have_grown(self, block: tuple[int, int]) -> bool:
        """A quick look at the entries left out: whether any counts beside its diagonal."""
        values, (left_out, diagonal) = self._values[block], self._left_out
        return bool((np.abs(values[left_out]) > _NEGLIGIBLE * np.abs(values[diagonal])).any())

    def _reach_of_diffusion(self) -> Array:
        """The entries of a diffusion that differs from place to place and from axis to axis."""
        V, weight = self._V, fd.Function(self._V)
        weight.dat.data_wo[:] = np.random.default_rng(self.comm.rank).uniform(1, 2, len(self._mass))
        fluxes = zip(fd.grad(fd.TrialFunction(V)), fd.grad(fd.TestFunction(V)), strict=True)
        form = weight * sum(np.e**axis * a * b for axis, (a, b) in enumerate(fluxes)) * fd.dx
        starts, _, values = next(iter(self._cellwise.values())).like(form).assemble()
        return _significant(values, starts)

    def _agrees(self) -> bool:
        """Whether the matrix acts as Firedrake's does. One with NaN in it waits for its turn."""
        if self._checked:
            return True
        probe = np.random.default_rng(0).uniform(-1, 1, (self.fields, len(self._mass)))
        expected = product(self._action, probe)
        if self._anywhere(not np.isfinite(expected).all()):
            return True
        allowed = 1e-8 * (self.row_sizes(np.ones(self.fields)) + np.abs(expected))
        close = np.abs(self.times(probe) - expected) <= allowed
        self._checked = not self._anywhere(not close.all())
        return self._checked

    def _anywhere(self, flag: bool) -> bool:
        return bool(self.comm.allreduce(flag, op=MPI.LOR))

    def _allocate(self, starts: Array, columns: Array, needed: Array) -> None:
        n, k = len(self._mass), self.fields
        rows = np.repeat(np.arange(n), np.diff(starts))
        on_diagonal = columns == self._nodes[rows]
        kept = needed | on_diagonal if self._kept is None else needed | self._kept
        self._kept, self._diagonal = kept, np.flatnonzero(on_diagonal)
        self._left_out = np.flatnonzero(~kept), self._diagonal[rows[~kept]]
        self.diagonal, self._cell_diagonal, self._scratch = np.zeros((3, k, k, n))
        self._storage = BlockMatrix(rows, columns, kept, self._nodes, k, self.comm)
        self.mat = self._storage.mat
        self._work = self.mat.createVecs()


def product(mat: PETSc.Mat, values: Array, transposed: bool = False) -> Array:
    """One of Firedrake's matrices times an array of the shape (fields, own nodes)."""
    x, y = mat.createVecs()
    x.array_w[:] = values.ravel()
    (mat.multTranspose if transposed else mat.mult)(x, y)
    result = y.array_r.reshape(values.shape).copy()
    x.destroy(), y.destroy()
    return result


def held_nodes(bcs: Sequence[fd.DirichletBC], own: int) -> Array:
    """Those of this rank's `own` nodes that have a Dirichlet condition."""
    return np.concatenate([np.empty(0, dtype=int), *(bc.nodes[bc.nodes < own] for bc in bcs)])


def _significant(values: Array, starts: Array) -> Array:
    """The entries that are more than round-off beside the absolute sum of their row."""
    size = np.abs(values)
    return size > _NEGLIGIBLE * np.repeat(np.add.reduceat(size, starts[:-1]), np.diff(starts))

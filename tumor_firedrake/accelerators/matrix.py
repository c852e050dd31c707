"""The interleaved matrix, assembled in place and only in the blocks whose coefficients changed.

Four things make it faster than assembling and reordering:

- Lumped terms are evaluated at the nodes, by `lumped`.
- The other terms are added to entries whose places are found once for the mesh, by `cellwise`.
- A block that is a constant times a fixed form, such as τ(∇w, ∇v), is only scaled.
- Couplings that are zero, as those across the hypotenuse of a right triangle are, are left out.

The first matrix on each mesh is compared with Firedrake's action of the form on a random vector.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from ..solvers.matrices import InterleavedMatrix, dirichlet_mask, product
from ..support.data import Array
from ..support.errors import InputError
from ..support.forms import Expr, nodal_masses
from ..support.functions import ChangeDetector
from ..support.pointwise import NotNodalError
from .cellwise import assemblers
from .lumped import NodalBlocks, split_lumped
from .storage import BlockMatrix

_NEGLIGIBLE = 1e-11

Block = tuple[int, int]  # the fields of the test and the trial function


def interleaved_matrix(
    form: ufl.Form, bcs: Sequence[fd.DirichletBC], action: PETSc.Mat | None = None
) -> InterleavedMatrix:
    """Stands in for `solvers.matrices.interleaved_matrix`."""
    return InPlaceMatrix(form, bcs, action)


class InPlaceMatrix(InterleavedMatrix):
    """An `InterleavedMatrix` that keeps each block's values, and writes into PETSc's storage."""

    def __init__(
        self, form: ufl.Form, bcs: Sequence[fd.DirichletBC], action: PETSc.Mat | None = None
    ) -> None:
        super().__init__(form)
        W = form.arguments()[0].function_space()
        has_derivatives = extract_type(form, ufl.classes.CoefficientDerivative)
        self._form = expand_derivatives(form) if has_derivatives else form
        self._V = W.sub(0).collapse() if self.fields > 1 else W
        self.mass = nodal_masses(self._V)
        self._nodes = self._V.dof_dset.lgmap.indices[: len(self.mass)]
        field, node = np.nonzero(dirichlet_mask(bcs, (self.fields, len(self.mass))))
        rows = (self.fields * self._nodes[node] + field).astype(PETSc.IntType)
        self._dirichlet_rows = rows if bcs else None
        self._action = action or fd.assemble(form, bcs=bcs, mat_type="matfree").petscmat
        nodes_are_vertices = not self._anywhere(len(self.points) != len(self.mass))
        self._sort_terms(at_nodes=nodes_are_vertices)

    def update(self) -> PETSc.Mat:
        self._fill(self._follow_cell_terms())
        if self._nodal and (self._anywhere(not self._nodal.exact) or not self._agrees()):
            self._sort_terms(at_nodes=False)
            self._fill(self._follow_cell_terms())
        if not self._agrees():
            raise InputError("InterleavedPC cannot assemble this form; its fields need one element")
        return self.mat

    def is_semilinear_in(self, z: fd.Function) -> bool:
        """Whether all lumped terms are evaluated at the nodes, and no other term depends on z."""
        return self._has_all_at_nodes and z not in self._cell_coefficients

    def times_cell_terms(self, values: Array) -> Array:
        """The product with the terms that are not evaluated at the nodes, as they are now."""
        changed = self._follow_cell_terms()
        if changed:
            self._fill(changed)
        at_nodes = self.diagonal - self._cell_diagonal
        return np.asarray(self.times(values) - np.einsum("ijn,jn->in", at_nodes, values))

    def _sort_terms(self, at_nodes: bool) -> None:
        """Sort the terms into those evaluated at the nodes and those that Firedrake assembles."""
        every_term = list(self._form.integrals())
        nodal, others = split_lumped(self._form) if at_nodes else ([], every_term)
        self._nodal = self._evaluator(nodal)
        if self._nodal is None:  # some term has no value at a node
            nodal = [term for term in nodal if self._evaluator([term])]
            self._nodal = self._evaluator(nodal)
            others = [term for term in every_term if term not in nodal]
        if not others:  # the pattern comes from Firedrake
            self._nodal = None
            others = every_term
        self._has_all_at_nodes = self._nodal is not None and not split_lumped(ufl.Form(others))[0]
        self._cell_coefficients = set(ufl.Form(others).coefficients())
        self._nodal_detector = ChangeDetector(ufl.Form(nodal), self.comm)
        blocks = {}
        self._factors = {}
        for block, form in self._blocks(others):
            self._factors[block], blocks[block] = _factored(form)
        self._scales = dict.fromkeys(blocks, math.nan)
        self._cellwise = assemblers(blocks, self._V)
        self._detectors = {block: ChangeDetector(form, self.comm) for block, form in blocks.items()}
        self._values: dict[Block, Array] = {}
        self._kept: Array | None = None
        self._is_checked = False

    def _evaluator(self, terms: list[ufl.Integral]) -> NodalBlocks | None:
        found = None
        if terms:
            with suppress(NotNodalError):
                found = NodalBlocks(sum(term.integrand() for term in terms), self.points)
        return None if self._anywhere(found is None) else found

    def _blocks(self, terms: list[ufl.Integral]) -> Iterator[tuple[Block, ufl.Form]]:
        """Each block that is not zero, as a form on the scalar space."""
        if self.fields == 1:
            yield (0, 0), ufl.Form(terms)
            return
        for i in range(self.fields):
            row = self._restricted(ufl.Form(terms), 0, i)
            for j in range(0 if row.empty() else self.fields):
                block = self._restricted(row, 1, j)
                if not block.empty():
                    yield (i, j), block

    def _restricted(self, form: ufl.Form, number: int, field: int) -> ufl.Form:
        """With all but one field of an argument set to 0. UFL drops the zeros as it goes."""
        mixed = self._form.arguments()[number]
        scalar = fd.Argument(self._V, number)
        replacements = {
            old: ufl.as_tensor([new * int(i == field) for i in range(self.fields)])
            for old, new in ((mixed, scalar), (ufl.grad(mixed), ufl.grad(scalar)))
        }
        return ufl.replace(form, replacements)

    def _follow_cell_terms(self) -> list[Block]:
        """Assemble the blocks whose forms have changed. Returns all that must be written anew."""
        changed = [block for block, detector in self._detectors.items() if detector.changed()]
        for block in changed:
            starts, columns, self._values[block] = self._cellwise[block].assemble()
        if self._anywhere(self._kept is None or any(map(self._may_have_grown, changed))):
            needed = np.any([_significant(self._values[b], starts) for b in changed], axis=0)
            if self._anywhere(self._kept is None or bool((needed & ~self._kept).any())):
                if self._kept is not None:  # else it would go on growing, a few entries a step
                    needed |= self._pattern_of_any_diffusion()
                self._allocate(starts, columns, needed)
                changed = list(self._values)

        before = self._scales
        self._scales = {
            block: math.prod(constant.dat.data_ro.item() for constant in factors)
            for block, factors in self._factors.items()
        }
        return [b for b in self._values if b in changed or self._scales[b] != before[b]]

    def _fill(self, changed: list[Block]) -> None:
        """Write some blocks into the matrix, and the lumped terms as they are now."""
        if not self._nodal_detector.changed() and not changed:
            return
        for block in changed:
            values = self._values[block]
            self._cell_diagonal[block] = self._scales[block] * values[self._on_diagonal]
        self.diagonal[:] = self._cell_diagonal
        if self._nodal:
            for (i, j), density in zip(self._nodal.blocks, self._nodal.evaluate(), strict=True):
                self.diagonal[i, j] += self.mass * density
        couplings = {block: (self._scales[block], self._values[block]) for block in changed}
        self._storage.write(couplings, self.diagonal)
        if self._dirichlet_rows is not None:
            self.mat.zeroRowsColumns(self._dirichlet_rows)

    def _may_have_grown(self, block: Block) -> bool:
        """A quick look at the entries left out: whether any counts beside its diagonal."""
        values = self._values[block]
        diagonals = np.abs(values[self._diagonal_of_left_out])
        return bool((np.abs(values[self._left_out]) > _NEGLIGIBLE * diagonals).any())

    def _pattern_of_any_diffusion(self) -> Array:
        """The entries of a diffusion that differs from place to place and from axis to axis."""
        V = self._V
        weight = fd.Function(V)
        weight.dat.data_wo[:] = np.random.default_rng(self.comm.rank).uniform(1, 2, len(self.mass))
        fluxes = zip(fd.grad(fd.TrialFunction(V)), fd.grad(fd.TestFunction(V)), strict=True)
        form = weight * sum(np.e**axis * a * b for axis, (a, b) in enumerate(fluxes)) * fd.dx
        starts, _, values = next(iter(self._cellwise.values())).like(form).assemble()
        return _significant(values, starts)

    def _agrees(self) -> bool:
        """Whether the matrix acts as Firedrake's does. One with NaN in it waits for its turn."""
        if self._is_checked:
            return True
        probe = np.random.default_rng(0).uniform(-1, 1, (self.fields, len(self.mass)))
        expected = product(self._action, probe)
        if self._anywhere(not np.isfinite(expected).all()):
            return True
        allowed = 1e-8 * (self.row_bounds(np.ones(self.fields)) + np.abs(expected))
        close = np.abs(self.times(probe) - expected) <= allowed
        self._is_checked = not self._anywhere(not close.all())
        return self._is_checked

    def _anywhere(self, flag: bool) -> bool:
        return bool(self.comm.allreduce(flag, op=MPI.LOR))

    def _allocate(self, starts: Array, columns: Array, needed: Array) -> None:
        """Make a matrix with the `needed` entries, the diagonal, and all that it has had."""
        nodes = len(self.mass)
        rows = np.repeat(np.arange(nodes), np.diff(starts))
        on_diagonal = columns == self._nodes[rows]
        kept = needed | on_diagonal if self._kept is None else needed | self._kept
        self._kept = kept
        self._on_diagonal = np.flatnonzero(on_diagonal)
        self._left_out = np.flatnonzero(~kept)
        self._diagonal_of_left_out = self._on_diagonal[rows[~kept]]
        self.diagonal = np.zeros((self.fields, self.fields, nodes))
        self._cell_diagonal = np.zeros_like(self.diagonal)
        self._storage = BlockMatrix(rows, columns, kept, self._nodes, self.fields, self.comm)
        self.mat = self._storage.mat


def _factored(form: ufl.Form) -> tuple[list[fd.Constant], ufl.Form]:
    """Scalar constants and a form, whose product is the given form."""

    def split(term: Expr) -> tuple[list[fd.Constant], Expr]:
        if isinstance(term, fd.Constant):
            return [term], ufl.as_ufl(1)
        if not isinstance(term, ufl.classes.Product) or term.ufl_free_indices:
            return [], term
        (first, left), (second, right) = map(split, term.ufl_operands)
        return first + second, left * right

    if len(form.integrals()) > 1:
        return [], form
    (integral,) = form.integrals()
    constants, rest = split(integral.integrand())
    return constants, ufl.Form([integral.reconstruct(rest)])


def _significant(values: Array, starts: Array) -> Array:
    """The entries that are more than round-off beside the absolute sum of their row."""
    size = np.abs(values)
    return size > _NEGLIGIBLE * np.repeat(np.add.reduceat(size, starts[:-1]), np.diff(starts))

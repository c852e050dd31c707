"""The preconditioner of a mixed system: block Gauss–Seidel over its pairs and other fields."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse.csgraph import connected_components

from ..support.data import Array
from ..support.internals import LinearSystem
from .balanced import BalancedPair
from .blocks import Blocks, refuse
from .diagonal import AssembledSolver, BlockSolver, Outer, SchurPair
from .dictionaries import FLOW_SOLVER, SCALAR_SOLVER, asks_for_balanced
from .matrix import BlockMatrix
from .pairs import Couplings, Pair, field_names, named_fields
from .system import KeptPC, PreconditionedSystem


class BlockSystem(PreconditionedSystem):
    """A `BlockMatrix`, preconditioned by one sweep over the `solvers` of its diagonal blocks."""

    solvers: list[BlockSolver]

    def __init__(self, matrix: BlockMatrix, outer: PETSc.PC) -> None:
        self.matrix = matrix
        self._dirichlet = matrix.fixed.copy()
        self._outer = Outer(outer.comm, outer.getOptionsPrefix() or "", outer.getDM())

    def choose_solvers(self) -> None:
        """Called at each renewal, when it is known which unknowns are fixed."""

    def follow(self) -> None:
        self.matrix.assemble()

    def renew(self, active: Array | None) -> None:
        matrix = self.matrix
        matrix.fixed = self._dirichlet if active is None else self._dirichlet | active
        self._fixed = np.flatnonzero(matrix.fixed)
        matrix.assemble()
        matrix.forget()
        self.choose_solvers()
        for solver in self.solvers:
            solver.renew(self._outer)

    def multiply(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        fields = range(len(self.matrix.parts))
        y.array_w[:] = self.matrix.times(self._free_part(x), fields, fields, transposed)
        y.array[self._fixed] = x.array_r[self._fixed]

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        parts = self.matrix.parts
        residual = self._free_part(x)
        solution = np.zeros_like(residual)
        found: list[int] = []
        for solver in reversed(self.solvers) if transposed else self.solvers:
            rows = solver.columns if transposed else solver.rows
            columns = solver.rows if transposed else solver.columns
            if found:
                residual -= self.matrix.times(solution, rows, found, transposed)
                residual[self._fixed] = 0
            values = solver.solve([residual[parts[row]] for row in rows], transposed)
            for column, part in zip(columns, values, strict=True):
                solution[parts[column]] = part
            solution[self._fixed] = 0
            found += columns
        solution[self._fixed] = x.array_r[self._fixed]
        y.array_w[:] = solution

    def row_sizes(self, x: Array, transposed: bool) -> Array:
        matrix = self.matrix
        largest = np.array([np.abs(x[part]).max(initial=0.0) for part in matrix.parts])
        matrix.comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
        sizes = largest @ matrix.row_sums(transposed)
        for part, size in zip(matrix.parts, largest, strict=True):
            sizes[part][matrix.fixed[part]] = size
        return sizes

    def _free_part(self, x: PETSc.Vec) -> Array:
        values = x.array_r.copy()
        values[self._fixed] = 0
        return values


class CahnHilliardSystem(BlockSystem):
    """Each pair gets its Schur factors. Then each species gets a V-cycle, and a flow MUMPS."""

    renewal_cost = 20
    most_iterations = 60

    def __init__(self, source: LinearSystem, outer: PETSc.PC) -> None:
        super().__init__(BlockMatrix(source), outer)
        matrix = self.matrix
        if len(matrix.W) == 1:
            raise refuse("its space has one field")
        prefix = outer.getOptionsPrefix() or ""
        self._names = field_names(matrix.W)
        couplings = Couplings(matrix.W, matrix.forms, source.compiler_parameters)
        named = named_fields(PETSc.Options(prefix).getString("pairs", ""), self._names)
        self._pairs = [self._named_pair(couplings, u, w) for u, w in named] or couplings.pairs()
        if not self._pairs:
            if len(matrix.W) > 2:
                raise refuse(
                    "no two of its fields have one element, and each a gradient term in one "
                    "equation and a mass term in the other"
                )
            balance = int(Blocks(source).swapped)  # or it says what is amiss
            self._pairs = [Pair(0, 1, balance, 1 - balance)]
        self._blocks = [Blocks(source, pair) for pair in self._pairs]
        self._is_balanced = asks_for_balanced(prefix)
        self._others = self._other_solvers(couplings, prefix)
        self.solvers = []

    def __str__(self) -> str:
        names = [", ".join(self._names[i] for i in solver.columns) for solver in self.solvers]
        kinds = [type(solver).__name__ for solver in self.solvers]
        return "; ".join(f"{kind} for {of}" for kind, of in zip(kinds, names, strict=True))

    def choose_solvers(self) -> None:
        solvers: list[BlockSolver] = []
        for n, (pair, blocks) in enumerate(zip(self._pairs, self._blocks, strict=True)):
            is_balanced = self._is_balanced and BalancedPair.applies(self.matrix, pair)
            kind = BalancedPair if is_balanced else SchurPair
            is_kept = self.solvers and isinstance(self.solvers[n], kind)
            solvers.append(self.solvers[n] if is_kept else kind(self.matrix, pair, blocks))
        self.solvers = solvers + self._others

    def _named_pair(self, couplings: Couplings, u: int, w: int) -> Pair:
        pair = couplings.pair(u, w)
        if pair is None:
            raise refuse(
                f"{self._names[u]} and {self._names[w]} do not have one element, and each a "
                "gradient term in one equation and a mass term in the other"
            )
        return pair

    def _other_solvers(self, couplings: Couplings, prefix: str) -> list[BlockSolver]:
        """A field that diffuses stands alone, unless it and one that does not act on each other."""
        matrix = self.matrix
        paired = {field for pair in self._pairs for field in (pair.u, pair.w)}
        fields = np.array([field for field in range(len(matrix.W)) if field not in paired], int)
        rows = np.array(couplings.equation_of)[fields]
        acts = np.array([[(row, field) in matrix.forms for field in fields] for row in rows], bool)
        acts = acts.reshape(len(fields), len(fields))
        diffuses = couplings.stiffness[rows, fields] > 0
        count, group_of = connected_components(acts & acts.T & ~np.outer(diffuses, diffuses))

        solvers: list[BlockSolver] = []
        for group in (group_of == number for number in range(count)):
            names = [self._names[field] for field in fields[group]]
            if not acts[group][:, group].any():
                raise refuse(f"the equation of {names[0]} constrains the pair; take `auto`")
            defaults = SCALAR_SOLVER if diffuses[group].all() else FLOW_SOLVER
            own_prefix = _prefix_of(names, prefix)
            solvers.append(
                AssembledSolver(matrix, rows[group], fields[group], own_prefix, defaults)
            )
        return solvers


class CahnHilliardPC(KeptPC):
    """The block preconditioner for any system with one or more Cahn–Hilliard pairs (u, w).

    It finds the pairs from the Jacobian's form, or takes them from the option `pairs`. Each pair
    has the options of PETSc's `fieldsplit`, with the splits `fieldsplit_0_` for w and
    `fieldsplit_1_` for u whatever their names, as in the paper's section 6.3. Each other field has
    a solver under `fieldsplit_<name>_`.
    """

    def first_system(self, pc: PETSc.PC, source: LinearSystem) -> PreconditionedSystem:
        return CahnHilliardSystem(source, pc)


def _prefix_of(names: Sequence[str], outer_prefix: str) -> str:
    """That of the first of some fields for which there is an option, or else that of the first."""
    prefixes = [f"fieldsplit_{name}_" for name in names]
    keys = PETSc.Options().getAll()
    given = [one for one in prefixes if any(key.startswith(outer_prefix + one) for key in keys)]
    return (given or prefixes)[0]

"""The preconditioner of `solver_parameters("auto")`: the cheapest that serves a user's form."""

import logging

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import no_annotations

from ..preconditioners.coupled import BlockSystem, CahnHilliardSystem
from ..preconditioners.diagonal import AssembledSolver
from ..preconditioners.dictionaries import FLOW_SOLVER, LU, mark_as_read
from ..preconditioners.ilu import block_ilu
from ..preconditioners.matrix import BlockMatrix
from ..preconditioners.pairs import field_names, named_fields
from ..preconditioners.system import KeptPC, PreconditionedSystem
from ..support.data import Array
from ..support.errors import InputError
from ..support.internals import LinearSystem
from .matrices import InterleavedMatrix, interleaved_matrix
from .multigrid import SETUP_COST, Multigrid, prolongations

logger = logging.getLogger("tumor_firedrake")


class ILUSystem(PreconditionedSystem):
    """ILU(1) on the blocks of the nodes. It is the cheapest while the step is short."""

    renewal_cost = 8.0
    most_iterations = 60  # which cost about as much as a solve with the Schur factors

    def __init__(self, matrix: InterleavedMatrix) -> None:
        self.matrix = matrix
        self._active: Array | None = None
        self._pc: PETSc.PC | None = None

    def __str__(self) -> str:
        return "block ILU"

    def follow(self) -> None:
        self._mat = self.matrix.update()
        if self._active is not None:
            rows = self._mat.owner_range[0] + np.flatnonzero(self._active)
            self._mat = self._mat.copy()
            self._mat.zeroRowsColumns(rows.astype(PETSc.IntType))

    def renew(self, active: Array | None) -> None:
        self._active = None if active is None else self.from_firedrake(active)
        self.follow()
        if self._pc is not None:
            self._pc.destroy()
        self._pc = self._preconditioner(self._mat)

    def multiply(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        (self._mat.multTranspose if transposed else self._mat.mult)(x, y)

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        assert self._pc is not None
        (self._pc.applyTranspose if transposed else self._pc.apply)(x, y)

    def row_sizes(self, x: Array, transposed: bool) -> Array:
        matrix = self.matrix
        largest = np.abs(self.to_firedrake(x)).reshape(matrix.fields, -1).max(axis=1, initial=0.0)
        matrix.comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
        return self.from_firedrake(matrix.row_bounds(largest, transposed).ravel())

    def from_firedrake(self, values: Array) -> Array:
        return values.reshape(self.matrix.fields, -1).T.ravel()

    def to_firedrake(self, values: Array) -> Array:
        return values.reshape(-1, self.matrix.fields).T.ravel()

    def _preconditioner(self, mat: PETSc.Mat) -> PETSc.PC:
        return block_ilu(mat)


class MultigridSystem(ILUSystem):
    """Geometric multigrid with that ILU as its smoother, where the nodes fill a large lattice."""

    renewal_cost = SETUP_COST
    most_iterations = 30

    def __init__(self, matrix: InterleavedMatrix, transfers: list[PETSc.Mat]) -> None:
        super().__init__(matrix)
        self._transfers = transfers

    def __str__(self) -> str:
        return "monolithic multigrid"

    def _preconditioner(self, mat: PETSc.Mat) -> PETSc.PC:
        pc = PETSc.PC().createPython(Multigrid(self._transfers), comm=mat.comm)
        pc.setOperators(mat)
        pc.setReusePreconditioner(True)
        pc.setUp()
        return pc


class DirectSystem(BlockSystem):
    """MUMPS, whose factors are kept as a preconditioner. Its options are under `direct_`."""

    renewal_cost = 15.0
    most_iterations = 30  # never the reason to stop, since this is the last choice

    def __init__(self, source: LinearSystem, outer: PETSc.PC) -> None:
        super().__init__(BlockMatrix(source), outer)
        fields = range(len(self.matrix.W))
        defaults = FLOW_SOLVER if outer.getOperators()[0].getNullSpace() else LU
        self.solvers = [AssembledSolver(self.matrix, fields, fields, "direct_", defaults)]

    def __str__(self) -> str:
        return "MUMPS"


class AutoPC(KeptPC):
    """Tries multigrid, block ILU, `CahnHilliardPC` and MUMPS in turn, where each applies.

    It moves on for good when a solve takes too many iterations. That needs `EquilibratedGMRES`; any
    other Krylov solver gets `CahnHilliardPC` at once, whose options this takes.
    """

    def first_system(self, pc: PETSc.PC, source: LinearSystem) -> PreconditionedSystem:
        prefix = pc.getOptionsPrefix() or ""
        options = PETSc.Options(prefix)
        mark_as_read(prefix)
        W = source.form.arguments()[1].function_space()
        named_fields(options.getString("pairs", ""), field_names(W))
        self._source = source
        self._matrix: InterleavedMatrix | None = None
        self._choices = ["balanced", "direct"]
        self._reason = ""  # why the last preconditioner was given up
        can_break_off = options.getString("ksp_type", "") == "python"
        if can_break_off and all(V.ufl_element() == W[0].ufl_element() for V in W):
            self._choices[:0] = ["multigrid", "ilu"]
        return self._next_system(pc)

    @property
    def can_fall_back(self) -> bool:
        return bool(self._choices)

    @no_annotations
    def fall_back(self, pc: PETSc.PC) -> bool:
        if not self._choices:
            return False
        self._reason = f"{self.system} has taken too many iterations"
        self.system = self._next_system(pc)
        self.renew(pc)
        if pc.comm.rank == 0 and self._choices:
            logger.info("%s; going on with %s.", self._reason, self.system)
        return True

    def renew(self, pc: PETSc.PC) -> None:
        while True:
            try:
                return super().renew(pc)
            except InputError as refusal:  # the form is not one for this system after all
                if not self._choices:
                    raise
                self._reason = str(refusal)
                self.system = self._next_system(pc)

    def _next_system(self, pc: PETSc.PC) -> PreconditionedSystem:
        """The next that can be made for the form. The last one's refusal is passed on."""
        while True:
            try:
                system = self._system(self._choices.pop(0), pc)
            except InputError as refusal:
                if not self._choices:
                    raise
                self._reason = str(refusal)
            else:
                if system is not None:
                    return system

    def _system(self, choice: str, pc: PETSc.PC) -> PreconditionedSystem | None:
        source = self._source
        if choice == "direct" and pc.comm.rank == 0:
            logger.warning(
                "The preset auto turns to MUMPS, which is slow and needs much memory on a large "
                "mesh. The reason: %s.",
                self._reason.removesuffix("."),
            )
        if choice in ("balanced", "direct"):
            self._matrix = None
            return (CahnHilliardSystem if choice == "balanced" else DirectSystem)(source, pc)
        operator = pc.getOperators()[1]
        action = operator if operator.getType() == "python" and source.is_plain else None
        matrix = self._matrix = self._matrix or interleaved_matrix(source.form, source.bcs, action)
        if choice == "ilu":
            return ILUSystem(matrix)
        transfers = []
        if matrix.is_on_vertices and matrix.points.shape[1] == 2:  # in 3D its set-up costs too much
            transfers = prolongations(matrix.points, matrix.fields, matrix.comm)
        return MultigridSystem(matrix, transfers) if transfers else None

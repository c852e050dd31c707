"""A linear system with its preconditioner, and the PETSc preconditioner that keeps one."""

import abc

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from ..support.data import Array
from ..support.internals import LinearSystem, inactive_unknowns, linear_system, solver_context
from .blocks import refuse

_EVIDENCE = 5  # iterations, by which the rate of a solve is judged


class PreconditionedSystem(abc.ABC):
    """A Jacobian and an approximate inverse, on vectors of all unknowns in an order of their own.

    Attributes:
        renewal_cost: the price of `renew`, in iterations.
        most_iterations: those beyond which it is not worth going on, if there is another choice.
    """

    renewal_cost: float
    most_iterations: int

    @abc.abstractmethod
    def follow(self) -> None:
        """Bring `multiply` up to date with the form's coefficients."""

    @abc.abstractmethod
    def renew(self, active: Array | None) -> None:
        """Build the preconditioner for the present coefficients.

        `active` are the unknowns, in Firedrake's order, that a bound has taken out of the system.
        """

    @abc.abstractmethod
    def multiply(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        """y = Jx, or Jᵀx."""

    @abc.abstractmethod
    def precondition(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        """y ≈ J⁻¹x, or J⁻ᵀx."""

    @abc.abstractmethod
    def row_sizes(self, x: Array, transposed: bool) -> Array:
        """About |J| e, where e has in each field the largest magnitude that x has there."""

    def from_firedrake(self, values: Array) -> Array:
        """A vector in this system's order."""
        return values

    def to_firedrake(self, values: Array) -> Array:
        """The inverse of `from_firedrake`."""
        return values


class KeptPC(fd.PCBase):
    """Keeps a `PreconditionedSystem` from one Jacobian to the next, for as long as it serves.

    It is renewed once it has wasted as many iterations as a new one costs, by the count of its
    first solve. Under `vinewtonrsls`, PETSc's vectors lack the active unknowns, which count as 0.

    Attributes:
        system: the present one.
        is_exact: whether its product may stand in for that of PETSc's operator.
        is_fresh: whether its preconditioner was built for the present Jacobian.
    """

    system: PreconditionedSystem
    is_fresh: bool
    _count: int  # of applications since the Jacobian changed
    _fresh_count: int
    _wasted: int

    @abc.abstractmethod
    def first_system(self, pc: PETSc.PC, source: LinearSystem) -> PreconditionedSystem:
        """The system to begin with."""

    def fall_back(self, pc: PETSc.PC) -> bool:
        """Change to a more robust system, if there is one. Returns whether there was."""
        return False

    @property
    def can_fall_back(self) -> bool:
        """Whether there is one."""
        return False

    @no_annotations
    def initialize(self, pc: PETSc.PC) -> None:
        if not pc.getDM() or solver_context(pc.getDM()) is None:
            raise refuse("it is set up outside the solve of a Firedrake solver")
        source = linear_system(pc.getDM())
        operator, approximation = pc.getOperators()
        is_matrix_free = operator.getType() in ("python", "submatrix")
        self.is_exact = is_matrix_free and operator == approximation and source.is_plain
        self.system = self.first_system(pc, source)
        with fd.Function(source.form.arguments()[1].function_space()).dat.vec_ro as vector:
            self._x = vector.duplicate()
            self._y = vector.duplicate()
        self._active = self._find_active(pc)
        self.renew(pc)

    @no_annotations
    def update(self, pc: PETSc.PC) -> None:
        if self.is_fresh:
            self._fresh_count = self._count
        self._wasted += max(self._count - self._fresh_count, 0)
        self._count = 0
        self.is_fresh = False
        active = self._find_active(pc)
        same = np.array_equal(active, self._active)  # type: ignore[arg-type]
        self._active = active
        if self._wasted >= self.system.renewal_cost or not all(pc.comm.tompi4py().allgather(same)):
            self.renew(pc)

    @no_annotations
    def renew(self, pc: PETSc.PC) -> None:
        """Build the preconditioner for the present Jacobian."""
        self.system.renew(self._active)
        self.is_fresh = True
        self._count = 0
        self._fresh_count = 0
        self._wasted = 0

    def is_too_slow(self, iterations: int, digits: float, wanted: float) -> bool:
        """Whether to break off a solve that has gained some of the `wanted` digits so far.

        An old preconditioner is given up if it is set to waste more than a new one costs, and a new
        one if it is set to need more than its `most_iterations` and there is another choice.
        """
        expected = iterations * wanted / max(digits, 1e-3)
        if not self.is_fresh:
            is_due = iterations >= max(self._fresh_count, _EVIDENCE)
            return is_due and expected > self._fresh_count + self.system.renewal_cost
        most = self.system.most_iterations
        return self.can_fall_back and expected > most and iterations >= most / 3

    def embed(self, values: Array) -> Array:
        """One of PETSc's vectors as one of the system's."""
        if self._active is not None:
            whole = np.zeros(len(self._active))
            whole[~self._active] = values
            values = whole
        return self.system.from_firedrake(values)

    def restrict(self, values: Array) -> Array:
        """The inverse of `embed`."""
        values = self.system.to_firedrake(values)
        return values if self._active is None else values[~self._active]

    @property
    def size(self) -> int:
        """The number of the system's unknowns."""
        return int(self._x.size)

    def vector(self) -> PETSc.Vec:
        """A new vector of the system's."""
        return self._x.duplicate()

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        """The system's, counted."""
        self._count += 1
        self.system.precondition(x, y, transposed)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, transposed=False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, transposed=True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        super().view(pc, viewer)
        if viewer is not None and hasattr(self, "system"):
            viewer.printfASCII(f"{self.system}\n")

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        self._x.array_w[:] = self.embed(x.array_r)
        self.precondition(self._x, self._y, transposed)
        y.array_w[:] = self.restrict(self._y.array_r)

    def _find_active(self, pc: PETSc.PC) -> Array | None:
        """None if PETSc's matrix has all the unknowns."""
        size = pc.getOperators()[1].getSize()[0]
        if size == self._x.size:
            return None
        inactive = inactive_unknowns(pc.getDM())
        if inactive is None or inactive.size != size:
            raise refuse(f"its matrix has only {size} of the form's {self._x.size} unknowns")
        active = np.ones(self._x.local_size, dtype=bool)
        active[inactive.indices - self._x.owner_range[0]] = False
        return active

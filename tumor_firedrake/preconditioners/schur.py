"""The product of the Schur factors."""

import firedrake as fd
from firedrake.petsc import PETSc

from .blocks import Blocks, refuse
from .diagonal import set_up
from .factors import MassPC


class SchurProductPC(fd.PCBase):
    """The inverse of a Schur approximation Ŝ = ±L X⁻¹ R, as in the paper's section 6.

    It applies the preconditioners `left_`, `middle_` and `right_` in turn. The middle one
    multiplies by X when its `aux_pc_type` is `mat`. The sign is that of the Schur complement of M,
    times the option `product_sign`.
    """

    def initialize(self, pc: PETSc.PC) -> None:
        prefix = pc.getOptionsPrefix() or ""
        self._sign = PETSc.Options(prefix).getReal("product_sign", 1.0)
        self._work = pc.getOperators()[1].createVecRight()
        self.factors = []
        for name in ("left_", "middle_", "right_"):
            factor = PETSc.PC().create(pc.comm)
            factor.incrementTabLevel(1, parent=pc)
            factor.setDM(pc.getDM())
            factor.setOptionsPrefix(prefix + name)
            factor.setFromOptions()
            self.factors.append(factor)
        self.update(pc)
        middle = self.factors[1]
        if middle.getType() == "python" and isinstance(mass := middle.getPythonContext(), MassPC):
            _require_standard_layout(mass.blocks)
            self._sign *= mass.blocks.signs["B"] * mass.blocks.signs["M"]
            if mass.blocks.eliminated == "B":
                self.factors.reverse()

    def update(self, pc: PETSc.PC) -> None:
        for factor in self.factors:
            factor.setOperators(*pc.getOperators())
            set_up(factor)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        left, middle, right = self.factors
        left.apply(x, y)
        middle.apply(y, self._work)
        right.apply(self._work, y)
        y.scale(self._sign)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        left, middle, right = self.factors
        right.applyTranspose(x, y)
        middle.applyTranspose(y, self._work)
        left.applyTranspose(self._work, y)
        y.scale(self._sign)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        super().view(pc, viewer)
        for factor in getattr(self, "factors", ()):
            factor.view(viewer)

    def destroy(self, pc: PETSc.PC) -> None:
        for factor in getattr(self, "factors", ()):
            factor.destroy()


def _require_standard_layout(blocks: Blocks) -> None:
    if blocks.swapped:
        raise refuse("the gradients are in the diagonal blocks; swap the two test functions")

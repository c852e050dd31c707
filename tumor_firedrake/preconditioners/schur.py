"""The product of the Schur factors, and the split into w and u that it sits in."""

import firedrake as fd
from firedrake.petsc import PETSc

from ..support.internals import function_space
from .blocks import Blocks, refuse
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
            _set_up(factor)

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


class CahnHilliardPC(fd.PCBase):
    """PETSc's `fieldsplit` into w and u, with the same options, after a check of the form.

    The splits are `fieldsplit_0_` and `fieldsplit_1_` even if the subspaces have names, which PETSc
    would put in place of the numbers. The first is eliminated. It is w, unless Dirichlet conditions
    fix more of w than of u: no product of two factors is near the Schur complement on u then.
    """

    def initialize(self, pc: PETSc.PC) -> None:
        dm = pc.getDM()
        prefix = pc.getOptionsPrefix() or ""
        if (fields := len(function_space(dm))) > 2:
            raise refuse(f"its space has {fields} fields; give (u, w) a fieldsplit of their own")
        blocks = Blocks.of(pc, dm)
        _require_standard_layout(blocks)
        self.pc = PETSc.PC().create(pc.comm)
        self.pc.incrementTabLevel(1, parent=pc)
        self.pc.setOptionsPrefix(prefix)
        self.pc.setOperators(*pc.getOperators())
        options = PETSc.Options(prefix)
        options["pc_type"] = "fieldsplit"
        try:
            self.pc.setFromOptions()
        finally:
            options["pc_type"] = "python"
        constrained = [
            pc.comm.tompi4py().allreduce(_dirichlet_nodes(blocks.bcs, field)) for field in (0, 1)
        ]
        blocks.eliminated = "B" if constrained[1] > constrained[0] else "M"
        splits = [dm.createSubDM([i]) for i in ((1, 0) if blocks.eliminated == "M" else (0, 1))]
        self.pc.setFieldSplitIS(*((str(n), rows) for n, (rows, _) in enumerate(splits)))
        self.pc.setUp()
        for ksp, (_, part) in zip(self.pc.getFieldSplitSubKSP(), splits, strict=True):
            blocks.share(part)
            ksp.setDM(part)
            ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        self.pc.setUp()
        for ksp in self.pc.getFieldSplitSubKSP():
            _set_up(ksp)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.pc.apply(x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.pc.applyTranspose(x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        super().view(pc, viewer)
        if hasattr(self, "pc"):
            self.pc.view(viewer)


def _set_up(solver: PETSc.PC | PETSc.KSP) -> None:
    """Pass on a Python exception itself, rather than one PETSc error code for each level."""
    try:
        solver.setUp()
    except PETSc.Error as error:
        raise (error.__cause__ or error) from None


def _dirichlet_nodes(bcs: list[fd.DirichletBC], field: int) -> int:
    return len({node for bc in bcs if bc.function_space().index == field for node in bc.nodes})


def _require_standard_layout(blocks: Blocks) -> None:
    if blocks.swapped:
        raise refuse("the gradients are in the diagonal blocks; swap the two test functions")

"""The base of all Schur factors and auxiliary blocks: an operator stated in UFL."""

import abc

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from ..support.errors import InputError
from ..support.forms import Expr
from ..support.functions import ChangeDetector
from .blocks import Blocks


class BlockPC(fd.AuxiliaryOperatorPC):
    """An operator made from the Jacobian's blocks, assembled again only when it has changed.

    It takes the Dirichlet conditions of the field that it acts on.
    """

    @abc.abstractmethod
    def operator(self, b: Blocks, v: Expr, p: Expr) -> ufl.Form:
        """The bilinear form in the test function v and the trial function p."""

    def refresh(self, b: Blocks) -> None:
        """Update any coefficient that `operator` needs and the Jacobian does not have."""

    def form(
        self, pc: PETSc.PC, test: fd.Argument, trial: fd.Argument
    ) -> tuple[ufl.Form, list[fd.DirichletBC]]:
        self.blocks = Blocks.of(pc)
        if len(test.function_space()) > 1:
            raise InputError(f"{type(self).__name__} acts on one field; put it in a fieldsplit")
        if (tau := _time_step(pc)) is not None:
            self.blocks.tau = tau
        self._follow_coefficients()
        form = self.operator(self.blocks, test, trial)
        self._detector = ChangeDetector(form, pc.comm.tompi4py())
        self._detector.changed()
        operator = pc.getOperators()[1]
        if operator.getAttr("fixed") is not None:
            return form, []
        return form, _dirichlet_conditions(operator, test.function_space(), self.blocks.bcs)

    def initialize(self, pc: PETSc.PC) -> None:
        super().initialize(pc)
        self._fix_unknowns(pc)
        # Else multigrid and Krylov solvers would iterate on the Schur complement, not the factor.
        self.pc.setOperators(self.P.petscmat, self.P.petscmat)

    def update(self, pc: PETSc.PC) -> None:
        self._follow_coefficients()
        if self._detector.changed() or pc.getOperators()[1].getAttr("fixed") is not None:
            super().update(pc)
            self._fix_unknowns(pc)

    def _follow_coefficients(self) -> None:
        if self.blocks.follows_coefficients:
            self.blocks.update()
        self.refresh(self.blocks)

    def _fix_unknowns(self, pc: PETSc.PC) -> None:
        """Put the identity into the rows and columns that `CahnHilliardPC` has marked as fixed."""
        fixed = pc.getOperators()[1].getAttr("fixed")
        if fixed is not None:
            mat = self.P.petscmat
            mat.zeroRowsColumns((mat.owner_range[0] + np.flatnonzero(fixed)).astype(PETSc.IntType))


def _dirichlet_conditions(
    matrix: PETSc.Mat, V: WithGeometry, bcs: list[fd.DirichletBC]
) -> list[fd.DirichletBC]:
    """The conditions on whose nodes the matrix is the identity.

    Fields with one element share their DM, which therefore cannot tell whose matrix this is.
    """
    bcs = [bc for bc in bcs if bc.function_space().collapse() == V]
    if not bcs:
        return []
    x, y = matrix.createVecs()
    x.array[:] = np.random.default_rng(0).uniform(1, 2, x.local_size)
    matrix.mult(x, y)
    same = np.isclose(x.array_r, y.array_r, rtol=1e-13, atol=0)
    constrained = []
    for bc in bcs:
        rows = same[bc.nodes[bc.nodes < len(same)]]
        if V.comm.allreduce(int(rows.sum())) == V.comm.allreduce(len(rows)) > 0:
            constrained.append(bc.reconstruct(V=V, g=0))
    return constrained


def _time_step(pc: PETSc.PC) -> float | None:
    """The option `tau`, under the preconditioner's prefix or that of any solver around it."""
    words = (pc.getOptionsPrefix() or "").split("_")[:-1]
    for n in range(len(words), -1, -1):
        name = "_".join([*words[:n], "tau"])
        if (text := PETSc.Options().getString(name, "")) and (n or not words):
            try:
                if 0 < float(text) < float("inf"):
                    return float(text)
            except ValueError:
                pass
            raise InputError(f"the option tau must be a positive number, not {text!r}")
    return None

"""The Schur factors and auxiliary blocks, each an operator stated in UFL.

The Jacobian is [[B, C], [−A, M]], in the symbols of `Blocks`. Eliminating w leaves the Schur
complement S = B + C M⁻¹ A, which is of fourth order. Each Ŝ here is a product of two operators of
second order, which multigrid can invert. Each operator's own solver has the prefix `aux_`.
"""

import firedrake as fd
import ufl
from ufl import sqrt

from ..support.forms import Expr, lumped
from .base import BlockPC
from .blocks import Blocks


class MassPC(BlockPC):
    """M, the first block of section 6.3 and the middle of its Ŝ, with its sign in the Jacobian.

    Where `CahnHilliardPC` eliminates u in place of w, it is B.
    """

    def operator(self, b: Blocks, v: Expr, p: Expr) -> ufl.Form:
        block = b.M if b.eliminated == "M" else b.B
        return block(v if b.swapped else float(b.signs[b.eliminated]) * v, p)


class PotentialPC(BlockPC):
    """A, the first block of the paper's preconditioner for smooth GLSS (section 6.2)."""

    def operator(self, b: Blocks, v: Expr, p: Expr) -> ufl.Form:
        return b.A(v, p)


class PaperLeftPC(BlockPC):
    """C/√τ + B, the paper's left factor for GLSS (sections 6.2 and 6.3), where C is τK̂/2."""

    def operator(self, b: Blocks, v: Expr, p: Expr) -> ufl.Form:
        return b.C(v / sqrt(b.tau), p) + b.B(v, p)


class PaperRightPC(BlockPC):
    """√τ A + M, the paper's right factor for GLSS (sections 6.2 and 6.3)."""

    def operator(self, b: Blocks, v: Expr, p: Expr) -> ufl.Form:
        return b.A(sqrt(b.tau) * v, p) + b.M(v, p)


def _mass(v: Expr, p: fd.Argument) -> ufl.Form:
    """The lumped mass matrix, whatever factor the equations have."""
    return p * v * lumped(p.function_space().mesh())


class HKNZPotentialPC(BlockPC):
    """A₁ = (s²/ε) M + s K, the paper's block for w (section 6.1)."""

    def operator(self, b: Blocks, v: Expr, p: Expr) -> ufl.Form:
        s = b.k.regularization
        return _mass(s * s / b.k.epsilon * v, p) + b.K(s * v, p)


class HKNZNutrientPC(BlockPC):
    """A₂ = M/(2τ) + K/4, the paper's block for σ (section 6.1)."""

    def operator(self, b: Blocks, v: Expr, p: Expr) -> ufl.Form:
        return _mass(v / (2 * b.tau), p) + b.K(v / 4, p)


class HKNZFactorPC(HKNZPotentialPC):
    """√(ε/2τ) A₁ + (s/τ) M, both of the paper's factors for HKNZ (section 6.1)."""

    def operator(self, b: Blocks, v: Expr, p: Expr) -> ufl.Form:
        scaled = super().operator(b, sqrt(b.k.epsilon / (2 * b.tau)) * v, p)
        return scaled + _mass(b.k.regularization / b.tau * v, p)


class BalancedLeftPC(BlockPC):
    """⅔ (C + B l), with a nodal weight l in place of the constant √τ of section 6.3.

    The ⅔ moves the eigenvalues to either side of 1. docs/preconditioners.md derives l and r.
    """

    factor = 2 / 3

    def operator(self, b: Blocks, v: Expr, p: Expr) -> ufl.Form:
        return b.C(self.factor * v, p) + b.B(self.factor * v, b.shifts[0] * p)


class BalancedRightPC(BlockPC):
    """A + M r, with a nodal weight r in place of the constant 1/√τ of section 6.3."""

    def operator(self, b: Blocks, v: Expr, p: Expr) -> ufl.Form:
        return b.A(v, p) + b.M(v, b.shifts[1] * p)

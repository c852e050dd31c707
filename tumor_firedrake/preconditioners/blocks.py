"""The blocks [[B, C], [−A, M]] of a Cahn–Hilliard system, read from a solver's Jacobian form.

In the paper's section 6.3 they are M̃, τK̂/2, K̃ and M.
"""

from functools import cached_property
from types import SimpleNamespace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from ..support.data import Array
from ..support.errors import InputError
from ..support.forms import Expr
from ..support.internals import LinearSystem, linear_system, parent_dm, solver_context, sub_form
from .pairs import Pair
from .symbols import Symbols

# Where the length (ac)^¼ is below this fraction of a cell, the fourth-order term hardly counts.
_LEAST_LENGTH = 0.01

_OF_SOLVERS: "WeakKeyDictionary[object, Blocks]" = WeakKeyDictionary()


def refuse(reason: str) -> InputError:
    """The error for a form that these preconditioners cannot serve."""
    return InputError(f"the preconditioner needs a Cahn–Hilliard system in (u, w), but {reason}")


class Weights(NamedTuple):
    """The nodal weights of the balanced factors, as P1 functions.

    Attributes:
        plain: d, for which (C + Bd) M⁻¹ (A + M/d) is near the Schur complement.
        left, right: l and r, for which (C + Bl) M⁻¹ (A + Mr) is nearer still.
        ratio: λ, for which Bl is about λM.
    """

    plain: fd.Function
    left: fd.Function
    right: fd.Function
    ratio: fd.Function


class Blocks:
    """Two fields' part of a bilinear form, with the signs that make each block positive.

    A block is a function of a test and a trial function. docs/preconditioners.md has the weights.

    Args:
        pair: the fields and their equations. By default they are the first two, in the standard
            layout or in the paper's, where the equations have changed places and are scaled.

    Attributes:
        signs: by name, the sign that each block has in the form.
        swapped: whether the first two equations were found in the paper's layout.
        eliminated: "M" if the Schur complement is on u, and "B" if it is on w.
    """

    @classmethod
    def of(cls, pc: PETSc.PC) -> "Blocks":
        """Those that the matrix of `pc` carries; or those of the system that it is a field of."""
        carried = pc.getOperators()[1].getAttr("blocks")
        if carried is not None:
            return carried
        dm = parent_dm(pc.getDM())
        context = solver_context(dm)
        if context is None:
            raise refuse("it is set up outside the solve of a Firedrake solver")
        if context not in _OF_SOLVERS:
            _OF_SOLVERS[context] = cls(linear_system(dm))
        return _OF_SOLVERS[context]

    def __init__(self, system: LinearSystem, pair: Pair | None = None) -> None:
        self.bcs = system.bcs
        self.eliminated = "M"
        self._appctx = system.appctx
        self._tau: fd.Constant | None = None
        self._forms = _split(system.form, pair or Pair(0, 1, 0, 1))
        self._symbols = Symbols(list(self._forms.values()), system.compiler_parameters)
        self._has_weights = False
        self._free = np.ones((2, len(self._symbols.volumes)), dtype=bool)
        self._scale = fd.Constant(1.0)
        self._coefficients = self._read_coefficients()
        self._identify(may_be_swapped=pair is None)

    def A(self, test: Expr, trial: Expr) -> ufl.Form:
        """The stiffness matrix of the surface tension, plus the potential's second derivative."""
        return self._block("A", test, trial)

    def B(self, test: Expr, trial: Expr) -> ufl.Form:
        """The mass matrix, less τ times the growth rate."""
        return self._block("B", test, trial)

    def C(self, test: Expr, trial: Expr) -> ufl.Form:
        """τ times the stiffness matrix of the mobility."""
        return self._block("C", test, trial)

    def M(self, test: Expr, trial: Expr) -> ufl.Form:
        """The mass matrix of w, lumped if the form's is."""
        return self._block("M", test, trial)

    def K(self, test: Expr, trial: Expr) -> ufl.Form:
        """The stiffness matrix, (∇p, ∇v)."""
        return ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx

    @property
    def tau(self) -> Expr:
        """The time step, which no form tells apart from the mobility."""
        tau = self._appctx.get("tau") if self._tau is None else self._tau
        if tau is None:
            raise InputError(
                "this preconditioner needs the time step, which a form cannot tell: "
                'give it as the option "tau", or as a Constant under "tau" in appctx'
            )
        return tau

    @tau.setter
    def tau(self, value: float) -> None:
        self._tau = fd.Constant(value)

    @property
    def k(self) -> SimpleNamespace:
        """The model's parameters."""
        if "parameters" not in self._appctx:
            raise InputError(
                'this preconditioner needs the model\'s parameters, under "parameters" in appctx'
            )
        return self._appctx["parameters"]

    @property
    def weight(self) -> fd.Function:
        """The nodal weight d of `Weights`."""
        return self.weights.plain

    @property
    def shifts(self) -> list[fd.Function]:
        """The nodal weights l and r of `Weights`."""
        return [self.weights.left, self.weights.right]

    @cached_property
    def weights(self) -> Weights:
        """They follow the form's coefficients at each `update`."""
        self.update()
        weights = Weights(*(fd.Function(self._symbols.P1) for _ in Weights._fields))
        self._weigh(weights)
        self._has_weights = True
        return weights

    def update(self) -> None:
        """Follow the form's coefficients."""
        if self._symbols.detector.changed():
            self._coefficients = self._read_coefficients()
            self._rescale()
            if self._has_weights:
                self._weigh(self.weights)

    def set_fixed(self, u: fd.Function, w: fd.Function) -> None:
        """Say where u and w are given, by two functions that are 1 there and else 0.

        A given u is one with an infinite s, so l is 0 there. Likewise r is 0 where w is given.
        """
        P1 = self._symbols.P1
        at_vertices = [
            f if f.function_space() == P1 else fd.Function(P1).interpolate(f) for f in (u, w)
        ]
        free = np.array([f.dat.data_ro < 0.5 for f in at_vertices])
        if not all(P1.comm.allgather(np.array_equal(free, self._free))):
            self._free = free
            self._weigh(self.weights)

    @property
    def contrast(self) -> float:
        """The largest weight d over the least."""
        d = self.weights.plain.dat.data_ro
        return self._symbols.max(d) * self._symbols.max(1 / d)

    @property
    def follows_coefficients(self) -> bool:
        """Whether any block or weight in use needs an `update`."""
        return self._has_weights or self.swapped

    def _weigh(self, weights: Weights) -> None:
        """With B = bM, C = b(cK + gM), A = m(aK + sM) and the last block mM, and ρ = √(a/c)."""
        symbols = self._symbols
        (b, _), (g, c), (s, a), (m, _) = (
            self.signs[name] * self._coefficients[self._places[name]] for name in "BCAM"
        )
        b = np.maximum(abs(b), 1e-12 * symbols.max(abs(b)))
        m = np.maximum(abs(m), 1e-12 * symbols.max(abs(m)))
        g = g / b
        c = c / b
        s = s / m
        a = a / m
        # A mobility may vanish, and then ρ would be infinite.
        cell = symbols.volumes ** (1 / symbols.P1.mesh().topological_dimension)
        least = (_LEAST_LENGTH * cell) ** 4
        c = np.maximum(c, least / (symbols.max(a) or 1.0))
        a = np.maximum(a, least / symbols.max(c))
        rho = np.sqrt(a / c)
        s = s / rho
        g = g * rho
        stable = symbols.integrate(s + g >= 0) / symbols.integrate(np.ones_like(s))

        def shift(own: Array, other: Array) -> Array:
            """The two blocks are treated alike, since they change places in an adjoint form."""
            return np.maximum(1 / (np.maximum(other, 1) + stable * np.maximum(-own, 0)) - own, 0)

        left = shift(g, s) / rho * self._free[0]
        weights.plain.dat.data_wo[:] = 1 / (rho * np.maximum(s, 1))
        weights.left.dat.data_wo[:] = left
        weights.right.dat.data_wo[:] = shift(s, g) * rho * self._free[1]
        weights.ratio.dat.data_wo[:] = left * b / m

    def _read_coefficients(self) -> Array:
        """By row, column, order and vertex: the x₀ and x₁ of each block."""
        return self._symbols.at_vertices().reshape(2, 2, 2, len(self._symbols.volumes))

    def _identify(self, may_be_swapped: bool) -> None:
        """Find each block's place and sign."""
        totals = self._symbols.integrate(self._coefficients)
        mass = np.sign(totals[..., 0])
        stiffness = np.sign(totals[..., 1])
        on_diagonal = stiffness[0, 0] and not (stiffness[0, 1] or stiffness[1, 0])
        self.swapped = bool(may_be_swapped and on_diagonal)
        balance = int(self.swapped)
        potential = 1 - balance
        self._places = {"B": (balance, 0), "C": (balance, 1)}
        self._places |= {"A": (potential, 0), "M": (potential, 1)}
        B, M = (mass[self._places[name]] for name in "BM")
        C, A = (stiffness[self._places[name]] for name in "CA")
        if not (B and M and (A or C)):
            raise refuse("one equation lacks a mass term, or both lack the other field's gradient")
        # With its sign, the Schur complement B − C M⁻¹ A must add two terms of one sign. A growth
        # term outweighs the mass in a step that is too long, which is no fault of a model's form.
        if A * B * C * M > 0 and "parameters" not in self._appctx:
            raise refuse("its signs make the fourth-order term diffuse backwards")
        B = -A * C * M or B
        self.signs = {"A": A or -B * C * M, "B": B, "C": C or -A * B * M, "M": M}
        self._rescale()

    def _rescale(self) -> None:
        """The paper's layout has a factor on both equations, which the blocks are free of."""
        if self.swapped:
            factor = self._symbols.max(abs(self._coefficients[self._places["M"]][0]))
            self._scale.assign(1.0 if abs(factor - 1) < 1e-9 else 1 / factor)

    def _block(self, name: str, test: Expr, trial: Expr) -> ufl.Form:
        form = self._forms[self._places[name]]
        factor = float(self.signs[name]) * (self._scale if self.swapped else 1)
        return ufl.replace(form, dict(zip(form.arguments(), (factor * test, trial), strict=True)))


def block_form(form: ufl.Form, row: int, column: int) -> ufl.Form | None:
    """One block of a bilinear form on a mixed space; None if it is zero."""
    block = expand_derivatives(sub_form(form, row, column))
    return block if isinstance(block, ufl.Form) and len(block.arguments()) == 2 else None


def _split(form: ufl.Form, pair: Pair) -> dict[tuple[int, int], ufl.Form]:
    if not isinstance(form, ufl.Form):
        raise refuse("its operator is not given as a UFL form")
    elements = [V.ufl_element() for V in form.arguments()[0].function_space()]
    if len(elements) < 2:
        raise refuse("its space has one field")
    if elements[pair.u] != elements[pair.w] or elements[pair.u].reference_value_shape:
        raise refuse("its first two fields are not scalars with the same element")
    blocks = {}
    for i, row in enumerate((pair.balance, pair.potential)):
        for j, column in enumerate((pair.u, pair.w)):
            block = block_form(form, row, column)
            if block is None:
                raise refuse(f"equation {row} does not depend on field {column}")
            blocks[i, j] = block
    return blocks

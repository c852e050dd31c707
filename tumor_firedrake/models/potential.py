"""Potentials, and their derivatives."""

from collections.abc import Collection
from dataclasses import dataclass
from types import SimpleNamespace

import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from ..shapes.profile import Profile
from ..support.data import Array
from ..support.errors import InputError
from ..support.forms import Expr
from ..support.pointwise import NotNodalError
from .terms import Term, evaluate, values_of


@dataclass(frozen=True)
class Potential:
    """A potential split into two convex functions of u: ψ = `convex` − `expansive`.

    The paper's schemes take the first at the new time and the second at the old (section 3).
    """

    convex: Term
    expansive: Term

    def __call__(self, u: Expr) -> Expr:
        """ψ(u)."""
        return self.convex(u) - self.expansive(u)

    def within(self, k: SimpleNamespace) -> "Potential":
        """The potential with any further arguments of its parts, such as t, taken from k."""
        return Potential(
            lambda u: evaluate("psi.convex", self.convex, k, needs_u=True, u=u),
            lambda u: evaluate("psi.expansive", self.expansive, k, needs_u=True, u=u),
        )

    def profile(self, numbers: dict[str, float], names: Collection[str] = ()) -> Profile | None:
        """Its flat interface; None if it needs more than u and these numbers, such as x or t."""

        def psi(u: Array) -> Array:
            convex = values_of(self.convex, u, numbers, names)
            return convex - values_of(self.expansive, u, numbers, names)

        try:
            return Profile.of(psi)
        except (InputError, NotNodalError):
            return None


class _StripVariables(MultiFunction):
    """Puts each `ufl.variable` back to the expression that it labels."""

    expr = MultiFunction.reuse_if_untouched

    def variable(self, node: Expr, value: Expr, label: Expr) -> Expr:
        return value


def derivative_at(function: Term, u: Expr, order: int = 1) -> Expr:
    """The derivative of a function of one variable, at u."""
    variable = ufl.variable(u)
    value = ufl.as_ufl(function(variable))
    for _ in range(order):
        value = ufl.diff(value, variable)
    return map_expr_dag(_StripVariables(), remove_complex_nodes(expand_derivatives(value)))

"""What the paper's two models share: the terms that a user can replace in both."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from types import SimpleNamespace
from typing import cast

import numpy as np
import ufl
from ufl import dx, grad, inner

from ..shapes.profile import Profile, builtin_profile
from ..support.errors import InputError
from ..support.forms import Expr
from ..support.pointwise import NotNodalError
from .base import Model, Past
from .lattice import corrected_gradient
from .potential import Potential
from .terms import Term, Value, evaluate, is_term, is_uniform, values_of, varies, with_values


@dataclass(frozen=True, kw_only=True)
class BuiltinModel(Model):
    """A model with a mobility, a potential and a drift that can be given as terms.

    The `mobility` is a parameter, and a factor on the model's own, unless it is a Python function.
    """

    tensors = ("mobility",)

    mobility: Value | Term = 1.0
    psi: Potential | None = None
    drift: Value | Term | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.psi, Potential | None):
            raise InputError("psi must be a Potential")
        self._check_term("drift")

    def checked_parameter(self, name: str, value: Value | Term) -> Value | Term:
        if name == "mobility" and is_term(value):
            self._check_term(name)
        is_unset = name == "mobility" and value is None
        return super().checked_parameter(name, 1.0 if is_unset else value)

    @property
    def varying_parameters(self) -> dict[str, Value | Term]:
        found = super().varying_parameters
        if is_term(self.mobility):
            del found["mobility"]
        return found

    def coefficients(self, **replacements: Expr | float | None) -> SimpleNamespace:
        if is_term(self.mobility):
            replacements["mobility"] = 1.0
        return super().coefficients(**replacements)

    @cached_property
    def profile(self) -> Profile | None:
        if self.psi is None:
            return builtin_profile(self)
        return self.psi.profile(self._numbers, self._names)

    def _transport(
        self, k: SimpleNamespace, u: Expr, w: Expr, past: Past, own_mobility: Expr | float, v: Expr
    ) -> ufl.Form:
        """τ (m∇w − drift, ∇v), with the mobility m at the extrapolant of u."""
        if is_term(self.mobility):
            mobility: Expr | float = evaluate(
                "mobility", self.mobility, k, ranks=(0, 2), u=past.u_lag
            )
        elif self._is("mobility", 1):
            mobility = own_mobility
        else:
            mobility = own_mobility * k.mobility
        flux = mobility * grad(w)
        if self.drift is not None:
            flux -= evaluate("drift", self.drift, with_values(k, u=u, w=w), ranks=(1,))
        return past.tau * inner(flux, grad(v)) * dx

    def _gradient(self, k: SimpleNamespace, u: Expr, past: Past) -> Expr:
        """∇u in the equation of w, with the lattice's anisotropy taken out if cells are aligned."""
        if past.spacing is None or self.profile is None:
            return grad(u)
        sharpness = round(self.profile.sharpness, 3)
        return corrected_gradient(u, past.u_lag, k.epsilon, past.spacing, sharpness)

    def _bulk_mobility(self, own: float) -> float:
        """The mobility at u = 1, where the model's `own` has the given value.

        That also stands in for a term that needs more than u.
        """
        if not is_term(self.mobility):
            return own * float(cast(float, self.mobility))
        return own if self._term_mobility is None else self._term_mobility

    @cached_property
    def _term_mobility(self) -> float | None:
        try:
            term = cast(Term, self.mobility)
            return float(values_of(term, np.ones(1), self._numbers, self._names)[0])
        except (InputError, NotNodalError):
            return None

    @property
    def _names(self) -> tuple[str, ...]:
        """The fields, parameters and given values, which a term may ask for."""
        return (*self.field_names, *self.positive, *self.non_negative, *self.given)

    @cached_property
    def _numbers(self) -> dict[str, float]:
        """The parameters and given values that are the same everywhere."""
        values = {name: getattr(self, name) for name in self.positive + self.non_negative}
        values |= self.given
        return {n: float(x) for n, x in values.items() if isinstance(x, Real) or is_uniform(x)}

    def _is(self, name: str, number: float) -> bool:
        """Whether a parameter is just that plain number, so that the forms can do without it."""
        value = getattr(self, name)
        return isinstance(value, float | int) and value == number

    def _check_term(self, name: str) -> None:
        term = getattr(self, name)
        if term is not None and not varies(term):
            raise InputError(f"{name} must be a function that returns UFL, not {term!r}")

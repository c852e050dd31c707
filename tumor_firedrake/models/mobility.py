"""The mobility of the built-in models: a factor on their own, or a term in its place."""

from functools import cached_property
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..accuracy.profile import Profile, builtin_profile
from ..support.errors import InputError
from ..support.forms import NotNodalError
from .base import Model
from .potential import Potential
from .terms import Expr, evaluate, is_term, is_uniform, values_of


class Mobile(Model):
    """A model whose `mobility` is a parameter, unless it is a Python function."""

    mobility: Any
    psi: Potential | None
    tensors = ("mobility",)

    def checked_parameter(self, name: str, value: Any) -> Any:
        if name == "mobility" and is_term(value):
            self._check_terms(name)
        unset = name == "mobility" and value is None
        return super().checked_parameter(name, 1.0 if unset else value)

    @property
    def varying_parameters(self) -> dict[str, Any]:
        found = super().varying_parameters
        return {n: value for n, value in found.items() if n != "mobility" or not is_term(value)}

    @cached_property
    def profile(self) -> Profile | None:
        if self.psi is None:
            return builtin_profile(self)
        return self.psi.profile(self._numbers)

    @cached_property
    def _numbers(self) -> dict[str, float]:
        """The parameters and given values that are the same everywhere."""
        values = {name: getattr(self, name) for name in self.positive + self.non_negative}
        values |= self.given
        return {n: float(x) for n, x in values.items() if isinstance(x, Real) or is_uniform(x)}

    def _bulk_mobility(self, own: float) -> float:
        """The mobility at u = 1, where the model's `own` has the given value.

        That also stands in for a term that needs more than u.
        """
        if not is_term(self.mobility):
            return own * float(self.mobility)
        return own if self._term_mobility is None else self._term_mobility

    @cached_property
    def _term_mobility(self) -> float | None:
        try:
            return float(values_of(self.mobility, np.ones(1), self._numbers)[0])
        except (InputError, NotNodalError):
            return None

    def coefficients(self, **replacements: Expr) -> SimpleNamespace:
        return super().coefficients(
            **{"mobility": 1.0} if is_term(self.mobility) else {}, **replacements
        )

    def _mobility(self, k: SimpleNamespace, lag: Expr, own: Expr) -> Expr:
        if is_term(self.mobility):
            return evaluate("mobility", self.mobility, k, ranks=(0, 2), u=lag)
        return own if self._is("mobility", 1) else own * k.mobility

    def _is(self, name: str, number: float) -> bool:
        """Whether a parameter is just that plain number, so that the forms can do without it."""
        return isinstance(value := getattr(self, name), float | int) and value == number

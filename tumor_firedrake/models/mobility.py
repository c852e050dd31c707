"""The mobility of the built-in models: a factor on their own, or a term in its place."""

from types import SimpleNamespace
from typing import Any

from .base import Model
from .terms import Expr, evaluate, is_term


class Mobile(Model):
    """A model whose `mobility` is a parameter, unless it is a Python function."""

    mobility: Any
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

"""Further fields of a model, such as a drug."""

import keyword
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from types import SimpleNamespace

import ufl
from ufl import dx, grad, inner
from ufl.domain import extract_unique_domain

from ..maps import Map
from ..shapes import Shape
from ..support import checks
from ..support.data import Array
from ..support.errors import InputError
from ..support.forms import Expr, lumped
from .terms import Term, Value, checked_term, evaluate, with_values

# The names of the other fields, variables and solvers, and of the other arrays in the outputs.
_RESERVED: tuple[str, ...] = ("u", "w", "sigma", "t", "x", "phase", "nutrient", "where")
_RESERVED += ("points", "cells", "step", "time", "file", "allow_pickle")


def checked_name(name: object) -> str:
    """The name of a species or a given value, if terms and output files can use it."""
    text = name if isinstance(name, str) else ""
    is_plain = text.isascii() and text.isidentifier() and not keyword.iskeyword(text)
    if not is_plain or text[0] == "_" or text in _RESERVED:
        raise InputError(
            f"{name!r} cannot name a species or a given value; take a Python name that is none "
            f"of {', '.join(_RESERVED)}"
        )
    return text


@dataclass(frozen=True, eq=False)
class Species:
    """A further field c with c_t = ∇·(`diffusivity` ∇c − `drift`) + `source`.

    Args:
        name: what terms, `Simulation.field` and the outputs call it.
        diffusivity: a scalar or a matrix term.
        source: a scalar term.
        drift: a vector term, for any flux beside diffusion.
        initial: c at time 0, given as `Simulation`'s `nutrient` is.
        steady: whether c_t is dropped, so that c follows the other fields at once.
        coupled: whether it is solved for together with u and w, rather than after them. That costs
            more, and stays stable however strongly they act on each other.
        boundary: a term, the Dirichlet value of c. Without it nothing crosses.
        supply: the boundary tags that have it; by default all without a mirror or an inflow.
        floor: adaptive steps bound the error relative to c, or to this where c is smaller.
        solver_parameters: PETSc options laid over the preset.
    """

    name: str
    _: KW_ONLY
    diffusivity: Value | Term = 0.0
    source: Value | Term = 0.0
    drift: Value | Term | None = None
    initial: float | Expr | Array | Map | Shape | Term = 0.0
    steady: bool = False
    coupled: bool = False
    boundary: Value | Term | None = None
    supply: Sequence[int] | None = None
    floor: float = 1e-3
    solver_parameters: Mapping[str, object] | None = None

    def __post_init__(self) -> None:
        name = checked_name(self.name)
        for key in ("diffusivity", "source", "drift", "boundary"):
            if getattr(self, key) is not None or key in ("diffusivity", "source"):
                checked_term(f"{name}.{key}", getattr(self, key))
        if isinstance(self.diffusivity, int | float):
            checks.number(f"{name}.diffusivity", self.diffusivity, at_least=0)
        checks.flag(f"{name}.steady", self.steady)
        checks.flag(f"{name}.coupled", self.coupled)
        checks.number(f"{name}.floor", self.floor, above=0)
        checks.instance(f"{name}.solver_parameters", self.solver_parameters or {}, Mapping)
        if self.supply is not None and self.boundary is None:
            raise InputError(f"{name}.supply needs the value {name}.boundary")

    def residual(self, k: SimpleNamespace, c: Expr, past: Expr, tau: Expr, v: Expr) -> ufl.Form:
        """(c − `past` − τ source, v)_h + τ (diffusivity ∇c − drift, ∇v).

        If it is steady, c − `past` is dropped and τ is 1.
        """
        k = with_values(k, **{self.name: c})

        def term(key: str, *ranks: int) -> Expr:
            return evaluate(f"{self.name}.{key}", getattr(self, key), k, ranks=ranks)

        flux = term("diffusivity", 0, 2) * grad(c)
        if self.drift is not None:
            flux -= term("drift", 1)
        change = 0 if self.steady else c - past
        step = 1 if self.steady else tau
        reaction = (change - step * term("source", 0)) * v * lumped(extract_unique_domain(c))
        return reaction + step * inner(flux, grad(v)) * dx

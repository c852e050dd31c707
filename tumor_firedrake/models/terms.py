"""A user's terms: values that vary in space and time, and functions that return UFL."""

from collections.abc import Callable, Collection, Mapping
from numbers import Real
from types import SimpleNamespace
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from finat.ufl import VectorElement

from ..maps import ByTissue, Map
from ..support import checks
from ..support.data import Array
from ..support.errors import InputError
from ..support.forms import Expr
from ..support.functions import is_real
from ..support.pointwise import Nodal
from .arguments import TermCall

# What a coefficient can be given as. An array holds values over the domain's box.
Value: TypeAlias = float | Expr | Array | Map | ByTissue
# A function that names what it needs among t, x, the fields and the parameters, and returns UFL.
Term: TypeAlias = Callable[..., Expr]


class Namespace(SimpleNamespace):
    """The `k` of a model's forms. Its public attributes are all that a term can name.

    Args:
        _local: makes a named value into UFL on the current mesh.
        _declared: names that mean something, also where they have no value.
        _dimension: that of the domain.
    """

    _local: Callable[[str, Value], Expr]
    _declared: Collection[str]
    _dimension: int

    def __getattr__(self, name: str) -> Expr:
        raise AttributeError(
            f"k has no {name}; a model's parameter must be listed in `positive` or `non_negative`"
        )


def with_values(k: SimpleNamespace, **values: Expr) -> Namespace:
    """A copy of a namespace, in which some names have other values."""
    return Namespace(**vars(k) | values)


def varies(value: object) -> bool:
    """Whether a value is UFL, an array, a `Map` or a function, rather than a plain number."""
    is_array = isinstance(value, np.ndarray) and value.ndim > 0
    return is_array or isinstance(value, Expr | Map | ByTissue) or callable(value)


def is_term(value: object) -> bool:
    """Whether a value is a Python function. UFL can be called too."""
    return callable(value) and not isinstance(value, Expr)


def is_uniform(value: object) -> bool:
    """Whether a value is a scalar Firedrake constant, or function in the space R."""
    return (is_real(value) or isinstance(value, fd.Constant)) and not ufl.as_ufl(value).ufl_shape


def checked_term(name: str, value: Value | Term) -> Value | Term:
    """A number, a value that varies, or a term; anything else raises."""
    if isinstance(value, Real):
        return checks.number(name, value)
    if not varies(value):
        raise InputError(
            f"{name} must be a number, UFL, an array, a Map (for an image, from read_map) or a "
            f"function that returns UFL, not {value!r}"
        )
    return value


def evaluate(
    name: str,
    term: Value | Term,
    k: SimpleNamespace,
    *,
    ranks: tuple[int, ...] = (0,),
    needs_u: bool = False,
    **leading: Expr,
) -> Expr:
    """A term as UFL on the current mesh: a scalar, or a vector or matrix as `ranks` allows.

    A function gets each argument by its name, from `leading` and then from `k`. Its first ones may
    have names of the user's choice, and then take `leading` in order, as `TermCall` describes.
    `needs_u` says that the term makes no sense unless it depends on u.
    """
    shapes = [(k._dimension,) * rank for rank in ranks]
    if callable(term) and is_term(term):
        values = {key: value for key, value in vars(k).items() if key[0] != "_"}
        term = TermCall(name, term, leading, values, k._declared).result(shapes, needs_u=needs_u)
    if isinstance(term, np.ndarray) and term.shape == (k._dimension,) * 2 and ranks != (0,):
        raise InputError(
            f"{name} could be a matrix or values at the domain's corners; give as_matrix(...) for "
            "the one, or a Map for the other"
        )
    value = k._local(name, term)
    if ranks and value.ufl_shape not in shapes:
        allowed = " or ".join(map(str, shapes))
        raise InputError(f"{name} must have the shape {allowed}, not {value.ufl_shape}")
    return value


def values_of(
    term: Term, u: Array, numbers: Mapping[str, float], names: Collection[str] = ()
) -> Array:
    """A scalar term at some values of u. It raises if it needs more than u and the `numbers`.

    `names` are the model's fields, parameters and given values, none of which can stand for u.
    """
    variable = ufl.SpatialCoordinate(ufl.Mesh(VectorElement("Lagrange", ufl.interval, 1)))[0]
    k = Namespace(
        **numbers,
        _local=lambda name, value: ufl.as_ufl(value),
        _declared=("t", "x", *names),
        _dimension=1,
    )
    return Nodal(evaluate("a term", term, k, u=variable), u[:, None])()

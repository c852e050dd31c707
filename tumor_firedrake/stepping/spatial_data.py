"""The functions of position that a model's forms are given: sources, inflows and coefficients.

They are read from the forms themselves, so that those of a user's own equations are found too.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_type

from ..maps import Map
from ..support.data import Array
from ..support.forms import Expr
from ..support.functions import flat
from ..support.pointwise import Nodal, NotNodalError

# What an expression may depend on. `_OTHER` is all that has no value at a bare point.
_POSITION = "position"
_TIME = "time"
_FIELD = "field"
_OTHER = "other"
_NONLINEAR = (
    classes.MathFunction,
    classes.Condition,
    classes.MaxValue,
    classes.MinValue,
    classes.Abs,
    classes.Power,
    classes.Division,
)
_TYPICAL = 0.5  # stands for each field, where position and fields cannot be told apart
_ORIGIN = np.zeros((1, 3))


@dataclass(frozen=True, eq=False)
class Formula:
    """A scalar function of x. It counts while none of its `factors`, such as a switch, is zero."""

    expression: Expr
    factors: tuple[Expr, ...]

    def is_active(self) -> bool:
        """Whether it counts at present."""
        return all(Nodal(factor, _ORIGIN)()[0] != 0 for factor in self.factors)

    def at(self, points: Array) -> Array:
        """Its values at some points."""
        return Nodal(self.expression, points)()

    def inputs(self) -> bytes:
        """The values of its constants. While they stay the same, so does the function."""
        found = extract_type(self.expression, (fd.Constant, fd.Function))
        return b"".join(flat(one).tobytes() for one in sorted(found, key=lambda one: one.count()))


Datum = Formula | Map | fd.Function | Callable[[Array], Array]


class FormulaFinder:
    """Takes an expression apart into its largest parts that depend on x and not on the solution.

    Args:
        time: the constant that holds t.
        fields: the functions that hold the solution.
        opaque: constants that change with the step, and so are no part of any datum.
        replacements: what to put for the terminals that belong to one mesh.
    """

    def __init__(
        self,
        time: fd.Constant,
        fields: Collection[fd.Function],
        opaque: Collection[fd.Constant],
        replacements: Mapping[Expr, Expr],
    ) -> None:
        self._kinds: dict[Expr, frozenset[str]] = {time: frozenset([_TIME])}
        self._kinds |= dict.fromkeys(fields, frozenset([_FIELD]))
        self._kinds |= dict.fromkeys(opaque, frozenset([_OTHER]))
        typical = {f: _filled(f.ufl_shape, _TYPICAL) for f in fields}
        self._replacements = {**replacements, **typical}

    def formulas(self, node: Expr, factors: tuple[Expr, ...] = ()) -> Iterator[Formula]:
        """Those in an expression that is multiplied by some `factors`."""
        kinds = self._kinds_of(node)
        if _POSITION not in kinds or isinstance(node, classes.SpatialCoordinate):
            return
        whole = kinds == {_POSITION} or _OTHER not in kinds and isinstance(node, _NONLINEAR)
        if whole and not self._is_scaled(node) and (found := self._components(node)):
            yield from (Formula(component, factors) for component in found)
            return
        operands = node.ufl_operands
        if isinstance(node, classes.Conditional) and self._is_uniform(operands[0]):
            for branch, values in zip(operands[1:], [(1, 0), (0, 1)], strict=True):
                switch = self._without_mesh(ufl.conditional(operands[0], *values))
                yield from self.formulas(branch, (*factors, switch))
            return
        if isinstance(node, classes.Product):
            factors += tuple(
                self._without_mesh(part) for part in operands if self._is_uniform(part)
            )
        for operand in operands:
            yield from self.formulas(operand, factors)

    def _is_scaled(self, node: Expr) -> bool:
        """Whether a quotient's denominator is free of x, so that its numerator says it all."""
        return isinstance(node, classes.Division) and (
            _POSITION not in self._kinds_of(node.ufl_operands[1])
        )

    def _is_uniform(self, node: Expr) -> bool:
        return self._kinds_of(node) <= {_TIME} and bool(self._components(node))

    def _components(self, node: Expr) -> list[Expr]:
        """Its scalar parts, free of any mesh; none if they cannot be evaluated at bare points."""
        if isinstance(node, classes.Condition):
            node = ufl.conditional(node, 1, 0)
        if node.ufl_free_indices:
            return []
        node = self._without_mesh(node)
        parts = [node[index] if index else node for index in np.ndindex(node.ufl_shape)]
        try:
            for part in parts:
                Nodal(part, _ORIGIN)
        except NotNodalError:
            return []
        return parts

    def _without_mesh(self, node: Expr) -> Expr:
        return ufl.replace(node, self._replacements)

    def _kinds_of(self, node: Expr) -> frozenset[str]:
        if node not in self._kinds:
            kinds = frozenset[str]().union(*map(self._kinds_of, node.ufl_operands))
            if isinstance(node, classes.SpatialCoordinate):
                kinds = frozenset([_POSITION])
            elif _has_no_point_value(node) or (
                isinstance(node, classes.Derivative) and _FIELD in kinds
            ):
                kinds |= {_OTHER}
            self._kinds[node] = kinds
        return self._kinds[node]


def _filled(shape: tuple[int, ...], value: float) -> Expr:
    return ufl.as_tensor(np.full(shape, value).tolist()) if shape else ufl.as_ufl(value)


def _has_no_point_value(node: Expr) -> bool:
    if isinstance(node, fd.Function):
        return bool(node.ufl_element().family() != "Real")
    return isinstance(node, classes.Argument | classes.GeometricQuantity | classes.CellAvg)

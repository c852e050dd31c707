"""The values of a UFL expression at points, by NumPy. It needs no mesh and compiles nothing."""

import math
import operator
from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import scipy.special
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables
from ufl.algorithms.analysis import extract_type

from .data import Array
from .forms import Expr

Values = Array | float  # at each point, or the same at all

_OPERATIONS: dict[type, Callable[..., Values]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: np.divide,
    classes.Power: lambda x, y: np.asarray(x) ** y,
    classes.Abs: np.abs,
    classes.Conj: lambda x: x,
    classes.Real: lambda x: x,
    classes.Conditional: np.where,
    classes.MaxValue: np.fmax,
    classes.MinValue: np.fmin,
    classes.LT: operator.lt,
    classes.LE: operator.le,
    classes.GT: operator.gt,
    classes.GE: operator.ge,
    classes.EQ: operator.eq,
    classes.NE: operator.ne,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: scipy.special.erf,
}
_CHOICES = (classes.MaxValue, classes.MinValue, classes.BinaryCondition)


class NotNodalError(TypeError):
    """An expression holds something, such as a gradient, that has no value at a node."""


class Nodal:
    """A scalar UFL expression as a NumPy function of the current values at a set of nodes.

    Test and trial functions count as 1. So a lumped integral is the nodal masses times the value
    of its integrand, at a fraction of the cost of a loop over the cells.

    A maximum or minimum passes over NaN, as C's does. Compilers are free to treat NaN otherwise
    there and in comparisons, so `exact` turns false once one has got that far.
    """

    def __init__(self, expression: Expr | float, points: Array) -> None:
        self.exact = True
        self._points = points
        self._program: list[tuple[Callable[..., Values], list[int]]] = []
        self._slots: dict[Expr, int] = {}
        self._outputs = [self._compile(part) for part in self._parts(ufl.as_ufl(expression))]
        last_use = {i: n for n, (_, operands) in enumerate(self._program) for i in operands}
        self._last_use = last_use | dict.fromkeys(self._outputs, -1)

    def __call__(self) -> Array:
        """Its value at each point."""
        return self.evaluate()[0]

    def evaluate(self) -> list[Array]:
        """The values of each part of the expression."""
        values: list[Values | None] = []
        with np.errstate(all="ignore"):  # both branches of a conditional are evaluated
            for n, (operation, operands) in enumerate(self._program):
                values.append(operation(*[values[i] for i in operands]))
                for i in operands:
                    if self._last_use[i] == n:  # memory that is used again stays in the cache
                        values[i] = None
        size = len(self._points)
        return [np.broadcast_to(np.asarray(values[i], dtype=float), size) for i in self._outputs]

    def _parts(self, expression: Expr) -> Sequence[Expr]:
        """Scalars without free indices. What they have in common is evaluated once."""
        if extract_type(expression, (classes.Derivative, classes.CompoundTensorOperator)):
            expression = expand_derivatives(expression)
        return [expand_indices(strip_variables(expression))]

    def _compile(self, node: Expr) -> int:
        if node not in self._slots:
            if type(node) in _OPERATIONS:
                operation = _OPERATIONS[type(node)]
                operation = self._guarded(operation) if isinstance(node, _CHOICES) else operation
                step = operation, [self._compile(operand) for operand in node.ufl_operands]
            elif isinstance(node, classes.Indexed):
                tensor, index = node.ufl_operands
                step = self._reader(tensor, tuple(map(int, index))), []
            else:
                step = self._reader(node, ()), []
            self._slots[node] = len(self._program)
            self._program.append(step)
        return self._slots[node]

    def _guarded(self, operation: Callable[..., Values]) -> Callable[..., Values]:
        def choose(a: Values, b: Values) -> Values:
            self.exact = self.exact and not (np.isnan(a).any() or np.isnan(b).any())
            return operation(a, b)

        return choose

    def _reader(self, node: Expr, index: tuple[int, ...]) -> Callable[[], Values]:
        """A function that gives one component of a terminal."""
        if isinstance(node, classes.SpatialCoordinate):
            return _constant(self._points[:, index[0]])
        if isinstance(node, classes.ScalarValue | classes.Zero):
            return _constant(float(node))
        if isinstance(node, classes.Argument) and not node.ufl_shape:
            return _constant(1.0)
        if isinstance(node, fd.Constant):
            return lambda: node.dat.data_ro.reshape(node.ufl_shape)[index]
        if isinstance(node, fd.Function) and all(map(self._is_nodal, node.subfunctions)):
            columns = [(f, i) for f in node.subfunctions for i in range(math.prod(f.ufl_shape))]
            part, column = columns[np.ravel_multi_index(index, node.ufl_shape) if index else 0]
            width = math.prod(part.ufl_shape)
            return lambda: part.dat.data_ro.reshape(-1, width)[:, column]
        raise NotNodalError(f"{type(node).__name__} has no value at a node")

    def _is_nodal(self, function: fd.Function) -> bool:
        """Whether the function stores each of its components at the points, or once for all."""
        V = function.function_space()
        element = function.ufl_element()
        if function.dat.cdim != V.value_size or function.dat.dtype != float:
            return False
        if element.family() == "Real":
            return True
        linear = element.family() in ("Lagrange", "Q") and element.degree() == 1
        plain = linear and element.variant() in (None, "spectral", "equispaced")
        vertices = V.mesh().coordinates.dat.data_ro
        return plain and not V.boundary_set and np.array_equal(vertices, self._points)


def _constant(value: Values) -> Callable[[], Values]:
    return lambda: value

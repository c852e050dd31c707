"""How a linear form changes with the functions in it."""

import math
from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..meshing.space import Space
from ..support.data import Array
from ..support.forms import Expr, assembler_of
from ..support.functions import fill, flat, is_real


class Sensitivity:
    """The derivatives ∂F(λ)/∂f of a linear form F at a given λ, with respect to functions f.

    Those in P1 and in R share one assembly, as components of one vector-valued test function. The
    P1 basis sums to 1, so for a function in R the entries are added up.
    """

    def __init__(self, form: ufl.Form, space: Space) -> None:
        self._space = space
        self._multiplier = fd.Function(form.arguments()[0].function_space())
        self._functional = fd.action(form, self._multiplier)
        self._assemblers: dict[tuple[fd.Function, ...], Callable[[], list[Array]]] = {}

    def __call__(self, multiplier: Array, functions: Sequence[fd.Function]) -> list[Array]:
        """The derivative for each function, as an array like its `flat` values."""
        fill(self._multiplier, multiplier.ravel())
        key = tuple(functions)
        if key not in self._assemblers:
            self._assemblers[key] = self._assembler_for(functions)
        return self._assemblers[key]()

    def _assembler_for(self, functions: Sequence[fd.Function]) -> Callable[[], list[Array]]:
        space = self._space
        columns = {}
        width = 0
        apart = {}
        for f in functions:
            if is_real(f) or f.function_space() == space.of("CG", 1, f.ufl_shape):
                columns[f] = slice(width, width + math.prod(f.ufl_shape))
                width = columns[f].stop
            else:
                form = ufl.derivative(self._functional, f, fd.TestFunction(f.function_space()))
                apart[f] = _assembler(form, flat(f).size)
        together = _assembler(self._shared_form(columns, width), width * len(space.nodes.mass))

        def assemble() -> list[Array]:
            table = together().reshape(len(space.nodes.mass), width)
            found = {f: assembler() for f, assembler in apart.items()}
            for f, place in columns.items():
                part = table[:, place]
                found[f] = space.comm.allreduce(part.sum(axis=0)) if is_real(f) else part.ravel()
            return [found[f] for f in functions]

        return assemble

    def _shared_form(self, columns: dict[fd.Function, slice], width: int) -> ufl.Form | None:
        """The sum of the derivatives, each along its own components of one test function."""
        if not columns:
            return None
        test = fd.TestFunction(self._space.of("CG", 1, (width,)))
        components = [test[i] for i in range(width)]
        first, *others = (
            ufl.derivative(self._functional, f, _shaped(components[place], f.ufl_shape))
            for f, place in columns.items()
        )
        return sum(others, first)


def _assembler(form: ufl.Form | None, size: int) -> Callable[[], Array]:
    if form is not None:
        form = expand_derivatives(form)
    if form is None or form.empty():
        return lambda: np.zeros(size)
    assemble = assembler_of(form)
    return lambda: flat(assemble())


def _shaped(components: list[Expr], shape: tuple[int, ...]) -> Expr:
    """A tensor of a shape, from its components row by row."""
    if not shape:
        return components[0]
    size = len(components) // shape[0]
    rows = [components[i * size : (i + 1) * size] for i in range(shape[0])]
    return ufl.as_tensor([_shaped(row, shape[1:]) for row in rows])

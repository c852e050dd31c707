"""How a linear form changes with the functions in it."""

import math
from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from ufl.algorithms import expand_derivatives

from ..meshing.space import Space
from ..support.data import Array
from .coefficients import fill, flat


class Sensitivity:
    """The derivatives of form(λ) with respect to functions, as arrays like their `flat` values.

    Those in P1 and in R share one assembly, as components of one vector-valued test function. The
    P1 basis sums to 1, so for a function in R the entries are added up.
    """

    def __init__(self, form: ufl.Form, space: Space) -> None:
        self._form, self._space = form, space
        self._multiplier: fd.Function | None = None
        self._plans: dict[tuple[fd.Function, ...], Callable[[], list[Array]]] = {}

    def __call__(self, multiplier: Array, inputs: Sequence[fd.Function]) -> list[Array]:
        if self._multiplier is None:
            self._multiplier = fd.Function(self._form.arguments()[0].function_space())
        fill(self._multiplier, multiplier.ravel())
        if (key := tuple(inputs)) not in self._plans:
            self._plans[key] = self._plan(inputs)
        return self._plans[key]()

    def _plan(self, inputs: Sequence[fd.Function]) -> Callable[[], list[Array]]:
        space, scalar = self._space, fd.action(self._form, self._multiplier)
        columns, width = {}, 0
        for f in inputs:
            if _is_real(f) or f.function_space() == space.of("CG", 1, f.ufl_shape):
                columns[f] = slice(width, width := width + math.prod(f.ufl_shape))
        together = _assembler(None, 0)
        if columns:
            q = fd.TestFunction(space.of("CG", 1, (width,)))
            slopes = [
                ufl.derivative(scalar, f, _shaped([q[i] for i in range(width)[at]], f.ufl_shape))
                for f, at in columns.items()
            ]
            together = _assembler(sum(slopes[1:], slopes[0]), width * len(space.mass))
        apart = {
            f: _assembler(
                ufl.derivative(scalar, f, fd.TestFunction(f.function_space())), flat(f).size
            )
            for f in inputs
            if f not in columns
        }

        def assemble() -> list[Array]:
            table = together().reshape(len(space.mass), width)
            found = {f: assembler() for f, assembler in apart.items()}
            for f, at in columns.items():
                part = table[:, at]
                found[f] = space.comm.allreduce(part.sum(axis=0)) if _is_real(f) else part.ravel()
            return [found[f] for f in inputs]

        return assemble


def _assembler(form: ufl.Form | None, size: int) -> Callable[[], Array]:
    if form is None or (form := expand_derivatives(form)).empty():
        return lambda: np.zeros(size)
    assembler = get_assembler(form)
    return lambda: flat(assembler.assemble())


def _shaped(components: list[ufl.core.expr.Expr], shape: tuple[int, ...]) -> ufl.core.expr.Expr:
    if not shape:
        return components[0]
    size = len(components) // shape[0]
    parts = [components[i * size : (i + 1) * size] for i in range(shape[0])]
    return ufl.as_tensor([_shaped(part, shape[1:]) for part in parts])


def _is_real(function: fd.Function) -> bool:
    return bool(function.ufl_element().family() == "Real")

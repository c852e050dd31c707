"""The vector–Jacobian product of each operation.

An adjoint holds the derivatives of some number with respect to the newest entries of a history, in
the shape (times, fields, own nodes). `reverse` takes the one after an operation to the one before.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import singledispatch
from typing import TypeAlias

import firedrake as fd
import numpy as np

from ..models.base import U
from ..stepping.coefficients import ControlValues
from ..stepping.history import History
from ..stepping.operations import (
    Assign,
    Operation,
    Overwrite,
    Remesh,
    Resect,
    Restart,
    Sweep,
    TimeStep,
)
from ..support.data import Array
from ..support.functions import Coefficient
from .subproblems import projection_vjp, proxy_vjp, subproblem_vjp

Gradient: TypeAlias = dict[Coefficient, Array]  # for each of the user's, like its `flat` values


@dataclass(frozen=True)
class ForwardPass:
    """The point at which an operation is differentiated.

    Attributes:
        before, after: the histories on either side of it.
        controls: the values that stood in for some of its sources.
        wanted: the sources whose derivatives are asked for.
    """

    before: History
    after: History
    controls: ControlValues
    wanted: Collection[Coefficient]


@singledispatch
def reverse(operation: Operation, at: ForwardPass, adjoint: Array) -> tuple[Array, Gradient]:
    """The adjoint before an operation, and the operation's part of the gradient."""
    raise NotImplementedError(f"{type(operation).__name__} has no adjoint")


def accumulate(gradient: Gradient, part: Gradient) -> None:
    """Add a part to a gradient."""
    for source, values in part.items():
        gradient[source] = gradient.get(source, 0) + values


@reverse.register
def _time_step(step: TimeStep, at: ForwardPass, adjoint: Array) -> tuple[Array, Gradient]:
    adjoint = np.concatenate([adjoint, np.zeros_like(adjoint[:1])])
    gradient = _reverse_sweep(step, at, adjoint)
    return adjoint[1:], gradient


@reverse.register
def _restart(restart: Restart, at: ForwardPass, adjoint: Array) -> tuple[Array, Gradient]:
    """The fields that it does not solve for pass through unchanged."""
    new_and_old = np.array([adjoint[0], np.zeros_like(adjoint[0])])
    gradient = _reverse_sweep(restart, at, new_and_old)
    result = np.zeros_like(adjoint)
    result[0] = new_and_old.sum(axis=0)
    return result, gradient


def _reverse_sweep(sweep: Sweep, at: ForwardPass, adjoint: Array) -> Gradient:
    """Pass the adjoint of the new fields, `adjoint[0]`, back through the solves in place.

    What reaches the history is added to `adjoint[1:]`.
    """
    gradient: Gradient = {}
    fields = at.after.latest
    sweep.load_proxies(at.controls)
    for index, (subproblem, _, _) in reversed(list(enumerate(sweep.solves))):
        seed = adjoint[0, subproblem.fields]
        adjoint[0, subproblem.fields] = 0.0
        if not subproblem.space.nodes.any(seed != 0):
            continue
        combinations = sweep.load(index, fields, at.before)
        proxies = [proxy for proxy in subproblem.proxies if proxy.source in at.wanted]
        functions = [*combinations, *(proxy.local for proxy in proxies)]
        solution = fields[subproblem.fields]
        derivatives = subproblem_vjp(subproblem, solution, seed, functions, sweep.choice)
        for (field, weights), derivative in zip(combinations.values(), derivatives, strict=False):
            adjoint[: len(weights), field] += np.outer(weights, derivative)
        for proxy, derivative in zip(proxies, derivatives[len(combinations) :], strict=True):
            accumulate(gradient, {proxy.source: proxy_vjp(proxy, derivative)})
    return gradient


@reverse.register
def _remesh(remesh: Remesh, at: ForwardPass, adjoint: Array) -> tuple[Array, Gradient]:
    """The meshes count as given: the choice of the cells is not differentiated."""
    values = np.array(at.before.values[: len(adjoint)])
    result = np.zeros((len(adjoint), *at.before.latest.shape))
    result[: len(values)] = remesh.transfer.vjp(values, adjoint[: len(values)])
    return result, {}


@reverse.register
def _resect(resect: Resect, at: ForwardPass, adjoint: Array) -> tuple[Array, Gradient]:
    result = adjoint.copy()
    result[0, U] *= at.after.latest[U] != -1
    return result, {}


@reverse.register
def _overwrite(overwrite: Overwrite, at: ForwardPass, adjoint: Array) -> tuple[Array, Gradient]:
    result = adjoint.copy()
    result[0, overwrite.field] = 0.0
    return result, {overwrite.function: adjoint[0, overwrite.field].copy()}


@reverse.register
def _assign(assign: Assign, at: ForwardPass, adjoint: Array) -> tuple[Array, Gradient]:
    seed = adjoint[0, assign.field]
    epsilon = assign.width(at.controls)
    chi = assign.indicator(epsilon)
    result = adjoint.copy()
    result[0, assign.field] *= 1 - chi

    gradient: Gradient = {}
    expression = assign.expression
    proxies = [one for one in expression.proxies if one.source in at.wanted] if expression else []
    if expression and proxies:
        expression.load_proxies(at.controls)
        derivatives = projection_vjp(expression, chi * seed, [proxy.local for proxy in proxies])
        for proxy, derivative in zip(proxies, derivatives, strict=True):
            gradient[proxy.source] = proxy_vjp(proxy, derivative)

    if isinstance(assign.epsilon, fd.Function) and assign.epsilon in at.wanted:
        # Profiles are NumPy's work, so this one derivative is a central difference.
        old = at.before.latest[assign.field]
        change = 1e-5 * epsilon
        wider = assign.blended(old, at.controls, epsilon + change)
        thinner = assign.blended(old, at.controls, epsilon - change)
        in_epsilon = assign.space.comm.allreduce(seed @ (wider - thinner)) / (2 * change)
        accumulate(gradient, {assign.epsilon: np.array([in_epsilon])})
    return result, gradient

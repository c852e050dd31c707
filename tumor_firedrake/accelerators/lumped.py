"""The lumped terms of a form, evaluated once at each node instead of once in each cell.

A lumped integral ∫ c p v dx_h is the diagonal matrix with the entries mᵢ c(xᵢ), where mᵢ are the
nodal masses.
"""

import operator
from collections.abc import Sequence
from functools import partial

import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_type

from ..support.forms import VERTEX_QUADRATURE, Expr
from ..support.pointwise import Nodal, NotNodalError


def split_lumped(form: ufl.Form) -> tuple[list[ufl.Integral], list[ufl.Integral]]:
    """The lumped integrals over the whole mesh, and the others."""
    parts: tuple[list[ufl.Integral], list[ufl.Integral]] = ([], [])
    for integral in form.integrals():
        whole = integral.integral_type() == "cell" and integral.subdomain_id() == "everywhere"
        at_nodes = integral.metadata() == VERTEX_QUADRATURE
        parts[0 if whole and at_nodes else 1].append(integral)
    return parts


class NodalBlocks(Nodal):
    """The integrand of a form on scalar fields, with a part for each nonzero block.

    `blocks` has the field of each of the form's arguments, for each part.
    """

    def _parts(self, expression: Expr) -> Sequence[Expr]:
        blocks = _split_blocks(super()._parts(expression)[0])
        self.blocks = [tuple(field for _, field in key) for key in blocks]
        return list(blocks.values())


def _split_blocks(node: Expr) -> dict[tuple[tuple[int, int], ...], Expr]:
    """The factors in a multilinear scalar of each product of the arguments' components.

    A key lists pairs of an argument's number and its component.
    """
    operands = node.ufl_operands
    terminal = operands[0] if isinstance(node, classes.Indexed) else node
    if isinstance(terminal, classes.Argument):
        return {((terminal.number(), int(operands[1][0]) if operands else 0),): ufl.as_ufl(1.0)}
    if isinstance(node, classes.Zero):
        return {}
    if isinstance(node, classes.Conj | classes.Real):
        return _split_blocks(operands[0])
    if isinstance(node, classes.Division):
        return {key: value / operands[1] for key, value in _split_blocks(operands[0]).items()}
    if not isinstance(node, classes.Sum | classes.Product | classes.Conditional):
        if extract_type(node, classes.Argument):
            raise NotNodalError(f"{type(node).__name__} has no value at a node")
        return {(): node}
    a, b = map(_split_blocks, operands[-2:])
    if isinstance(node, classes.Product):
        return {tuple(sorted(i + j)): a[i] * b[j] for i in a for j in b}
    join = operator.add if isinstance(node, classes.Sum) else partial(ufl.conditional, operands[0])
    return {key: join(a.get(key, 0), b.get(key, 0)) for key in a | b}

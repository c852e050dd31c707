"""A residual without a loop over the cells, from the Jacobian that is assembled anyway.

A lumped Cahn–Hilliard step is nonlinear only at the nodes. So its residual is

    F(z) = N(z) + A z + G(0),

with the lumped terms N, the other terms G, and their derivative A. N is evaluated at the nodes, A
is a part of the Jacobian, and G(0) is assembled once a step, if it is not zero. The first value on
each mesh is compared with Firedrake's.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_type

from ..solvers.matrices import NodalMatrix
from ..support.data import Array
from ..support.forms import assembler_of
from ..support.functions import ChangeDetector, fill, flat
from ..support.pointwise import NotNodalError
from .lumped import NodalBlocks, split_lumped
from .matrix import InPlaceMatrix

_AGREEMENT = 1e-10  # of the size of a row's terms


def residual_of(solver: fd.NonlinearVariationalSolver, matrix: NodalMatrix) -> Callable[[], Array]:
    """Stands in for `solvers.inexact.residual_of`, and makes the solver use the result too."""
    context = solver._ctx
    z = solver.get_solution()
    if not isinstance(matrix, InPlaceMatrix) or context.bcs_F or not matrix.is_semilinear_in(z):
        return NotImplemented
    lumped, others = split_lumped(context.F)
    # A jump in z has the derivative 0, and so does not show in the matrix.
    conditions = extract_type(ufl.Form(others), ufl.classes.Condition)
    if not lumped or any(z in extract_coefficients(condition) for condition in conditions):
        return NotImplemented
    try:
        nodal = NodalBlocks(sum(term.integrand() for term in lumped), matrix.points)
    except NotNodalError:
        nodal = None
    if z.comm.allreduce(nodal is None, op=MPI.LOR) or nodal is None:
        return NotImplemented

    residual = _Residual(z, nodal, ufl.Form(others), matrix, context._assemble_residual)
    context._assemble_residual = residual.assemble
    return lambda: flat(residual.assemble(residual.scratch, z))


class _Residual:
    """N(z) + A z + G(0). `by_firedrake` assembles F wherever that formula cannot be trusted."""

    def __init__(
        self,
        z: fd.Function,
        nodal: NodalBlocks,
        G: ufl.Form,
        matrix: InPlaceMatrix,
        by_firedrake: Callable[..., fd.Cofunction],
    ) -> None:
        self.scratch = fd.Cofunction(z.function_space().dual())
        self._z = z
        self._nodal = nodal
        self._matrix = matrix
        self._by_firedrake = by_firedrake
        self._agrees: bool | None = None
        self._offset: Array | float = 0.0
        at_zero = expand_derivatives(ufl.replace(G, {z: ufl.zero(*z.ufl_shape)}))
        self._assemble_offset = None if at_zero.empty() else assembler_of(at_zero)
        self._detector = ChangeDetector(at_zero, z.comm)

    def assemble(self, tensor: fd.Cofunction, current_state: fd.Function) -> fd.Cofunction:
        """Put F(z) into a tensor, as Firedrake's assembler does."""
        comm = self._z.comm
        if self._agrees is False:
            return self._by_firedrake(tensor=tensor, current_state=current_state)
        state = flat(self._z).reshape(self._matrix.fields, -1)
        values = self._values(state)
        is_valid = self._nodal.exact and self._matrix.is_semilinear_in(self._z)
        is_valid = comm.allreduce(is_valid and bool(np.isfinite(values).all()), op=MPI.LAND)
        if is_valid and self._agrees:
            return fill(tensor, values.ravel())

        self._nodal.exact = True
        expected = flat(self._by_firedrake(tensor=tensor, current_state=current_state))
        if is_valid:
            largest = np.abs(state).max(axis=1, initial=0.0)
            comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
            allowed = _AGREEMENT * (self._matrix.row_bounds(largest).ravel() + np.abs(expected))
            is_close = bool((np.abs(values.ravel() - expected) <= allowed).all())
            self._agrees = comm.allreduce(is_close, op=MPI.LAND)
        return tensor

    def _values(self, state: Array) -> Array:
        if self._assemble_offset and self._detector.changed():
            self._offset = flat(self._assemble_offset()).reshape(state.shape)
        values = self._matrix.times_cell_terms(state) + self._offset
        for (field,), density in zip(self._nodal.blocks, self._nodal.evaluate(), strict=True):
            values[field] += self._matrix.mass * density
        return np.asarray(values)

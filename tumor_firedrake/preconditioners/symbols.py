"""The coefficients x₀ and x₁ for which a scalar bilinear form is about x₀ M + x₁ K."""

from collections.abc import Mapping, Sequence

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from ..support.data import Array
from ..support.forms import Expr
from ..support.functions import ChangeDetector


class Symbols:
    """Reads x₀ and x₁ of some forms at the mesh's vertices, as means over the cells around each.

    x₀ is the coefficient of v p, and x₁ the mean one of ∂ᵢv ∂ᵢp. Every term keeps its own
    quadrature, so that a lumped one gives its values at the vertices.

    Attributes:
        P1: the space of the vertices.
        volumes: ∫φᵢ for its basis functions.
        has_stiffness: for each form, whether it has a term in both gradients.
        detector: tells whether a coefficient has changed since they were first read.
    """

    def __init__(
        self, forms: Sequence[ufl.Form], compiler_parameters: Mapping[str, object] | None
    ) -> None:
        mesh = forms[0].ufl_domains()[0]
        self.P1 = fd.FunctionSpace(mesh, "CG", 1)
        self.volumes = fd.assemble(fd.TestFunction(self.P1) * ufl.dx).dat.data_ro.copy()
        self.has_stiffness = [False] * len(forms)
        self._compiler_parameters = compiler_parameters
        tests = fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1, dim=2 * len(forms)))
        integrals = []
        for n, form in enumerate(forms):
            for integral in form.integrals_by_type("cell"):
                mass, stiffness = _coefficients(integral, form.arguments())
                self.has_stiffness[n] |= not isinstance(stiffness, ufl.classes.Zero)
                integrand = mass * tests[2 * n] + stiffness * tests[2 * n + 1]
                if not isinstance(integrand, ufl.classes.Zero):
                    integrals.append(integral.reconstruct(integrand=integrand))
        self._moments = ufl.Form(integrals)
        self.detector = ChangeDetector(self._moments, self.P1.comm)
        self.detector.changed()

    def at_vertices(self) -> Array:
        """Their present values, by form, order and vertex."""
        shape = len(self.has_stiffness), 2, len(self.volumes)
        if self._moments.empty():
            return np.zeros(shape)
        moments = fd.assemble(self._moments, form_compiler_parameters=self._compiler_parameters)
        return (moments.dat.data_ro.T / self.volumes).reshape(shape)

    def integrate(self, values: Array) -> Array:
        """Over the whole mesh, along the last axis."""
        return self.P1.comm.allreduce(values @ self.volumes)

    def max(self, values: Array) -> float:
        """The largest on any rank, and at least 0."""
        return float(self.P1.comm.allreduce(values.max(initial=0.0), op=MPI.MAX))


def _coefficients(integral: ufl.Integral, arguments: Sequence[fd.Argument]) -> tuple[Expr, Expr]:
    """The integrand with v = p = 1, and its mean over the axes with ∇v = ∇p = that axis."""

    def probed(value: int, gradient: Array) -> Expr:
        values = {x: ufl.as_ufl(value) for x in arguments}
        gradients = {ufl.grad(x): ufl.as_vector(gradient.tolist()) for x in arguments}
        return ufl.replace(integral.integrand(), values | gradients)

    axes = np.eye(integral.ufl_domain().geometric_dimension)
    stiffness = sum(probed(0, axis) for axis in axes) / len(axes)
    return probed(1, 0 * axes[0]), ufl.as_ufl(stiffness)

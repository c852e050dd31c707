"""What all forms share: the lumped measure, the type of an expression, and repeated assembly."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry

from .data import Array
from .plain import accelerated_by

Expr: TypeAlias = ufl.core.expr.Expr  # where a form takes one, a plain number will do too
Assembler: TypeAlias = Callable[[], fd.Cofunction]

VERTEX_QUADRATURE = {"quadrature_rule": "KMV", "quadrature_degree": 1}


def lumped(mesh: fd.MeshGeometry) -> ufl.Measure:
    """Quadrature at the vertices: the lumped inner product (·,·)_h of the paper's section 5."""
    return ufl.dx(domain=mesh, metadata=dict(VERTEX_QUADRATURE))


def nodal_masses(V: WithGeometry) -> Array:
    """The diagonal of the lumped mass matrix of a P1 or Q1 space, at this rank's own nodes."""
    return fd.assemble(fd.TestFunction(V) * lumped(V.mesh())).dat.data_ro.copy()


@accelerated_by("assembler")
def assembler_of(form: ufl.Form, bcs: Sequence[fd.DirichletBC] = ()) -> Assembler:
    """A function that assembles a linear form, or a functional, at its present coefficients."""
    return partial(fd.assemble, form, bcs=bcs)

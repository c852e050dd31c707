"""A variational problem without the adjoint form that pyadjoint would derive on every new mesh.

Our solvers never write to pyadjoint's tape, so nothing would read that form.
"""

import inspect
from collections.abc import Sequence

import firedrake as fd
import ufl


class _UntapedProblem(fd.NonlinearVariationalProblem):
    __init__ = inspect.unwrap(fd.NonlinearVariationalProblem.__init__)


def variational_problem(
    F: ufl.Form, z: fd.Function, bcs: Sequence[fd.DirichletBC], J: ufl.Form
) -> fd.NonlinearVariationalProblem:
    """Stands in for `solvers.variational.variational_problem`."""
    return _UntapedProblem(F, z, bcs=bcs, J=J)

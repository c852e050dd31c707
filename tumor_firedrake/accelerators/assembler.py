"""Assembly that keeps its loops. `assemble` analyses the form and builds them at every call."""

from collections.abc import Sequence

import firedrake as fd
import ufl
from firedrake.assemble import get_assembler

from ..support.forms import Assembler


def assembler_of(form: ufl.Form, bcs: Sequence[fd.DirichletBC] = ()) -> Assembler:
    """Stands in for `support.forms.assembler_of`."""
    return get_assembler(form, bcs=bcs).assemble

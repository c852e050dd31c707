"""All that the plain path needs of Firedrake's private or undocumented interface.

A new release of Firedrake can break these few functions, the `guards` and the accelerators, and
nothing else. Each function imports what it needs when it is called, so that one that breaks takes
no other with it.
"""

import importlib
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from .data import Array
from .guards import install_guards

install_guards()  # here, since simulations and block preconditioners all import this module


class LinearSystem(NamedTuple):
    """What a Firedrake solver knows of the matrix that a preconditioner is built from.

    It `is_plain` if the form and the Dirichlet conditions say all: with no other kind of condition,
    no options for the compiler, and no callback that could change the matrix.
    """

    form: ufl.Form
    bcs: list[fd.DirichletBC]
    appctx: dict[str, Any]
    compiler_parameters: dict[str, object] | None
    is_plain: bool


def solver_context(dm: PETSc.DM) -> object | None:
    """The object that stands for the solve in progress on a DM. It serves as a key."""
    from firedrake import dmhooks

    return dmhooks.get_appctx(dm)


def parent_dm(dm: PETSc.DM) -> PETSc.DM:
    """The DM of the mixed space from which a field's was split."""
    from firedrake import dmhooks

    return dmhooks.get_parent(dm)


def linear_system(dm: PETSc.DM) -> LinearSystem:
    """That of the solve in progress on a DM, which must have a `solver_context`."""
    from firedrake import dmhooks

    context = dmhooks.get_appctx(dm)
    form = context.J if context.Jp is None else context.Jp
    if isinstance(form, fd.MatrixBase):
        form = form.a
    bcs = [bc for bc in context.bcs_Jp if isinstance(bc, fd.DirichletBC)]
    is_plain = len(bcs) == len(context.bcs_Jp) and not (
        context.fcp or context._post_jacobian_callback
    )
    return LinearSystem(form, bcs, context.appctx, context.fcp, is_plain)


@contextmanager
def within_solve(dm: PETSc.DM, outer: PETSc.DM) -> Iterator[None]:
    """Let preconditioners on a DM be set up as parts of the solve in progress on an `outer` one."""
    from firedrake import dmhooks

    with dmhooks.add_hooks(dm, SimpleNamespace(), appctx=dmhooks.get_appctx(outer), save=False):
        yield


def inactive_unknowns(dm: PETSc.DM) -> PETSc.IS | None:
    """The unknowns that `vinewtonrsls` has kept in the solve in progress on a DM, if that is one.

    PETSc tells a preconditioner neither this nor its SNES, so the solver is sought on the stack.
    """
    frame = inspect.currentframe()
    while frame is not None:
        solver = frame.f_locals.get("self")
        if isinstance(solver, fd.NonlinearVariationalSolver) and solver.snes.getDM() == dm:
            is_reduced = solver.snes.getType() == "vinewtonrsls"
            return solver.snes.getVIInactiveSet() if is_reduced else None
        frame = frame.f_back
    return None


def sub_form(form: ufl.Form, row: int, column: int) -> ufl.BaseForm:
    """One block of a bilinear form on a mixed space, with arguments in the two subspaces."""
    from firedrake.formmanipulation import ExtractSubBlock

    return ExtractSubBlock().split(form, (row, column))


@contextmanager
def fresh_jacobian(solver: fd.NonlinearVariationalSolver) -> Iterator[tuple[PETSc.Mat, PETSc.Mat]]:
    """The solver's two matrices, assembled at its present state whatever lag it has.

    Within the block its preconditioners find their options and forms, as they do in a solve.
    """
    from firedrake import dmhooks

    snes = solver.snes
    with solver.inserted_options(), dmhooks.add_hooks(snes.getDM(), solver, appctx=solver._ctx):
        operators = snes.getJacobian()[:2]
        with solver.get_solution().dat.vec_ro as state:
            solver._work.array_w[:] = state.array_r
        solver._ctx.form_jacobian(snes, solver._work, *operators)
        yield operators


def node_numbers(V: fd.functionspaceimpl.WithGeometry) -> Array:
    """The global number of each of this rank's nodes in a scalar space, with the halo last."""
    return V.dof_dset.lgmap.indices


def cells_by_vertex(mesh: fd.MeshGeometry) -> Array:
    """For each of this rank's own cells, the global numbers of its vertices in FIAT's order."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    return node_numbers(V)[V.cell_node_map().values]


def facets_by_vertex(mesh: fd.MeshGeometry, tag: int) -> Array:
    """Likewise for the exterior facets of a simplicial mesh that have a tag."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    exterior = mesh.exterior_facets
    of_cell = node_numbers(V)[V.exterior_facet_node_map().values]
    corners = of_cell.shape[1]
    opposite = exterior.local_facet_dat.data_ro.reshape(-1, 1)
    of_facet = of_cell[np.arange(corners) != opposite].reshape(-1, corners - 1)
    return of_facet[exterior.subset(tag).owned_indices]


def forget_kernel_wrappers() -> None:
    """Empty a cache in which Firedrake 2026.10 keeps 25 kB for every mesh. Compiled code stays."""
    cached = getattr(importlib.import_module("firedrake.assemble"), "_make_global_kernel", None)
    if hasattr(cached, "cache_clear"):
        cached.cache_clear()  # type: ignore[union-attr]

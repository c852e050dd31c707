"""Firedrake's solver, made to read its settings and nothing else, and to tell which it has read."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import firedrake as fd
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..support.errors import InputError
from .options import Settings, database

_READ_BY_FIREDRAKE = {"mat_type", "pmat_type", "sub_mat_type", "sub_pmat_type"}
# Settings found good on one mesh stay so on the next, where multigrid may have fewer levels.
_settings_read_in_full: set[str] = set()


class Solver(fd.NonlinearVariationalSolver):
    """A `NonlinearVariationalSolver` whose options are just those of its `Settings`.

    The settings have taken in the command line already, so that is hidden from the solver.
    """

    def __init__(
        self,
        problem: fd.NonlinearVariationalProblem,
        settings: Settings,
        appctx: dict[str, object],
        post_function_callback: Callable[[PETSc.Vec, PETSc.Vec], None],
    ) -> None:
        options = {k: v for k, v in settings.options.items() if not k.startswith("tumor_")}
        prefix = f"{settings.name}_"
        self._settings = settings
        self._unread = options.keys() & settings.given.keys() - _READ_BY_FIREDRAKE
        with _hiding_options(prefix):
            super().__init__(
                problem,
                solver_parameters=options,
                options_prefix=prefix,
                appctx=appctx,
                post_function_callback=post_function_callback,
            )

    def solve(self, bounds: tuple[fd.Function, fd.Function] | None = None) -> None:
        """Solve, off pyadjoint's tape: whole steps go there instead."""
        super().solve(bounds=bounds, annotate=False)

    @contextmanager
    def inserted_options(self) -> Iterator[None]:
        """Put the options into PETSc's database for a while, and note which have been read."""
        prefix = self.options_prefix
        with _hiding_options(prefix), super().inserted_options():
            try:
                yield
            finally:
                self._unread = {k for k in self._unread if not PETSc.Options().used(prefix + k)}

    def refuse_unread(self) -> None:
        """Raise if an option of the user's has had no effect.

        Call this after a linear solve, by when every part has read its options.
        """
        settings = self._settings
        if not settings.given:
            return
        identity = repr((settings.name, settings.options))
        if identity in _settings_read_in_full:
            return
        unread = self.snes.comm.tompi4py().allreduce(self._unread, op=MPI.BAND)
        if unread:
            raise InputError(
                f"the {settings.name} solver never reads "
                f"{', '.join(sorted(settings.given[key] for key in unread))}. Check the "
                "spelling and the prefix; the option ksp_view shows the parts of the solver."
            )
        _settings_read_in_full.add(identity)


@contextmanager
def _hiding_options(prefix: str) -> Iterator[None]:
    """Empty PETSc's database under a prefix for a while, and then put it back as it was."""
    options = PETSc.Options(prefix)
    outside = database(prefix)
    try:
        for key in outside:
            options.delValue(key)
        yield
    finally:
        for key in database(prefix):  # left by an interrupt
            options.delValue(key)
        for key, value in outside.items():
            options.setValue(key, value)
            options.hasName(key)  # or -options_left would list it

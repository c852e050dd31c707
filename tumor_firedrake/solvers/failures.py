"""What a failed solve means: a numerical failure, bad options, no memory, or an interrupt."""

import re
from collections.abc import Iterator
from contextlib import suppress

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..support.errors import InputError, StepFailure

_NO_MEMORY = 55
# PETSc's codes for an unsupported request, a bad argument, an unknown type and a missing factor.
_BAD_OPTION = {56, 58, 62, 63, 73, 75, 86, 92}
# MUMPS's codes for a failed allocation or a limit too low, and for too small a workspace.
_MUMPS_MEMORY = {-5, -7, -13, -19}
_MUMPS_WORKSPACE = {-8, -9, -11, -14, -15, -17, -20}


class LinearFailure(StepFailure):
    """The Krylov solver failed, rather than Newton's method."""


def explain(error: BaseException, name: str, options: list[str] | None) -> BaseException:
    """What to raise for an error that came out of PETSc, which wraps those of Python callbacks.

    `options` are the user's, until a solve has shown that they work.
    """
    while isinstance(error, PETSc.Error) and error.__cause__ is not None:
        error = error.__cause__
    if isinstance(error, InputError | MemoryError | StepFailure):
        return error
    code = error.ierr if isinstance(error, PETSc.Error) else None
    mumps = re.search(r"INFOG?\(1\) ?= ?(-\d+)", str(error))
    if code == _NO_MEMORY or code and mumps and int(mumps[1]) in _MUMPS_MEMORY:
        return _no_memory(name, _last_words(error))
    misuse = isinstance(error, ImportError | LookupError | AttributeError | ValueError | TypeError)
    misuse |= isinstance(error, NotImplementedError) or code in _BAD_OPTION
    numerical = isinstance(error, ArithmeticError | np.linalg.LinAlgError | fd.ConvergenceError)
    if options is not None and misuse and not numerical:
        given = f" ({', '.join(options)})" if options else ""
        return InputError(
            f"the {name} solver's options{given} cannot be used: {_last_words(error)}"
        )
    if numerical or code is not None:
        return StepFailure(f"the {name} solve failed ({_last_words(error)})")
    return error


def abandon(snes: PETSc.SNES, error: BaseException | None) -> None:
    """Give up a solver that an exception has passed through, which leaves its vectors locked.

    A preconditioner stopped halfway also holds vectors that it has only borrowed, and destroying
    it would free them twice. So then the solver is kept for good.
    """
    while error is not None:
        if isinstance(error, PETSc.Error) and re.search("PCApply|PCSetUp", str(error)):
            snes.incRef()
            return
        error = error.__cause__


def check_memory(name: str, pc: PETSc.PC) -> None:
    """After a failed solve, raise MemoryError if a factorization lacked memory on any rank."""
    short = any(map(_lacks_memory, _nested(pc)))
    if pc.comm.tompi4py().allreduce(short, op=MPI.LOR):
        raise _no_memory(name, "a factorization did not fit")


def _no_memory(name: str, detail: str) -> MemoryError:
    return MemoryError(
        f"the {name} solve ran out of memory ({detail}). "
        "Use a coarser mesh, more machines, or a solver without a full factorization."
    )


def _lacks_memory(pc: PETSc.PC) -> bool:
    failed = pc.getFailedReason()
    if failed and pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
        with suppress(PETSc.Error):
            factor = pc.getFactorMatrix()
            # Without a limit, the workspace overflows only when bad pivots add to the fill.
            limited = factor.getMumpsIcntl(23) > 0
            code = factor.getMumpsInfog(1)
            return code in _MUMPS_MEMORY or limited and code in _MUMPS_WORKSPACE
    return bool(failed == PETSc.PC.FailedReason.FACTOR_OUTMEMORY)


def _nested(pc: PETSc.PC) -> Iterator[PETSc.PC]:
    """A preconditioner and all those within it."""
    yield pc
    kind = pc.getType()
    parts = []
    with suppress(PETSc.Error):  # it may have failed before it made its parts
        if kind == "python":
            context = pc.getPythonContext()
            parts = [getattr(context, "pc", None), getattr(context, "ksp", None)]
            parts += getattr(context, "factors", [])
        elif kind == "fieldsplit":
            parts = pc.getFieldSplitSubKSP()
        elif kind in ("asm", "bjacobi"):
            parts = pc.getASMSubKSP() if kind == "asm" else pc.getBJacobiSubKSP()
        elif kind == "ksp":
            parts = [pc.getKSP()]
    for part in parts:
        if isinstance(part, PETSc.KSP | PETSc.PC) and part:
            yield from _nested(part.pc if isinstance(part, PETSc.KSP) else part)


def _last_words(error: BaseException) -> str:
    """PETSc's message without its call stack."""
    lines = [line.partition("] ")[2] or line for line in str(error).splitlines()]
    return " ".join(line for line in lines if "() at " not in line)

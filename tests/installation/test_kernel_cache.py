"""Ranks that reach PyOP2's cache of compiled kernels at different times."""

import time
import uuid

import pytest
from firedrake import COMM_WORLD
from pyop2 import compilation
from pyop2.exceptions import CompilationError
from runs import launch

import tumor_firedrake.simulation  # noqa: F401  (installs the guard)
from tumor_firedrake.support.kernel_cache import guard_kernel_cache


def compiled(body):
    """A C function that no cache holds yet, compiled on all ranks."""
    mark = COMM_WORLD.bcast(uuid.uuid4())
    code = f"int answer(void) {{ {body} }} /* {mark} */"
    return compilation.load(code, "c", comm=COMM_WORLD).answer


@pytest.mark.parallel(2)
@pytest.mark.parametrize("late_rank", [0, 1])
def test_late_rank_gets_the_right_kernels(late_rank, monkeypatch):
    make_so = compilation.make_so

    def late(*arguments):
        if COMM_WORLD.rank == late_rank:
            time.sleep(2)  # longer than a compilation
        return make_so(*arguments)

    compiled("return 0;")  # the first one sets up communicators, which makes the ranks meet
    with monkeypatch.context() as patch:
        patch.setattr(compilation, "make_so", late)
        first = compiled("return 1;")
    second = compiled("return 2;")
    assert (first(), second()) == (1, 2)


@pytest.mark.parallel(2)
def test_every_rank_hears_of_a_failed_compilation():
    with pytest.raises(CompilationError):
        compiled("no C")
    assert compiled("return 3;")() == 3


def test_importing_the_dictionaries_installs_the_guard():
    program = "from tumor_firedrake import solver_parameters; from pyop2.compilation import make_so"
    ended = launch("-c", f"{program}; print(make_so.__module__)")
    assert ended.stdout.strip() == guard_kernel_cache.__module__, ended.stderr


@pytest.mark.parallel(2)
def test_a_cache_that_cannot_be_guarded_is_reported_once(monkeypatch, caplog):
    monkeypatch.setattr(compilation, "make_so", lambda other, arguments: None)
    guard_kernel_cache()
    assert COMM_WORLD.allgather(caplog.text.count("cannot be guarded")) == [1, 0]

"""The end of a program on several ranks."""

from runs import launch

PROGRAM = """
import tumor_firedrake.simulation
from firedrake.petsc import PETSc

vector = PETSc.Vec().create(PETSc.COMM_WORLD)
if PETSc.COMM_WORLD.rank == 0:
    vector.incRef()
vector.destroy()
"""


def test_ranks_end_when_only_one_is_left_with_an_object():
    ended = launch("-c", PROGRAM, ranks=2)
    assert ended.returncode == 0, ended.stderr

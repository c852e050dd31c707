"""Small problems that the tests share, with every parameter away from its default."""

import numpy as np
from mpi4py import MPI

from tumor_firedrake import GLSS, HKNZ, Balls, Box, Simulation, TimeStepping
from tumor_firedrake.meshing.nodes import Nodes
from tumor_firedrake.meshing.part import Part

GLSS_VALUES = {
    "epsilon": 0.09,
    "surface_tension": 0.13,
    "chemotaxis": 3.0,
    "active_transport": 0.07,
    "proliferation": 1.7,
    "apoptosis": 0.3,
    "consumption": 2.6,
    "diffusivity": 1.8,
    "boundary_nutrient": 1.2,
}
MODELS = {
    "smooth": GLSS(**GLSS_VALUES),
    "obstacle": GLSS(potential="obstacle", penalty=1e-4, **GLSS_VALUES),
    "hknz": HKNZ(epsilon=0.09, proliferation=2.3, regularization=0.04, alpha1=1.5, alpha2=2.5),
}
STEPS = {"smooth": 2e-3, "obstacle": 5e-4, "hknz": 2e-4}


def simulation(name, cells=16, dimension=2, element="p1", *, model=None, time=None, **options):
    """An off-centre ball in a box that is not a cube, so that no mix-up of axes goes unseen."""
    lower, upper = [-1.0, -0.9, -0.8][:dimension], [1.0] * dimension
    box = Box(lower, upper, [cells] * dimension, element=element)
    ball = Balls([[0.1, -0.05, 0.07][:dimension]], [0.45])
    time = time or TimeStepping(step=STEPS[name], end=1.0)
    return Simulation(model or MODELS[name], box, ball, time, **{"nutrient": 0.9} | options)


def after(steps, *args, **options):
    run = simulation(*args, **options)
    run.run(steps=steps)
    return run


def distance(a, b):
    """The largest difference between two snapshots: absolute in u and σ, relative in w."""
    np.testing.assert_array_equal(a.points, b.points)
    w = np.abs(a.w - b.w).max() / max(1.0, np.abs(b.w).max())
    return max(np.abs(a.u - b.u).max(), np.abs(a.sigma - b.sigma).max(), w)


def nodes_of(grid):
    """The nodes of a whole grid on one rank, in the order of its points."""
    return Nodes.in_rows(Part.of(grid, MPI.COMM_SELF), len(grid.points))

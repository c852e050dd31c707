"""Memory, compilation, mass and balance over many remeshes.

mpiexec -n 2 python benchmarks/endurance.py [REMESHES]
"""

import gc
import resource
import sys
from typing import NamedTuple
from unittest import mock

import firedrake as fd
import numpy as np
from pyop2 import compilation

from tumor_firedrake import GLSS, Balls, Box, Refinement, Simulation, TimeStepping


class Wear(NamedTuple):
    memory_growth: float  # of the peak resident size after the warm-up, on the worst rank
    objects_gained: int  # by Python since the warm-up, which shows a slow leak much sooner
    kernels_loaded: int  # after the first steps, whether compiled or found on disk
    mass_drift: float
    imbalance: float  # the most nodes that a rank owned, over the mean, less one
    meshes: int  # with distinct numbers of nodes


def live_objects() -> int:
    gc.collect()
    return len(gc.get_objects())


def endure(remeshes: int, warm_up: int) -> Wear:
    """A tumor that does not grow crawls towards the one side that supplies nutrient."""
    simulation = Simulation(
        GLSS(epsilon=0.06, proliferation=0.0, chemotaxis=3.0),
        Box([-1, -1], [1, 1], [6, 6]),
        Balls([[-0.2, 0.1]], [0.4]),
        TimeStepping(step=1e-3, end=1e3),
        refinement=Refinement(levels=2, every_step=True),
        supply=[2],
    )
    comm, volume, imbalance, nodes = simulation.comm, simulation.report.tumor_volume, 0.0, set()
    drift, warm, objects = 0.0, 0, 0
    simulation.run(steps=3)
    with mock.patch.object(compilation, "load", wraps=compilation.load) as load:
        for count in range(remeshes):
            if count == warm_up:
                warm = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
                objects = live_objects()
            report = simulation.step()
            owned = comm.allgather(len(simulation.u.dat.data_ro))
            imbalance = max(imbalance, max(owned) / np.mean(owned) - 1)
            drift = max(drift, abs(report.tumor_volume / volume - 1))
            nodes.add(report.nodes)
    growth = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / warm - 1
    gained = live_objects() - objects
    return Wear(
        max(comm.allgather(growth)), gained, load.call_count, drift, float(imbalance), len(nodes)
    )


if __name__ == "__main__":
    total = int(sys.argv[1]) if sys.argv[1:] else 2500
    fd.PETSc.Sys.Print(f"{total} remeshes: {endure(total, warm_up=total // 10)}")

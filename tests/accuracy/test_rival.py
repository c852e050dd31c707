"""The package against the spectral rival of the benchmarks, with which it shares no numerics."""

import numpy as np
import pytest
from rival import hknz
from rival.outline import outline_of

from tumor_firedrake import HKNZ, Balls, Box, Simulation, TimeStepping
from tumor_firedrake.accuracy.outlines import separation
from tumor_firedrake.solvers.interleaved import InterleavedPC
from tumor_firedrake.verification import pieces

PAIR = hknz.Balls(0.03, 0.05, [(0.3, 0.1), (-0.25, -0.2)], [0.2, 0.25])


def simulation():
    box = Box([-1, -1], [1, 1], [8, 8])
    time = TimeStepping(step=1e-5, end=PAIR.end)
    tumors = Balls(PAIR.centres, PAIR.radii)
    return Simulation(HKNZ(epsilon=PAIR.epsilon), box, tumors, time, accuracy="standard")


@pytest.mark.slow
def test_two_tumors_merge_as_in_a_cosine_series(tmp_path):
    u = hknz.solve(PAIR, 128, 2e-5, np.float64)
    np.savez(tmp_path / "u.npz", u=u, lower=-1, spacing=2 / 128, series=True)
    run = simulation()
    run.run()
    assert separation(pieces(run.snapshot()), outline_of(tmp_path / "u.npz"))[0] < PAIR.epsilon / 2


def test_the_solves_tolerance_rises_again_with_that_of_the_steps(monkeypatch):
    seen = []

    def apply(self, *arguments, original=InterleavedPC.apply):
        seen.append((self, self.tolerance))
        original(self, *arguments)

    monkeypatch.setattr(InterleavedPC, "apply", apply)
    simulation().run(steps=40)
    tolerances = [tolerance for pc, tolerance in seen if pc is seen[0][0]]
    assert min(tolerances) < tolerances[-1]

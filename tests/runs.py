"""A small case, and ways to run it, disturb it and compare its folders."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import KDTree

from tumor_firedrake.cli import main
from tumor_firedrake.output.fields import read_index
from tumor_firedrake.output.history import read_history

CASE = """
model = "glss"
[parameters]
epsilon = 0.2
proliferation = 2.0
[domain]
lower = [-1.0, -1.0]
upper = [1.0, 1.0]
cells = [16, 16]
[initial]
shape = "balls"
centers = [[0.1, -0.05]]
radii = [0.4]
[time]
step = 0.01
end = 0.12
[output]
every = 2
checkpoint_every = 3
"""
VARIANTS = {
    "fixed": [],
    "remeshing": [
        "domain.cells=[8,8]",
        "parameters.epsilon=0.05",
        "parameters.proliferation=8",
        "refinement.levels=2",
        "refinement.padding=1",
    ],
    "adaptive steps": ["time.scheme=second_order", "time.tolerance=1e-4", "time.step=1e-3"],
}

# The command, with the last rank doing something to itself as it begins step 6.
DISTURBED = """
import os, signal, sys
from tumor_firedrake.cli import main
words, sys.argv = sys.argv[1:], sys.argv[:1]
from tumor_firedrake.simulation import Simulation

def step(self, until=None, undisturbed=Simulation.step):
    if self.steps == 5 and self.comm.rank == self.comm.size - 1:
        {action}
    return undisturbed(self, until)

Simulation.step = step
sys.exit(main(words))
"""


def launch(*words, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    environment = {
        **os.environ,
        "PYTHONPATH": str(Path(__file__).parents[1]),
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    words = [*launcher, sys.executable, *map(str, words)]
    return subprocess.run(words, env=environment, capture_output=True, text=True, timeout=600)


def resume(out, *more):
    return main(["resume", str(out), "--no-plot", *more])


def column(folder, name):
    return [getattr(row, name) for row in read_history(folder / "history.csv")]


def snapshot_steps(folder):
    return [entry.step for entry in read_index(folder)]


def assert_same_result(folder, reference):
    assert len((folder / "history.csv").read_text().splitlines()) == 1 + len(
        column(reference, "step")
    )
    for name in ("step", "time", "nodes", "remeshed", "tumor_volume"):
        assert column(folder, name) == pytest.approx(column(reference, name), abs=1e-6)
    with np.load(folder / "final.npz") as ours, np.load(reference / "final.npz") as theirs:
        distances, order = KDTree(ours["points"]).query(theirs["points"])
        assert distances.max() < 1e-12
        for name in ("u", "w", "sigma"):
            np.testing.assert_allclose(ours[name][order], theirs[name], rtol=0, atol=1e-6)

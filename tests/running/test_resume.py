"""Whole runs: what they write, and that every way of stopping leads to the undisturbed result."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from time import perf_counter

import numpy as np
import pytest
from firedrake import assemble, dx
from scipy.spatial import KDTree

from tumor_firedrake.case import load_case
from tumor_firedrake.cli import main
from tumor_firedrake.output.checkpoints import list_checkpoints
from tumor_firedrake.output.fields import read_index
from tumor_firedrake.output.history import read_history
from tumor_firedrake.runner import build, load_state, record, recorder
from tumor_firedrake.simulation import Simulation
from tumor_firedrake.support.errors import InputError, SolveError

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


@pytest.fixture(scope="module")
def case_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("case") / "small.toml"
    path.write_text(CASE)
    return path


@pytest.fixture(scope="module")
def command(case_file):
    def words(out, variant="fixed", *more):
        settings = [f"--set={setting}" for setting in VARIANTS[variant]]
        return ["run", str(case_file), "--out", str(out), "--no-plot", *settings, *more]

    return words


@pytest.fixture(scope="module")
def undisturbed(command, tmp_path_factory):
    folders = {}

    def folder(variant="fixed"):
        if variant not in folders:
            folders[variant] = tmp_path_factory.mktemp("undisturbed")
            assert main(command(folders[variant], variant)) == 0
        return folders[variant]

    return folder


def launch(*words, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    environment = {
        **os.environ,
        "PYTHONPATH": str(Path(__file__).parents[2]),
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


def test_a_run_writes_its_folder_and_does_not_overwrite_it(
    case_file, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    out = Path("results/small")
    start = perf_counter()
    assert main(["run", str(case_file), "--steps", "5", "--set", "output.times=[0.03]"]) == 0
    assert 0 < sum(column(out, "seconds")) < perf_counter() - start
    assert column(out, "time") == pytest.approx(np.arange(6) * 0.01)
    assert snapshot_steps(out) == [0, 2, 3, 4, 5]
    assert list(list_checkpoints(out)) == [3, 5]
    assert load_case(out / "case.toml").output.times == (0.03,)
    assert (out / "summary.png").read_bytes().startswith(b"\x89PNG")
    with np.load(out / "final.npz") as final:
        assert (final["points"].shape, final["cells"].shape) == ((289, 2), (512, 3))
        assert final["u"].max() == column(out, "u_max")[-1]

    again = ["run", str(out / "case.toml"), "--out", str(out), "--steps", "1", "--no-plot"]
    assert main(again) == 2
    assert "already holds a result" in capsys.readouterr().err
    assert len(column(out, "step")) == 6
    assert main([*again, "--overwrite"]) == 0
    assert (column(out, "step"), snapshot_steps(out)) == ([0, 1], [0, 1])
    assert not (out / "summary.png").exists()


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_step_and_the_run_goes_on(
    variant, number, command, undisturbed, tmp_path, monkeypatch, capsys
):
    reference = undisturbed(variant)

    def step(self, until=None, original=Simulation.step):
        if self.steps == 3:
            os.kill(os.getpid(), number)
        return original(self, until)

    monkeypatch.setattr(Simulation, "step", step)
    assert main(command(tmp_path, variant)) == 128 + number
    assert f"checkpoint of step 4: tumor-firedrake resume {tmp_path}" in capsys.readouterr().err
    assert resume(tmp_path) == 0
    assert_same_result(tmp_path, reference)
    assert snapshot_steps(tmp_path) == snapshot_steps(reference)
    if variant == "remeshing":
        assert any(column(reference, "remeshed")[5:])
    if variant == "adaptive steps":
        assert len(set(column(reference, "tau")[5:-1])) > 1


def test_a_killed_run_with_a_damaged_checkpoint_goes_on(command, undisturbed, tmp_path, capsys):
    reference = undisturbed()
    script = DISTURBED.format(action="os.kill(os.getpid(), signal.SIGKILL)")
    assert launch("-c", script, *command(tmp_path)).returncode == -signal.SIGKILL
    assert column(tmp_path, "step") == list(range(6))
    os.truncate(list_checkpoints(tmp_path)[3], 1000)
    assert resume(tmp_path) == 0
    assert "falling back to the checkpoint of step 0" in capsys.readouterr().err
    assert_same_result(tmp_path, reference)
    assert snapshot_steps(tmp_path) == snapshot_steps(reference)


def test_a_signal_to_one_rank_stops_both_and_one_rank_goes_on(command, undisturbed, tmp_path):
    script = DISTURBED.format(action="os.kill(os.getpid(), signal.SIGTERM)")
    result = launch("-c", script, *command(tmp_path, "remeshing"), ranks=2)
    assert result.returncode == 128 + signal.SIGTERM
    assert result.stderr.count("stopped by SIGTERM at step 6") == 1
    assert resume(tmp_path) == 0
    assert_same_result(tmp_path, undisturbed("remeshing"))


@pytest.mark.slow
def test_two_ranks_go_on_until_the_disk_is_full_and_one_finishes(command, undisturbed, tmp_path):
    assert main(command(tmp_path, "fixed", "--steps", "4")) == 0
    (tmp_path / "checkpoints/step_00000009.h5.part").symlink_to("/dev/full")
    result = launch("-m", "tumor_firedrake", "resume", tmp_path, ranks=2)
    assert result.returncode == 1
    assert result.stderr.count("step_00000009.h5: No space left on device") == 1
    assert "To go on from the checkpoint of step 6" in result.stderr
    assert "Traceback" not in result.stderr
    assert "unused" not in result.stdout
    assert not (tmp_path / "final.npz").exists()
    assert resume(tmp_path) == 0
    assert_same_result(tmp_path, undisturbed())
    assert snapshot_steps(tmp_path) == snapshot_steps(undisturbed())


@pytest.mark.slow
def test_an_error_on_one_rank_ends_all(command, tmp_path):
    script = DISTURBED.format(action="raise MemoryError")
    result = launch("-c", script, *command(tmp_path), ranks=2)
    assert result.returncode == 1
    assert "out of memory" in result.stderr
    assert list(list_checkpoints(tmp_path)) == [0, 3]


def test_bad_input_is_reported_once_on_two_ranks():
    result = launch("-m", "tumor_firedrake", "run", "glss_casini", ranks=2)
    assert result.returncode == 2
    assert result.stderr.count("did you mean glss_cassini") == 1


def test_the_end_time_can_be_extended_but_not_passed(command, undisturbed, tmp_path, capsys):
    assert main(command(tmp_path, "fixed", "--set", "time.end=0.06")) == 0
    assert resume(tmp_path) == 0
    assert "at its end time" in capsys.readouterr().err
    assert resume(tmp_path, "--set", "time.end=0.05") == 2
    assert "already reached 0.06" in capsys.readouterr().err
    assert resume(tmp_path, "--set", "time.end=0.12", "--steps", "2") == 0
    assert column(tmp_path, "step")[-1] == 8
    assert resume(tmp_path) == 0
    assert_same_result(tmp_path, undisturbed())


def test_a_failed_solve_leaves_a_checkpoint_of_the_last_good_step(
    command, undisturbed, tmp_path, monkeypatch, capsys
):
    def step(self, until=None, original=Simulation.step):
        if self.steps == 4:
            raise SolveError("Newton diverged")
        return original(self, until)

    with monkeypatch.context() as patch:
        patch.setattr(Simulation, "step", step)
        assert main(command(tmp_path)) == 1
    error = capsys.readouterr().err
    assert "error: Newton diverged\nTo go on from the checkpoint of step 4" in error
    assert not (tmp_path / "final.npz").exists()
    assert resume(tmp_path, "--set", "solver.preset=direct") == 0
    assert_same_result(tmp_path, undisturbed())


def test_a_script_goes_on_from_its_own_checkpoint(case_file, undisturbed, tmp_path):
    case = load_case(case_file)
    simulation = build(case)
    record(simulation, tmp_path, steps=3, plot=False)
    record(simulation, tmp_path, steps=2, resume=True, plot=False)
    with pytest.raises(InputError, match="load_state"):
        record(build(case), tmp_path, resume=True)
    record(build(case, state=load_state(tmp_path)), tmp_path, resume=True, plot=False)
    assert_same_result(tmp_path, undisturbed())


def test_a_checkpoint_of_format_1_still_resumes(tmp_path):
    """Never make data/format_1 anew: it stands for the folders that users already have."""
    old = shutil.copytree(Path(__file__).parents[1] / "data" / "format_1", tmp_path / "old")
    case, volume = load_case(old / "case.toml"), column(old, "tumor_volume")[-1]
    restored = build(case, state=load_state(old))
    assert restored.steps == 6
    assert assemble((1 + restored.u) / 2 * dx) == pytest.approx(volume, rel=1e-12)
    assert resume(old) == 0
    assert column(old, "time")[-1] == case.time.end
    growth = build(case).run()[-1].tumor_volume - volume
    assert column(old, "tumor_volume")[-1] - volume == pytest.approx(growth, rel=0.01)


def test_slow_steps_are_checkpointed_by_the_clock(case_file, tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "CHECKPOINT_SECONDS", 0.0)
    record(build(load_case(case_file)), tmp_path, steps=4, plot=False)
    assert list(list_checkpoints(tmp_path)) == [3, 4]

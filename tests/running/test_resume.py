"""Whole runs: what they write, and that every way of stopping leads to the undisturbed result."""

import os
import shutil
import signal
from pathlib import Path
from time import perf_counter

import numpy as np
import pytest
from firedrake import assemble, dx
from runs import DISTURBED, VARIANTS, assert_same_result, column, launch, resume, snapshot_steps

from tumor_firedrake.case import load_case
from tumor_firedrake.cli import main
from tumor_firedrake.output.checkpoints import list_checkpoints
from tumor_firedrake.runner import build, load_state, record, recorder
from tumor_firedrake.simulation import Simulation
from tumor_firedrake.support.errors import InputError, SolveError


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

"""Runs on a cluster: files that all ranks write, a limit on the wall time, and early signals."""

import json
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from runs import DISTURBED, assert_same_result, column, launch, resume, snapshot_steps
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

from tumor_firedrake import Simulation, build, load_case, load_state
from tumor_firedrake.cli import main
from tumor_firedrake.cli.options import duration
from tumor_firedrake.meshing import refine
from tumor_firedrake.output.checkpoints import DamagedCheckpoint, list_checkpoints, read_checkpoint
from tumor_firedrake.output.fields import read_index, read_snapshot
from tumor_firedrake.runner import recorder, runs, stopping

FORMAT_2 = Path(__file__).parents[1] / "data" / "format_2"

# The command, with the last rank killed once it has written a part of the checkpoint of step 6.
KILLED_IN_WRITE = DISTURBED.format(
    action="from tumor_firedrake.output import parallel_checkpoints as files; "
    "files._write_small = lambda *_: os.kill(os.getpid(), signal.SIGKILL)"
)


def test_a_checkpoint_of_format_2_still_resumes(tmp_path):
    """Never make data/format_2 anew: it stands for the folders that users already have."""
    old = shutil.copytree(FORMAT_2, tmp_path / "old")
    case = load_case(old / "case.toml")
    restored = build(case, state=load_state(old))
    last = read_snapshot(old, read_index(old)[-1])
    assert restored.steps == last.step == 6
    np.testing.assert_equal(restored.snapshot().cells, last.cells)
    np.testing.assert_equal(restored.snapshot().u, last.u)
    assert resume(old, "--steps", "3") == 0
    assert column(old, "tumor_volume")[-1] == pytest.approx(
        build(case).run(steps=9)[-1].tumor_volume, rel=1e-3
    )


def test_any_altered_array_of_format_2_is_noticed(tmp_path):
    (original,) = list_checkpoints(FORMAT_2).values()
    data = original.read_bytes()
    state = read_checkpoint(original)
    path = tmp_path / original.name
    arrays = state.grid.points, state.grid.cells, state.arrays["levels"].T, state.arrays["report"]
    for array in arrays:
        place = data.index(np.ravel(array[-1], order="F" if array.ndim == 3 else "C").tobytes())
        path.write_bytes(data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :])
        with pytest.raises(DamagedCheckpoint):
            read_checkpoint(path)
    for length in (0, 2000, len(data) - 8):
        path.write_bytes(data[:length])
        with pytest.raises(DamagedCheckpoint):
            read_checkpoint(path)


def test_vtk_reads_the_pieces_of_a_snapshot_as_one_mesh():
    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(FORMAT_2 / read_index(FORMAT_2)[-1].file))
    integrals = vtkIntegrateAttributes()
    integrals.SetInputConnection(reader.GetOutputPort())
    integrals.Update()
    of_u = integrals.GetOutput().GetPointData().GetArray("u").GetValue(0)
    assert (4 + of_u) / 2 == pytest.approx(column(FORMAT_2, "tumor_volume")[-1])


@pytest.mark.slow
def test_ranks_that_are_killed_in_a_write_resume_on_other_numbers(command, undisturbed, tmp_path):
    reference = undisturbed("remeshing")
    assert launch("-c", KILLED_IN_WRITE, *command(tmp_path, "remeshing"), ranks=2).returncode
    assert (tmp_path / "checkpoints/step_00000006.h5.part").exists()
    assert list(list_checkpoints(tmp_path)) == [0, 3]
    words = "-m", "tumor_firedrake", "resume", tmp_path
    assert launch(*words, "--steps", "4", ranks=3).returncode == 0
    assert (tmp_path / "summary.png").exists()
    with np.load(tmp_path / "final.npz") as final:
        np.testing.assert_equal(read_snapshot(tmp_path, read_index(tmp_path)[-1]).u, final["u"])
    assert resume(tmp_path, "--steps", "1") == 0
    assert launch(*words, "--no-plot", ranks=2).returncode == 0
    assert_same_result(tmp_path, reference)
    assert main([*command(tmp_path), "--overwrite", "--steps", "0"]) == 0
    assert os.listdir(tmp_path / "fields") == ["step_00000000.vtu"]


def test_a_very_large_run_can_do_without_the_whole_mesh(command, tmp_path):
    words = [word for word in command(tmp_path) if word != "--no-plot"]
    assert main([*words, "--set", "output.gather=false"]) == 0
    assert not {"final.npz", "summary.png"} & set(os.listdir(tmp_path))
    assert resume(tmp_path, "--set", "output.gather=true") == 0
    assert (tmp_path / "final.npz").exists()


def test_the_wall_time_stops_a_run_with_a_checkpoint(command, undisturbed, tmp_path, monkeypatch):
    clock = [0.0]

    def step(self, until=None, original=Simulation.step):
        clock[0] += 600
        return original(self, until)

    with monkeypatch.context() as patch:
        patch.setattr(Simulation, "step", step)
        for module in (recorder, stopping):
            patch.setattr(module, "perf_counter", lambda: clock[0])
        assert main([*command(tmp_path), "--wall-time", "1:00:00"]) == 0
    assert column(tmp_path, "step")[-1] == max(list_checkpoints(tmp_path)) == 5
    assert json.loads((tmp_path / "run.json").read_text())["stopped"] == "wall-time"
    assert resume(tmp_path, "--wall-time", "0.001") == 0  # even so, each job gains a step
    assert max(list_checkpoints(tmp_path)) == 6
    assert resume(tmp_path, "--wall-time", "2h") == 0
    assert "stopped" not in json.loads((tmp_path / "run.json").read_text())
    assert_same_result(tmp_path, undisturbed())


@pytest.mark.slow
def test_the_manuals_slurm_script_resumes_itself_unless_it_fails(case_file, tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "cluster.md").read_text()
    script = re.search(r"#!/bin/bash.*?(?=```)", page, re.DOTALL).group()
    script = re.sub(r"source .*", "", script).replace("11:50:00", "0.001")  # one step a job
    stand_ins = 'srun() { "$@" --no-plot; }; sbatch() { echo submitted; }\n'
    (tmp_path / "large.toml").write_text(case_file.read_text().replace("end = 0.12", "end = 0.02"))

    def submits_again():
        job = ["bash", "-c", stand_ins + script]
        return "submitted" in subprocess.run(job, cwd=tmp_path, capture_output=True).stdout.decode()

    out = tmp_path / "results" / "large"
    assert submits_again()
    case = (out / "case.toml").read_text()
    (out / "case.toml").write_text("damaged")
    assert not submits_again()
    (out / "case.toml").write_text(case)
    assert not submits_again()
    assert column(out, "step") == [0, 1, 2]


def test_wall_times_are_read_as_slurm_prints_them(capsys):
    texts = "90", "1.5h", "45min", "5:30", "23:50:00", "2-00:00:10"
    assert [*map(duration, texts)] == [90, 5400, 2700, 330, 85800, 172810]
    for text in ("0", "soon", "1:5", "2-12:30", "nan"):
        assert main(["run", "glss_cassini", "--wall-time", text]) == 2
        assert "expected a time above 0" in capsys.readouterr().err


def test_a_signal_in_the_set_up_loses_nothing(command, undisturbed, tmp_path, monkeypatch):
    reference = undisturbed()

    def signalled(*arguments, original=runs.build, **options):
        os.kill(os.getpid(), signal.SIGUSR1)
        return original(*arguments, **options)

    stopped = 128 + signal.SIGUSR1
    with monkeypatch.context() as patch:
        patch.setattr(runs, "build", signalled)
        assert main(command(tmp_path)) == stopped
    assert resume(tmp_path) == 0
    monkeypatch.setattr(runs, "build", signalled)
    assert main([*command(tmp_path), "--overwrite"]) == stopped
    assert resume(tmp_path, "--set", "time.end=1") == stopped
    assert_same_result(tmp_path, reference)


def test_a_signal_leaves_a_long_remesh(command, undisturbed, tmp_path, monkeypatch):
    reference = undisturbed("remeshing")

    def signalled(*arguments, original=refine.bisect):
        if (tmp_path / "history.csv").exists():
            os.kill(os.getpid(), signal.SIGTERM)
        return original(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(refine, "bisect", signalled)
        patch.setattr(recorder, "_SHORT_REMESH", 0.0)
        assert main(command(tmp_path, "remeshing")) == 128 + signal.SIGTERM
    assert max(list_checkpoints(tmp_path)) == column(reference, "remeshed").index(1) - 1
    assert resume(tmp_path) == 0
    assert_same_result(tmp_path, reference)
    assert snapshot_steps(tmp_path) == snapshot_steps(reference)

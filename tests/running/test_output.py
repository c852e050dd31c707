"""A run's files, written and read back without Firedrake."""

import errno
import os
from dataclasses import replace

import meshio
import numpy as np
import pytest

from tumor_firedrake.output import checkpoints, fields, history, progress
from tumor_firedrake.output.folder import RunFolder, read_symmetry
from tumor_firedrake.support.data import Grid, Report, Snapshot, State
from tumor_firedrake.support.errors import InputError

POINTS = np.array([[0.0, 0.0], [2.0, 0.0], [2.0, 1.0], [0.0, 1.0]])
CELLS = np.array([[0, 1, 2], [0, 2, 3]])
GRID = Grid(POINTS, CELLS, np.array([[0, 1]]), np.array([3]))


def report(step):
    values = [1200, 2, 9, 4, np.float64(-1.01), 0.99, 1 / 3, 2.5, 1e-7, False, 0.025]
    return Report(step, step / 10, 0.1, *values)


def snapshot(step):
    x, y = POINTS.T
    return Snapshot(step, step / 10, POINTS, CELLS, x - 1, y + step, x * y / 3)


def state(step):
    return State(step, step / 10, GRID, {"u": np.arange(4.0) + step, "step": np.array(0.5)})


def steps_in(path):
    """The steps of the rows, the snapshots and the checkpoints."""
    return (
        [row.step for row in history.read_history(path / "history.csv")],
        [entry.step for entry in fields.read_index(path)],
        list(checkpoints.list_checkpoints(path)),
    )


@pytest.fixture
def run(tmp_path):
    """A folder with steps 0 to 7, a snapshot at each even one and a checkpoint at each third."""
    folder = RunFolder(tmp_path / "résultat 1")
    folder.claim(overwrite=False)
    folder.start(["y"])
    for step in range(8):
        folder.add_row(report(step))
        if step % 2 == 0:
            folder.add_snapshot(snapshot(step))
        if step % 3 == 0:
            folder.add_checkpoint(state(step))
    folder.close()
    return folder.path


@pytest.fixture
def again(run):
    folder = RunFolder(run)
    yield folder
    folder.close()


def test_a_folder_keeps_every_row_and_snapshot_and_two_checkpoints(run):
    assert steps_in(run) == (list(range(8)), [0, 2, 4, 6], [3, 6])
    assert read_symmetry(run) == [1]
    assert (run / "history.csv").read_text().splitlines()[:2] == [
        "step,time,tau,nodes,newton,krylov,nutrient_krylov,u_min,u_max,tumor_volume,"
        "nutrient_mass,energy,remeshed,seconds",
        "0,0.0,0.1,1200,2,9,4,-1.01,0.99,0.3333333333333333,2.5,1e-07,0,0.025",
    ]


@pytest.mark.parametrize(
    ("dimension", "corners", "kind"),
    [(2, 3, "triangle"), (2, 4, "quad"), (3, 4, "tetra"), (3, 8, "hexahedron")],
)
def test_snapshots_come_back_exactly(tmp_path, dimension, corners, kind):
    random = np.random.default_rng(0)
    points, cells = random.random((corners, dimension)), np.arange(corners)[None]
    written = Snapshot(5, 0.1 + 0.2, points, cells, *random.random((3, corners)))
    fields.write_index(tmp_path, [fields.write_snapshot(tmp_path, written)])
    fields.write_final(tmp_path, written)
    read = fields.read_snapshot(tmp_path, *fields.read_index(tmp_path))
    assert meshio.read(tmp_path / "fields/step_00000005.vtu").cells[0].type == kind
    with np.load(tmp_path / "final.npz") as final:
        for name in ("step", "time", "points", "cells", "u", "w", "sigma"):
            np.testing.assert_array_equal(getattr(read, name), getattr(written, name))
            np.testing.assert_array_equal(final[name], getattr(written, name))


@pytest.mark.parametrize("count", [5, 2**18, 300_001])
def test_vtk_reads_small_and_compressed_snapshots(tmp_path, count):
    """The second fills its last compressed block exactly."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    random = np.random.default_rng(0)
    points, cells = random.random((50, 3)), random.integers(50, size=(count, 4))
    inverted = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < -1e-12
    flat = np.diff(np.sort(cells), axis=1).min(axis=1) == 0
    cells[inverted] = cells[inverted][:, [1, 0, 2, 3]]  # so that the file keeps their order
    cells[flat] = 0
    *values, drug = random.random((4, 50))
    entry = fields.write_snapshot(tmp_path, Snapshot(1, 0.5, points, cells, *values, {"β": drug}))
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / entry.file))
    reader.Update()
    grid, read = reader.GetOutput(), fields.read_snapshot(tmp_path, entry)
    theirs = grid.GetPoints().GetData(), grid.GetCells().GetConnectivityArray()
    theirs = [vtk_to_numpy(a) for a in (*theirs, grid.GetPointData().GetArray("β"))]
    for found in (theirs, [read.points, read.cells.ravel(), read.species["β"]]):
        np.testing.assert_equal(found, [points, cells.ravel(), drug])


def test_a_checkpoint_comes_back_exactly(run):
    read = checkpoints.newest_state(run)
    assert (read.step, read.time) == (6, 0.6)
    np.testing.assert_equal(read.arrays, state(6).arrays)
    np.testing.assert_equal(vars(read.grid), vars(GRID))


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data.replace(np.float64(8).tobytes(), np.float64(8.5).tobytes()),
        lambda data: bytes(len(data)),
    ],
    ids=["empty", "truncated", "one value altered", "zeros"],
)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(run, again, damage, caplog):
    newest = run / "checkpoints/step_00000006.npz"
    newest.write_bytes(damage(newest.read_bytes()))
    assert checkpoints.newest_state(run).step == 3
    assert "step_00000006.npz is damaged" in caplog.text
    again.rewind(report(3))
    assert steps_in(run) == ([0, 1, 2, 3], [0, 2], [3])
    assert sorted(os.listdir(run / "fields")) == ["step_00000000.vtu", "step_00000002.vtu"]
    assert newest.with_suffix(".damaged").exists()


def test_checkpoints_that_cannot_be_used_are_named(run):
    np.savez(run / "checkpoints/step_00000006.npz", format=2)
    with pytest.raises(InputError, match="checkpoint format 2"):
        checkpoints.newest_state(run)
    for path in (run / "checkpoints").iterdir():
        np.savez(path, format=np.array(1, dtype=object))
    with pytest.raises(InputError, match="no checkpoint.*00000006.npz is damaged.*allow_pickle"):
        checkpoints.newest_state(run)


def test_a_full_disk_leaves_the_old_checkpoints(run):
    (run / "checkpoints/step_00000009.npz.part").symlink_to("/dev/full")
    with pytest.raises(OSError, match="step_00000009.npz") as caught:
        checkpoints.write_checkpoint(run, state(9))
    assert caught.value.errno == errno.ENOSPC
    assert sorted(os.listdir(run / "checkpoints")) == ["step_00000003.npz", "step_00000006.npz"]


def test_a_result_is_replaced_only_on_request_and_other_files_stay(run, again):
    others = [run / "notes.txt", run / "fields/mine.vtu", run / "checkpoints/step_best.npz"]
    for path in others:
        path.write_text("mine")
    with pytest.raises(InputError, match="already holds a result.*--overwrite"):
        again.claim(overwrite=False)
    again.close()
    again.claim(overwrite=True)
    assert steps_in(run) == (list(range(8)), [0, 2, 4, 6], [3, 6])
    again.start([])
    assert steps_in(run) == ([], [], [])
    assert [path.read_text() for path in others] == ["mine"] * 3


def test_two_runs_cannot_share_a_folder(run, again):
    again.reclaim()
    second = RunFolder(run)
    with pytest.raises(InputError, match="another run is writing"):
        second.claim(overwrite=True)
    second.close()


def test_a_file_is_no_folder(run):
    with pytest.raises(InputError, match="cannot make the folder.*history.csv"):
        RunFolder(run / "history.csv").claim(overwrite=True)


@pytest.mark.parametrize(("step", "message"), [(3, "has reached step 6"), (0, "no checkpoint")])
def test_a_simulation_in_the_wrong_state_cuts_nothing(run, again, step, message):
    with pytest.raises(InputError, match=message):
        again.rewind(report(step))
    assert steps_in(run) == (list(range(8)), [0, 2, 4, 6], [3, 6])


@pytest.mark.parametrize("tail", [b"8,0.8,0.1,12", b"8,0.8,0.1,1200,2,9,4,-", bytes(300)])
def test_a_row_cut_short_by_a_crash_is_dropped(run, again, tail):
    with (run / "history.csv").open("ab") as file:
        file.write(tail)
    again.rewind(report(6))
    again.add_row(report(7))
    assert history.read_history(run / "history.csv") == [report(step) for step in range(8)]
    assert not list(run.glob("history.edited*"))


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: text.replace(",", ";").replace(".", ",").encode(),
        lambda text: ("Résumé\n\n" + text.upper() + ",,,\n").encode("cp1252"),
        lambda text: text.replace("\n", ",remark\n").encode(),
    ],
    ids=["windows", "utf-16 with tabs", "decimal commas", "title", "extra column"],
)
def test_a_history_saved_by_a_spreadsheet_is_read_and_kept(run, again, save):
    path = run / "history.csv"
    original = path.read_text()
    path.write_bytes(save(original))
    again.rewind(report(6))
    again.add_row(report(7))
    assert path.read_text() == original
    assert (run / "history.edited-1.csv").read_bytes() == save(original)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",krylov,", ",iterations,", "no header with the columns krylov"),
        ("\n2,0.2,", "\n2,soon,", "line 4: time must be a number, not 'soon'"),
        ("\n2,0.2,", "\n2,0,2,", "line 4: expected 14 values, found 15"),
        ("\n2,0.2,", "\n1,0.2,", "line 4: step 1 appears a second time"),
        (",1200,", ",1.000,", "line 2: nodes must be a whole number"),
    ],
)
def test_a_history_that_cannot_be_read_is_refused_by_line(run, old, new, message):
    path = run / "history.csv"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        history.read_history(path)


def test_a_deleted_history_starts_again_at_the_checkpoint(run, again, caplog):
    (run / "history.csv").unlink()
    again.rewind(report(6))
    assert steps_in(run)[0] == [6]
    assert "lacks the rows" in caplog.text


def test_without_a_terminal_progress_is_a_few_lines_with_the_time_left(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: clock[0])
    shown = progress.ProgressBar()
    for step in range(1, 1025):
        clock[0] = 30 + step / 8
        shown.update(replace(report(step), nodes=50), step / 1024)
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 10
    assert lines[1] == " 10% step 104, t = 10.4, 50 nodes, 01:55 left"

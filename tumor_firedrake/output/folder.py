"""A run's folder: who may write to it, what it holds, and how it is taken up again."""

import fcntl
import json
import logging
import math
import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..files.writing import PARTIAL, atomic
from ..imaging import WRITTEN_ENDINGS
from ..parameters import AXES
from ..support.data import Report, Snapshot, State
from ..support.errors import InputError
from ..support.ranks import Communicator, on_root
from ..support.warning import WarningText
from ..treatments import Treatment, timeline
from ..units import Units
from . import anatomy, checkpoints, fields, history
from .steps import numbered

CASE = "case.toml"
DESCRIPTION = "run.json"
PICTURES = ("summary.png", "animation.gif", "isosurface.png", "slices.png", "anatomy.png")
VERIFICATION = ("verify.json", "verify.png")
MASKS = tuple(f"final_mask{end}" for end in WRITTEN_ENDINGS)

_LOCK = ".lock"

logger = logging.getLogger("tumor_firedrake")


class RunFolder:
    """The folder of one run, locked against other runs while it is written.

    A new run calls `claim` and then `start`; a resumed one calls `reclaim` and then `rewind`. Both
    go on to add rows, snapshots and checkpoints, and end with `close`. Under MPI only rank 0 calls
    its methods, but for those that take a communicator.
    """

    _history: history.HistoryWriter

    def __init__(self, path: Path) -> None:
        self.path = path
        self.snapshots: list[fields.SnapshotEntry] = []
        self._open_files = ExitStack()

    def claim(self, *, overwrite: bool) -> None:
        """Make and lock the folder. An earlier result stays until `start`.

        Raises InputError if another run is writing to it, or if it holds a result and `overwrite`
        is false.
        """
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError, PermissionError) as error:
            raise InputError(f"cannot make the folder {self.path}: {error.strerror}") from error
        self._lock()
        found = [] if overwrite else self._results()
        if found:
            raise InputError(
                f"{self.path} already holds a result ({found[0].relative_to(self.path)}); "
                "resume it, choose another folder, or replace it with --overwrite "
                "(overwrite=True in Python)"
            )

    def has_result(self) -> bool:
        """Whether it holds any file of a run."""
        return bool(self._results())

    def reclaim(self) -> None:
        """Lock the folder of an earlier run, in order to resume it."""
        if not self.path.is_dir():
            raise InputError(f"there is no folder {self.path}")
        if not self._results():
            raise InputError(f"{self.path} holds no run to resume")
        self._lock()

    def start(self, symmetry: Sequence[str], *, keep_case: bool = False) -> None:
        """Begin a new run: remove the files of an earlier one, and only those.

        `symmetry` names the axes with a mirror plane. With `keep_case`, case.toml stays.
        """
        for path in self._results():
            if not (keep_case and path.name == CASE):
                fields.remove(path)
        self._write_description({"symmetry": list(symmetry), "warnings": []})
        self._open_history()

    def replace_by(self, other: Path) -> None:
        """Take the run in another folder in place of this one's, and remove that folder.

        The checkpoints go first and come last, so that a folder is never resumed as a mixture.
        """
        for path in self._results():
            fields.remove(path)
        inputs = [path for path in (other / "inputs").rglob("*") if path.is_file()]
        for path in [*inputs, *reversed(RunFolder(other)._results())]:
            target = self.path / path.relative_to(other)
            target.parent.mkdir(parents=True, exist_ok=True)
            path.replace(target)
        shutil.rmtree(other)

    def warn(self, messages: Sequence[str]) -> None:
        """Add warnings to run.json. Those of earlier stretches stay, since their steps do."""
        description = _description(self.path)
        warnings = dict.fromkeys([*description["warnings"], *messages])
        self._write_description(description | {"warnings": list(warnings)})

    def annotate(self, units: Units, dimension: int, treatments: Sequence[Treatment]) -> None:
        """Add to run.json what the numbers are in, and when the treatments are."""
        named = {
            "length": units.length,
            "time": units.time,
            "volume": units.volume(dimension),
            "start": units.start.isoformat() if units.start else None,
        }
        description = _description(self.path)
        if any(named.values()):
            description["units"] = {key: name for key, name in named.items() if name}
        if treatments:
            description["treatments"] = timeline(treatments)
        self._write_description(description)

    def rewind(self, report: Report) -> None:
        """Drop what was written after the reported step, since the run will write it again.

        `report` is that of the resumed simulation. Its step must have a checkpoint here, or be the
        history's last row. Afterwards the folder is as the run had it at that step.
        """
        path = self.path / history.NAME
        rows = history.read_history(path) if path.exists() else []
        snapshots = fields.read_index(self.path)
        at_checkpoint = report.step in checkpoints.list_checkpoints(self.path)
        at_last_row = rows and rows[-1].step == report.step
        if not at_checkpoint and not (at_last_row and math.isclose(rows[-1].time, report.time)):
            raise InputError(
                f"{self.path} has no checkpoint of step {report.step}; "
                "make the simulation with state=load_state(folder)"
            )
        checkpoints.set_aside_after(self.path, report.step)

        rows = [row for row in rows if row.step <= report.step]
        if not rows or rows[-1].step < report.step:
            text = f"{path} lacks the rows just before step {report.step}"
            logger.warning(WarningText("missing-rows", text))
            rows.append(report)
        for name in (fields.FINAL, *MASKS, *VERIFICATION):
            (self.path / name).unlink(missing_ok=True)
        history.rewrite_history(path, rows)
        self.snapshots = [entry for entry in snapshots if entry.step <= report.step]
        fields.write_index(self.path, self.snapshots)
        for snapshot in fields.snapshot_files(self.path, after=report.step):
            fields.remove(snapshot)
        self.note_stop(None)
        self._open_history()

    def add_row(self, report: Report) -> None:
        """Append a step's row to history.csv."""
        self._history.append(report)

    def add_snapshot(self, snapshot: Snapshot, comm: Communicator | None = None) -> None:
        """Write a snapshot, and list it in fields.pvd. The ranks of a `comm` give a piece each."""
        if comm is None or comm.size == 1:
            self._list(fields.write_snapshot(self.path, snapshot))
        else:
            entry = fields.write_pieces(self.path, snapshot, comm)
            on_root(comm, lambda: self._list(entry))

    def add_checkpoint(self, state: State, comm: Communicator | None = None) -> None:
        """Write a checkpoint, after the history up to it. The ranks of a `comm` give their rows."""
        # A checkpoint promises every row up to its step.
        on_root(comm, lambda: self._history.sync())
        checkpoints.write_checkpoint(self.path, state, comm)

    def note_stop(self, reason: str | None) -> None:
        """Say in run.json what has stopped the run before its end; with None, that nothing has."""
        description = _description(self.path)
        if description.pop("stopped", None) != reason:
            self._write_description(description | ({"stopped": reason} if reason else {}))

    def close(self) -> None:
        """Close the history and release the lock."""
        self._open_files.close()

    def _list(self, entry: fields.SnapshotEntry) -> None:
        self.snapshots.append(entry)
        fields.write_index(self.path, self.snapshots)

    def _write_description(self, description: dict[str, Any]) -> None:
        with atomic(self.path / DESCRIPTION) as partial:
            text = json.dumps(description, indent=2, ensure_ascii=False)
            partial.write_text(text + "\n", encoding="utf-8")

    def _open_history(self) -> None:
        """Open history.csv for appending, and remove files that a crash left half written."""
        for folder in (fields.FOLDER, checkpoints.FOLDER):
            for leftover in (self.path / folder).glob(f"step_*{PARTIAL}"):
                if leftover.is_file():
                    leftover.unlink()
        self._history = history.HistoryWriter(self.path / history.NAME)
        self._open_files.callback(self._history.close)

    def _lock(self) -> None:
        # The operating system drops the lock with the process, so that none is ever stale.
        try:
            file = self._open_files.enter_context((self.path / _LOCK).open("a"))
        except PermissionError as error:
            raise InputError(f"cannot write to {self.path}: {error.strerror}") from error
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another run is writing to {self.path}") from None
        except OSError as error:
            text = f"cannot lock {self.path} ({error}): start no other run there"
            logger.warning(WarningText("no-lock", text))

    def _results(self) -> list[Path]:
        """The files present that a run writes, with the checkpoints first."""
        names = (history.NAME, fields.INDEX, fields.FINAL, CASE, DESCRIPTION, anatomy.NAME)
        files = [self.path / name for name in (*names, *PICTURES, *MASKS, *VERIFICATION)]
        return [
            *checkpoints.list_checkpoints(self.path).values(),
            *numbered(self.path / checkpoints.FOLDER, ".damaged").values(),
            *(file for file in files if file.exists()),
            *fields.snapshot_files(self.path),
        ]


def read_symmetry(folder: Path) -> list[int]:
    """The axes along which the lower face of the run's domain is a mirror plane."""
    return [AXES.index(axis) for axis in _description(folder)["symmetry"]]


def read_warnings(folder: Path) -> list[str]:
    """The sentences of a run's warnings. run.json does not store their kinds."""
    return list(_description(folder)["warnings"])


def read_annotations(folder: Path) -> tuple[Units, list[dict[str, Any]]]:
    """The units, and the kind and times of each treatment."""
    description = _description(folder)
    try:
        named = {key: x for key, x in description.get("units", {}).items() if key != "volume"}
        return Units(**named), [
            {"kind": mark["kind"], "times": [float(time) for time in mark["times"]]}
            for mark in description.get("treatments", [])
        ]
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder / DESCRIPTION} is damaged ({error})") from error


def _description(folder: Path) -> dict[str, Any]:
    """The checked content of run.json; for a folder without one, that of a plain run."""
    path = folder / DESCRIPTION
    try:
        description: dict[str, Any] = {"warnings": []} | json.loads(path.read_bytes())
        texts = description["warnings"]
        if not set(description["symmetry"]) <= set(AXES):
            raise ValueError("symmetry must list axes")
        if not isinstance(texts, list) or not all(isinstance(text, str) for text in texts):
            raise ValueError("warnings must list texts")
    except FileNotFoundError:
        return {"symmetry": [], "warnings": []}
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error})") from error
    return description

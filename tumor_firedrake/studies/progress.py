"""What a study has done so far, kept on disk so that it can pick up where it stopped."""

import hashlib
import json
import shutil
from dataclasses import astuple, dataclass
from pathlib import Path

from ..files.writing import atomic
from ..output.checkpoints import FOLDER, list_checkpoints, newest_state, write_checkpoint
from ..support.data import Report, State


@dataclass(frozen=True)
class RunResult:
    """The steps that a run took, and why it stopped early if it did."""

    reports: list[Report]
    failure: str = ""

    def values(self, column: str) -> list[float]:
        """One field of the reports, for each step."""
        return [getattr(report, column) for report in self.reports]


class SavedProgress:
    """The folder `out/unfinished`, which exists from a command's start until it has finished.

    It has a subfolder for each request, so that one never discards another's work.
    """

    def __init__(self, out: Path, request: object) -> None:
        self._folder = out / "unfinished" / _digest(request)

    @property
    def begun(self) -> bool:
        """Whether the same request was made before, and has not finished."""
        return self._folder.is_dir()

    def begin(self) -> None:
        """Mark the request as begun."""
        self._folder.mkdir(parents=True, exist_ok=True)

    def clear(self) -> None:
        """Forget this request's work, and remove `unfinished` if no other has any."""
        if self.begun:
            shutil.rmtree(self._folder)
            if not any(self._folder.parent.iterdir()):
                self._folder.parent.rmdir()

    def load(self, run: object) -> tuple[RunResult, State | None]:
        """A run's steps so far, and the state after them unless it has ended or not begun."""
        folder = self._folder / _digest(run)
        if not (folder / "steps.json").exists():
            return RunResult([]), None
        saved = json.loads((folder / "steps.json").read_bytes())
        reports = [Report(*row) for row in saved["reports"]]
        if saved["ended"]:
            return RunResult(reports, saved["failure"]), None
        if not list_checkpoints(folder):
            return RunResult([]), None
        state = newest_state(folder)
        return RunResult(reports[: state.step]), state

    def save(self, run: object, result: RunResult, state: State | None) -> None:
        """Keep a run's steps; without a state, as ended."""
        folder = self._folder / _digest(run)
        rows = [astuple(report) for report in result.reports]
        with atomic(folder / "steps.json") as path:  # first: it must never lag behind the state
            saved = {"reports": rows, "failure": result.failure, "ended": state is None}
            path.write_text(json.dumps(saved))
        if state is None:
            shutil.rmtree(folder / FOLDER, ignore_errors=True)
        else:
            write_checkpoint(folder, state)


def _digest(thing: object) -> str:
    """A folder's name for a request or a run, which is the same in every process."""
    return hashlib.blake2b(repr(thing).encode(), digest_size=8).hexdigest()

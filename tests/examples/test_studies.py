import csv

import numpy as np
import pytest

from tumor_firedrake import InputError, Simulation, load_case
from tumor_firedrake.cli import main
from tumor_firedrake.studies import run_study, sweeps
from tumor_firedrake.studies.catalogue import catalogue
from tumor_firedrake.studies.spectrum import eigenvalues


@pytest.mark.parametrize("quick", [False, True])
def test_every_run_is_a_valid_and_distinct_case(quick):
    for study in catalogue(quick).values():
        assert len({(run.panel, run.series, run.preset) for run in study.runs}) == len(study.runs)
        for run in study.runs:
            assert load_case(run.case, run.overrides).model in ("glss", "hknz")


def test_study_reports_a_failure_beside_the_papers_figure(tmp_path):
    assert main(["study", "unpreconditioned", "--quick", "--steps=1", "--out", str(tmp_path)]) == 0
    with open(tmp_path / "unpreconditioned.csv", encoding="utf-8") as file:
        paper, balanced, none = csv.DictReader(file)
    assert int(balanced["krylov"]) < int(paper["krylov"])
    assert "failed" in none["status"]
    assert none["paper_krylov"] == "no convergence in 500"
    assert (tmp_path / "unpreconditioned.png").stat().st_size > 10_000
    with pytest.raises(InputError, match="--overwrite"):
        run_study("unpreconditioned", tmp_path)


def test_a_stopped_study_picks_up_where_it_was(tmp_path, monkeypatch):
    taken, step = [], Simulation.step

    def stopping(self):
        taken.append(self.steps)
        if len(taken) == 4:
            raise KeyboardInterrupt
        return step(self)

    monkeypatch.setattr(Simulation, "step", stopping)
    monkeypatch.setattr(sweeps, "SAVE_SECONDS", 0.0)
    with pytest.raises(KeyboardInterrupt):
        run_study("obstacle", tmp_path, quick=True, steps=2)
    run_study("obstacle", tmp_path, quick=True, steps=2)
    assert taken == [0, 1, 0, 1, 1]
    with open(tmp_path / "obstacle.csv", encoding="utf-8") as file:
        assert [row["step"] for row in csv.DictReader(file)] == ["1", "2", "1", "2"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["obstacle.csv", "obstacle.png"]


def test_unknown_study_is_named(tmp_path):
    with pytest.raises(InputError, match="did you mean glss_tau"):
        run_study("gls_tau", tmp_path)


@pytest.mark.parametrize("potential", ["smooth", "obstacle"])
def test_balanced_spectrum_is_clustered(potential):
    """With frozen coefficients the product's factor of 2/3 puts the largest eigenvalue at 3/2."""
    values = eigenvalues(potential, "balanced", 1e-2, 0.4)
    assert values.real.min() > {"smooth": 0.25, "obstacle": 0.24}[potential]
    assert np.abs(values).max() < 1.55

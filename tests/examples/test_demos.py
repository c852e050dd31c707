"""Every demo and every built-in case, shortened."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from marks import slow, slow_but

from tumor_firedrake import build, load_case
from tumor_firedrake.case import builtin_names

DEMOS = Path(__file__).parents[2] / "demos"
NAMES = sorted({path.stem for path in DEMOS.glob("*.py")} - {"options", "synthetic_brain"})


@pytest.mark.parametrize("name", slow_but(NAMES, "glss_cassini", "hknz_three", "own_solver"))
def test_demo(name, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(DEMOS)
    monkeypatch.delitem(sys.modules, "options", raising=False)
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
    names = runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__")
    assert list(tmp_path.glob("*.png"))
    if name == "forecast_scans":
        assert "Self-test" in (tmp_path / "report.html").read_text(encoding="utf-8")
    elif name == "calibrate_forecast":
        assert names["score"] > 0.95
    elif name == "own_solver":
        assert 1 < max(names["iterations"]) <= 30
    else:
        history = np.genfromtxt(tmp_path / "history.csv", delimiter=",", names=True)
        assert len(history) == 3
        assert history["tumor_volume"][-1] > history["tumor_volume"][0]


@pytest.mark.parametrize(
    "name", [slow(name) if name.endswith("_3d") else name for name in builtin_names()]
)
def test_builtin_case_steps_alike_with_auto_and_paper(name):
    case = load_case(name)
    cells = [8 if len(case.domain.cells) == 2 else 4] * len(case.domain.cells)
    smaller = [f"domain.cells={cells}", *(["refinement.levels=2"] if case.refinement else [])]
    auto, paper = (
        build(case.with_overrides([*smaller, f"solver.preset={preset}"]), recover=False).step()
        for preset in ("auto", "paper")
    )
    assert auto.energy == pytest.approx(paper.energy, rel=1e-5)

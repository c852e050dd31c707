"""The manual's Python runs, and its links lead somewhere."""

import re
import runpy
import sys
import types
from pathlib import Path

import pytest
from marks import slow
from small import after

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("page", ["tutorial", slow("extending")])
def test_python_examples_run_to_their_end(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = types.ModuleType(page)
    monkeypatch.setitem(sys.modules, page, script)
    for code in re.findall(r"```python\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(), re.S):
        exec(code, vars(script))
        assert script.simulation.finished
        assert not script.simulation.warnings


def test_solver_options_of_the_manual_work():
    page, names = (ROOT / "docs/preconditioners.md").read_text(), {}
    exec(re.findall(r"```python\n(.*?)```", page, re.S)[2], names)
    run = after(1, "smooth", solver_parameters=names["solver_parameters"], recover=False)
    assert 1 < run.report.krylov < 15


def test_api_reference_is_made_from_the_docstrings():
    page = runpy.run_path(str(ROOT / "scripts/api_reference.py"))["page"]()
    assert page == (ROOT / "docs/api.md").read_text(), "run scripts/api_reference.py"


def test_links():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target in re.findall(r'(?:\]\(|src=")(?!http)([^)"#]+)', page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)

"""The manual's code runs, and its links lead somewhere."""

import json
import re
import runpy
import sys
import types
from collections import Counter
from pathlib import Path

import pytest
from marks import slow
from small import after

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("commands", [False, slow(True)])
def test_tutorial_gives_what_it_says(commands, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow = runpy.run_path(str(ROOT / "scripts/tutorial_pictures.py"))["follow"]
    fit = follow(commands=commands)["fit"]
    assert fit.parameters["proliferation"] == pytest.approx(1.5, rel=0.05)
    assert not fit.warnings
    if commands:
        assert "unstable" in Path("first/run.json").read_text()
        assert 0.05 < json.loads(Path("first/verify.json").read_text())["outline_error"] < 0.15
        assert Path("later/final_mask.png").exists()


@pytest.mark.slow
def test_examples_of_own_physics_run_to_their_end(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = types.ModuleType("extending")
    monkeypatch.setitem(sys.modules, "extending", script)
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs/extending.md").read_text(), re.S):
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


def prose(page):
    """A page without its code blocks."""
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.S | re.M)


def anchors(page):
    """Those that GitHub gives to the headings. A repeated one gets -1, -2 and so on."""
    seen = Counter()
    for heading in re.findall(r"^#+ +(.*?) *$", prose(page), re.M):
        text = re.sub(r"\]\(.*?\)", "", heading)
        anchor = re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-")
        yield f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor
        seen[anchor] += 1


def test_links_and_their_anchors_exist():
    broken = []
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for link in re.findall(r'(?:\]\(|src="|href=")(?!http)([^)"]+)', prose(page)):
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {link}")
    assert not broken

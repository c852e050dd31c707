"""The command line, as far as it goes without Firedrake."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tumor_firedrake import __version__
from tumor_firedrake.case import builtin_names, load_case
from tumor_firedrake.cli import main
from tumor_firedrake.cli.program import _one_value_each, _parser

FIT = ["calibrate", "glss_cassini", "--fit", "chemotaxis"]


def test_version_and_help(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"tumor-firedrake {__version__}\n"
    assert main(["run", "--help"]) == 0
    assert "--overwrite" in capsys.readouterr().out


def test_cases_lists_them_and_prints_one(capsys):
    assert main(["cases"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines] == list(builtin_names())
    assert main(["cases", "hknz_three"]) == 0
    assert tomllib.loads(capsys.readouterr().out)["initial"]["radii"] == [0.15, 0.15, 0.2]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "COMMAND"),
        (["cases", "glss_casini"], "did you mean glss_cassini"),
        (["run", "glss_casini"], "did you mean glss_cassini"),
        (["run", "glss_cassini", "--steps", "-3"], "--steps: expected a whole number"),
        (["run", "--set", "time.end=1", "time.step=-1", "glss_cassini"], "step must be greater"),
        (["resume", "nowhere"], "there is no folder nowhere"),
        (["resume", "."], "has no case.toml"),
        (["resume", "run", "--set", "parameters.epsilon=1"], "parameters.epsilon cannot change"),
        (["plot", "nowhere"], "there is no folder nowhere"),
        (["plot", "run"], "history.csv: No such file"),
        ([*FIT, "--observed", "scan.png"], "expected TIME=FILE"),
        ([*FIT, "--observed", "1=a.png", "1.0=b.png"], "--observed names 1.0 twice"),
        ([*FIT, "--observed", "1=a.png"], "there is no file a.png"),
        ([*FIT, "--observed", "1=a.png", "--bounds", "chemotaxis=2:1"], "LOW below HIGH"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("run").mkdir()
    load_case("glss_cassini").save(Path("run"))
    assert main(words) == 2
    error = capsys.readouterr().err
    assert message in error
    assert "Traceback" not in error
    assert os.listdir() == ["run"]


def test_lists_may_follow_one_flag_or_repeat_it():
    words = "calibrate --observed 1=a.png 2=b=c.npy case.toml --fit a,b --observed 3=d.png"
    parsed = _parser().parse_args(_one_value_each([*words.split(), "--bounds", "a=0:1e2"]))
    assert parsed.case == "case.toml"
    assert parsed.observed == [(1, Path("a.png")), (2, Path("b=c.npy")), (3, Path("d.png"))]
    assert (parsed.fit, parsed.bounds) == (["a", "b"], [("a", (0, 100))])


def test_quick_commands_import_neither_firedrake_nor_mpi(tmp_path):
    (tmp_path / "bad.toml").write_text('model = "gls"\n')
    script = """
import sys
from tumor_firedrake.cli import main
commands = ["--help", "--version", "cases", "run bad.toml", "resume .", "plot ."]
statuses = [main(command.split()) for command in commands]
print(statuses, {"firedrake", "petsc4py", "mpi4py"} & set(sys.modules))
"""
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    result = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert result.stdout.splitlines()[-1] == "[0, 0, 0, 2, 2, 2] set()"

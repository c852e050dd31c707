"""The set-up scripts, on a PATH of their own where the installers only note their calls."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tumor_firedrake import __version__

ROOT = Path(__file__).parents[2]
TOOLS = "bash cat cksum date dirname env find id mkdir mv perl sed tail touch uname"


@pytest.fixture
def machine(tmp_path):
    """A machine with the plain tools, but no Python, flock or package manager."""
    (tmp_path / "tools").mkdir()
    for tool in TOOLS.split():
        (tmp_path / "tools" / tool).symlink_to(shutil.which(tool))
    checkout = tmp_path / "a checkout"
    shutil.copytree(ROOT / "scripts", checkout / "scripts")
    (checkout / "tumor_firedrake").mkdir()
    for name in ("setup.cfg", "environment.yml", "tumor_firedrake/__init__.py"):
        shutil.copy(ROOT / name, checkout / name)
    return tmp_path


def program(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


def add_conda(machine, name="micromamba"):
    """It makes an environment whose pip notes each call, and fails on what `fail` names."""
    pip = f'echo "pip $*" >>{machine}/calls\ncase "$*" in *$(cat {machine}/fail)*) exit 1;; esac'
    (machine / "fail").write_text("nothing at all")
    for tool in ("pip", "python", "tumor-firedrake"):
        program(machine / "env/bin" / tool, pip)
    program(machine / "env/bin/python3", f"echo {machine}/env")
    program(machine / "tools" / name, f'echo "{name} $*" >>{machine}/calls')


def call(machine, *words, **variables):
    variables = {"TUMOR_FIREDRAKE_ENV": str(machine / "env")} | variables
    variables |= {"PATH": str(machine / "tools"), "HOME": str(machine)}
    return subprocess.run(words, env=variables, capture_output=True, text=True, timeout=60)


def within(machine, *words, **variables):
    return call(machine, machine / "a checkout/scripts/environment.sh", *words, **variables)


def calls(machine):
    return (machine / "calls").read_text()


def test_a_bare_machine_is_told_what_to_install(machine):
    result = within(machine, "env")
    assert result.returncode == 1 and "micromamba, mamba or conda" in result.stderr
    assert not (machine / "env").exists()


def test_a_space_is_refused_before_any_work(machine):
    add_conda(machine)
    result = within(machine, "env", TUMOR_FIREDRAKE_ENV=str(machine / "my env"))
    assert result.returncode == 1 and "with a space" in result.stderr
    assert not (machine / "calls").exists() and not (machine / "my env").exists()


@pytest.mark.parametrize("name", ["micromamba", "mamba", "conda"])
def test_conda_comes_before_the_build_from_source(machine, name):
    add_conda(machine, name)
    program(machine / "tools/apt-get", "exit 1")
    result = within(machine, "env")
    assert result.returncode == 0, result.stderr
    assert calls(machine).startswith(f"{name} env update --prefix {machine}/env")
    assert {"OMP_NUM_THREADS=1", f"CONDA_PREFIX={machine}/env"} <= set(result.stdout.split("\n"))


@pytest.mark.parametrize("release, used", [("2026.10.0", True), ("2026.4.1", False)])
def test_an_active_firedrake_comes_first_if_it_fits(machine, release, used):
    add_conda(machine)
    answer = f'case "$*" in *metadata*) echo {release};; *) echo {machine};; esac'
    program(machine / "tools/python3", answer)
    result = within(machine, "env")
    assert result.returncode == 0
    assert (machine / "calls").exists() != used
    assert (f"is {release}" in result.stderr) != used


def test_a_failed_build_goes_on_where_it_stopped(machine):
    add_conda(machine)
    (machine / "fail").write_text("h5py")
    assert "Stage 'h5py' failed" in within(machine, "env").stderr
    (machine / "fail").write_text("nothing at all")
    for _ in range(2):
        assert within(machine, "env").returncode == 0
    counts = [calls(machine).count(word) for word in ("env update", "--no-deps", "h5py h5py")]
    assert counts == [1, 1, 2]


def test_an_environment_built_from_source_stays_in_use(machine):
    add_conda(machine)
    program(machine / "tools/apt-get", "exit 1")
    program(machine / "tools/dpkg-query", "echo install ok installed")
    program(machine / "tools/gcc", "echo x86_64-linux-gnu")
    (machine / "tools/grep").symlink_to(shutil.which("grep"))
    (machine / "env/.stages").mkdir()
    (machine / "env/pyvenv.cfg").touch()
    for stage in ("virtual_environment", "petsc", "petsc4py", "h5py", "firedrake"):
        (machine / "env/.stages" / stage).touch()
    result = within(machine, "env")
    assert f"VIRTUAL_ENV={machine}/env" in result.stdout.split("\n"), result.stderr
    assert not (machine / "calls").exists()


@pytest.mark.parametrize("shell", ["sh", "bash"])
def test_activation_sets_all_and_deactivation_puts_it_back(machine, shell):
    add_conda(machine)
    within(machine, "env")
    activate = f". {machine}/env/bin/activate"
    script = f"set -u; env; echo; {activate}; {activate}; env; echo; deactivate; env; :"
    result = call(machine, shutil.which(shell), "-c", script, PETSC_DIR="/a b", OMP_NUM_THREADS="8")
    before, during, after = (
        dict(line.split("=", 1) for line in part.splitlines())
        for part in result.stdout.split("\n\n")
    )
    assert after == before
    assert during["OMP_NUM_THREADS"] == "1" and "PETSC_DIR" not in during
    assert during["PATH"] == f"{machine}/env/bin{os.pathsep}{before['PATH']}"


def test_the_citation_has_this_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")

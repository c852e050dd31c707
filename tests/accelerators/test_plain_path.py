"""Each accelerator against the plain path, and the switch between them."""

import logging
import subprocess
import sys

import firedrake as fd
import numpy as np
import pytest
from dense import assert_same_matrix
from firedrake import dx, grad, inner
from small import MODELS, after, distance

from tumor_firedrake import InputError, Refinement, accelerators
from tumor_firedrake.solvers.matrices import interleaved_matrix, product
from tumor_firedrake.support.forms import lumped
from tumor_firedrake.support.plain import ACCELERATORS, VARIABLE, switched_off

BAND = Refinement(levels=2, every_step=True)


@pytest.fixture(autouse=True)
def accelerators_on(monkeypatch):
    monkeypatch.delenv(VARIABLE, raising=False)


def three_steps(monkeypatch, off, name="smooth", **options):
    monkeypatch.setenv(VARIABLE, off)
    return after(3, name, 6, refinement=BAND, **options).snapshot()


@pytest.mark.parametrize("accelerator", ACCELERATORS)
def test_each_accelerator_alone_gives_the_plain_result(accelerator, monkeypatch):
    assert accelerators.load(accelerator) is not None
    others = ",".join(name for name in ACCELERATORS if name != accelerator)
    assert distance(three_steps(monkeypatch, others), three_steps(monkeypatch, "1")) < 2e-6


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_every_model_and_preset_runs_on_the_plain_path(monkeypatch):
    for name in MODELS:
        expected = three_steps(monkeypatch, "0", name, preset="direct")
        for preset in ("auto", "balanced", "direct"):
            assert distance(three_steps(monkeypatch, "1", name, preset=preset), expected) < 2e-6
        paper = [three_steps(monkeypatch, off, name, preset="paper") for off in "01"]
        assert distance(*paper) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("off", ["1", "0"])
@pytest.mark.parallel([1, 2])
def test_interleaved_matrix_acts_as_firedrakes(off, monkeypatch):
    monkeypatch.setenv(VARIABLE, off)
    mesh = fd.UnitSquareMesh(4, 3)
    V = fd.FunctionSpace(mesh, "CG", 1)
    W = V * V
    (p, q), (v, r) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = fd.Function(V)
    form = a * inner(grad(q), grad(v)) * dx + (p * v + a * q * r - p * r) * lumped(mesh)
    bcs = [fd.DirichletBC(W.sub(1), 0, 1)]
    matrix = interleaved_matrix(form, bcs)
    for value in (1.0, 2.0):
        a.interpolate(value + fd.SpatialCoordinate(mesh)[0])
        matrix.update()
        probe = np.cos(np.arange(2 * len(a.dat.data_ro))).reshape(2, -1)
        expected = fd.assemble(form, bcs=bcs, mat_type="aij").petscmat
        for transposed in (False, True):
            assert_same_matrix(
                matrix.times(probe, transposed), product(expected, probe, transposed)
            )


def test_plain_path_and_preconditioners_import_no_accelerator():
    script = """
import os, sys
import tumor_firedrake
from spinodal import Spinodal
Spinodal().iterations(4, tumor_firedrake.solver_parameters("balanced"), True)
os.environ["TUMOR_FIREDRAKE_PLAIN"] = "1"
from small import after
after(2, "smooth", 6, refinement=tumor_firedrake.Refinement(levels=1, every_step=True))
assert not [name for name in sys.modules if name.startswith("tumor_firedrake.accelerators")]
"""
    subprocess.run(
        [sys.executable, "-c", f"import sys; sys.path = {sys.path}\n{script}"], check=True
    )


@pytest.mark.parametrize(
    "build, words",
    [
        (("2027.4.0", "3.26.0", np.float64, np.int32), "Firedrake 2027.4.0"),
        (("2026.10.1.dev0", "3.26.0", np.float64, np.int32), "dev0"),
        (("2026.10.0", "3.27.1", np.float64, np.int32), "PETSc 3.27.1"),
        (("2026.10.0", "3.26.0", np.complex128, np.int32), "complex128"),
        (("2026.10.0", "3.26.0", np.float32, np.int32), "float32"),
        (("2026.10.0", "3.26.0", np.float64, np.int64), "int64"),
    ],
)
def test_untested_builds_are_named(build, words):
    assert words in accelerators.untested(*build)
    assert accelerators.untested("2026.10.3", "3.26.2", np.float64, np.int32) is None


def test_another_release_turns_the_accelerators_off_and_is_told_once(monkeypatch, caplog):
    def forget():
        accelerators.load.cache_clear()
        accelerators._build_is_tested.cache_clear()

    expected = three_steps(monkeypatch, "0")
    forget()
    monkeypatch.setattr(accelerators, "version", lambda package: "2027.4.0")
    try:
        with caplog.at_level(logging.WARNING):
            assert distance(three_steps(monkeypatch, "0"), expected) < 2e-6
        assert caplog.text.count("not been tested with Firedrake 2027.4.0") == 1
        assert all(accelerators.load(name) is None for name in ACCELERATORS)
    finally:
        forget()


def test_misspelt_switch_is_refused(monkeypatch):
    monkeypatch.setenv(VARIABLE, "matirx")
    with pytest.raises(InputError, match="matirx"):
        switched_off()

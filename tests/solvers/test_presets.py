"""Every preset against LU, and a user's options over a preset."""

import logging
from functools import cache

import pytest
from firedrake.petsc import PETSc
from marks import slow
from small import MODELS, after, distance, simulation

import tumor_firedrake
from tumor_firedrake import InputError, Refinement, TimeStepping
from tumor_firedrake.solvers.options import overlay, settings_for
from tumor_firedrake.solvers.presets import Presets

STEPS = 8  # past the obstacle's continuation, and into the extrapolated guesses


@cache
def direct(name, cells=16, dimension=2):
    return after(STEPS, name, cells, dimension, preset="direct").snapshot()


@pytest.mark.parametrize("mesh", [(16, 2), slow((8, 3))], ids=str)
@pytest.mark.parametrize("preset", ["auto", "balanced", "paper"])
@pytest.mark.parametrize("name", MODELS)
def test_preset_matches_lu(name, preset, mesh):
    # The paper's Newton tolerance is absolute and unscaled, and by itself promises no 1e-6.
    options = {"snes_atol": 1e-10} if preset == "paper" else None
    run = after(STEPS, name, *mesh, preset=preset, solver_parameters=options, recover=False)
    assert distance(run.snapshot(), direct(name, *mesh)) < 1e-6


class HalfWeight(tumor_firedrake.BalancedRightPC):
    def operator(self, b, v, p):
        return b.A(v, p) + b.M(2 * v / b.weight, p)


@pytest.mark.parametrize(
    "preset, options",
    [
        ("auto", {"ksp_type": "preonly", "pc_type": "lu"}),
        ("auto", {"pc_type": "ilu", "pc_factor_levels": 2, "pc_factor_mat_ordering_type": "rcm"}),
        ("auto", {"ksp_type": "bcgs", "pc_factor_levels": 0}),
        ("paper", {"pc_type": "lu", "snes_atol": 1e-11}),
        ("balanced", {"fieldsplit_1": {"left": {"aux_pc_type": "cholesky"}}}),
        (
            "balanced",
            {"fieldsplit_1_left_aux_pc_type": "python"}
            | {"fieldsplit_1_left_aux_pc_python_type": "tumor_firedrake.RugeStuebenPC"},
        ),
        ("balanced", {"fieldsplit_1_right_pc_python_type": "test_presets.HalfWeight"}),
    ],
)
def test_users_options(preset, options):
    run = after(STEPS, "smooth", preset=preset, solver_parameters=options, recover=False)
    assert distance(run.snapshot(), direct("smooth")) < 1e-6


def test_users_options_reach_petsc():
    options = {"ksp_type": "fgmres", "fieldsplit_1_left_aux_pc_type": "icc"}
    ksp = after(1, "smooth", preset="balanced", solver_parameters=options).solver.snes.ksp
    left = ksp.pc.getFieldSplitSubKSP()[1].pc.getPythonContext().factors[0]
    assert (ksp.type, left.getPythonContext().pc.type) == ("fgmres", "icc")


def test_overlay_flattens_and_deletes():
    preset = {"ksp_type": "cg", "pc_type": "mg", "mg_levels_pc_type": "sor", "ksp_rtol": 1e-3}
    user = {"mg_levels": {"pc_type": "jacobi"}, "ksp_rtol": "delete", "absent": "delete"}
    assert overlay(preset, user) == {
        "ksp_type": "cg",
        "pc_type": "mg",
        "mg_levels_pc_type": "jacobi",
    }


@pytest.mark.parametrize(
    "options, word",
    [
        ({"ksp_type": "gmrse"}, "gmrse"),
        ({"pc_type": "ilux"}, "ilux"),
        ({"pc_type": "python", "pc_python_type": "tumor_firedrake.NoPC"}, "NoPC"),
        ({"tumor_layout": "sadle"}, "saddle"),
        ({"tumor_nrom": "nodal"}, "tumor_nrom"),
        ({"ksp_rtlo": 1e-9}, "never reads ksp_rtlo"),
        ({"ksp_rtol": "tight"}, "ksp_rtol"),
        ({"ksp_max_it": 1, "snes_atlo": 1e-9}, "never reads snes_atlo"),
        ({"fieldsplit_0": {"pc_type": "lu"}}, "never reads fieldsplit_0_pc_type"),
        ({"pc_type": "lu", "pc_gamg_threshold": 0.1}, "never reads pc_gamg_threshold\\."),
        ({"snes_ksp_ew": True}, "snes_ksp_ew"),
    ],
)
def test_bad_options_are_named(options, word):
    with pytest.raises(InputError, match=word):
        after(1, "smooth", solver_parameters=options)


def test_bad_nutrient_option_is_named():
    with pytest.raises(InputError, match="nutrient solver never reads pc_tpye"):
        after(1, "smooth", nutrient_parameters={"pc_tpye": "lu"})


@pytest.mark.parametrize("name", ["smooth", "hknz"])
@pytest.mark.parametrize("options", [{"snes_atol": 1e-12}, {"snes_rtol": 1e-12}], ids=str)
def test_tighter_tolerance_takes_effect(name, options):
    nutrient = options if name == "smooth" else None
    run = after(STEPS, name, solver_parameters=options, nutrient_parameters=nutrient, recover=False)
    assert distance(run.snapshot(), direct(name)) < 1e-10


def test_tighter_krylov_tolerance_takes_effect():
    run = after(STEPS, "hknz", solver_parameters={"ksp_rtol": 1e-14}, recover=False)
    assert distance(run.snapshot(), direct("hknz")) < 1e-12


def test_watching_changes_nothing(capfd):
    options = {"snes_monitor": None, "ksp_converged_reason": None, "snes_view": None}
    watched = after(2, "hknz", solver_parameters=options)
    assert "SNES Function norm" in capfd.readouterr().out
    assert distance(watched.snapshot(), after(2, "hknz").snapshot()) == 0


def test_own_split_replaces_the_presets():
    own = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "fieldsplit_1_pc_type": "none"}
    options = overlay(Presets(2, False, 2, 1).phase("balanced"), own)
    assert {key: options[key] for key in options if "pc_type" in key or "split" in key} == own


def test_factor_options_reach_the_subdomains():
    settings = settings_for(
        "phase", Presets(2, False, 2, ranks=2).phase("auto"), {"pc_factor_levels": 3}
    )
    assert settings.options["interleaved_sub_pc_factor_levels"] == 3


@pytest.fixture
def command_line():
    options, before = PETSc.Options(), set(PETSc.Options().getAll())
    yield options.insertString
    for key in options.getAll().keys() - before:
        options.delValue(key)


def test_command_line_counts_as_a_dictionary(command_line):
    right = direct("hknz")
    command_line("-phase_mat_type aij -phase_pc_type ilu -phase_tumor_guess previous")
    run = after(STEPS, "hknz", solver_parameters={"pc_type": "jacobi"})
    assert (run.solver.snes.ksp.type, run.solver.snes.ksp.pc.type) == ("gmres", "ilu")
    assert distance(run.snapshot(), right) < 1e-6
    command_line("-phase_pc_factor_level 2")
    with pytest.raises(InputError, match="never reads -phase_pc_factor_level"):
        after(1, "hknz")


def test_command_line_reaches_the_inner_solver(command_line):
    command_line("-phase_ksp_type bcgs")
    ksp = after(1, "hknz").solver.snes.ksp
    assert (ksp.type, ksp.pc.getPythonContext().ksp.type) == ("preonly", "bcgs")


@pytest.mark.slow
def test_auto_switches_when_block_ilu_struggles(caplog):
    caplog.set_level(logging.INFO, "tumor_firedrake")
    options = {"time": TimeStepping(step=0.1, end=1.0), "refinement": Refinement(levels=4)}
    run = simulation("smooth", **options)
    reports = run.run(steps=3)
    assert "switching to the robust solver" in caplog.text
    assert reports[-1].krylov < 20
    assert (
        distance(run.snapshot(), after(3, "smooth", preset="direct", **options).snapshot()) < 1e-6
    )

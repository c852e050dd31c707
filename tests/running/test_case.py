import dataclasses
import re
import subprocess
import sys
import tomllib

import pytest

from tumor_firedrake.case import Output, builtin_names, builtin_text, load_case
from tumor_firedrake.parameters import Box, GLSSParameters, HKNZParameters, Refinement, TimeStepping
from tumor_firedrake.shapes import Balls, Cassini
from tumor_firedrake.support.errors import InputError

CASSINI, SINGLE = builtin_text("glss_cassini"), builtin_text("hknz_single")

# Every release must read this as it stands.
FORMAT_1 = """
format = 1
model = "hknz"
parameters = {epsilon = 0.03, proliferation = 2.0, regularization = 0.1, alpha1 = 1.0, alpha2 = 0.0}
domain = {lower = [0.0, 0.0], upper = [1.0, 2.0], cells = [4, 8], symmetry = ["x"], element = "p1"}
refinement = {levels = 2, threshold = 0.1, padding = 4.0, every_step = false}
initial = {shape = "balls", centers = [[0.0, 1.0]], radii = [0.5], nutrient = 0.5}
time = {step = 0.001, end = 0.5, scheme = "second_order", tolerance = 0.01}
solver = {preset = "paper", parameters = {ksp_rtol = 1e-9}}
output = {every = 5, checkpoint_every = 0, times = [0.25]}
limits = {nodes = 3000000, levels = 10, voxels = 150000000}
"""


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides, encoding="utf-8"):
        path = tmp_path / "Übung à deux" / "my case.toml"
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(text.encode(encoding))
        return load_case(path, overrides)

    return load


def test_builtin_case_has_the_papers_numbers():
    case = load_case("glss_cassini")
    assert (case.model, case.preset, case.nutrient, case.supply) == ("glss", "auto", 1, None)
    assert case.parameters == GLSSParameters()
    assert case.domain == Box((-12.5, -12.5), (12.5, 12.5), (64, 64))
    assert case.bounds == ((-12.5, -12.5), (12.5, 12.5))
    assert case.refinement == Refinement(levels=4, threshold=0.075)
    assert case.initial == Cassini(2, 2.05)
    assert case.time == TimeStepping(step=1e-3, end=11)
    assert case.output == Output(every=220, checkpoint_every=200)
    assert len(builtin_names()) == 8


@pytest.mark.parametrize("name", builtin_names())
def test_saved_case_is_the_same_case(name, tmp_path):
    case = load_case(name)
    path = case.save(tmp_path)
    assert load_case(path) == case
    assert tomllib.loads(path.read_text())["format"] == 1


def test_format_1_opens(load):
    case = load(FORMAT_1)
    assert case.parameters == HKNZParameters(
        epsilon=0.03, proliferation=2, regularization=0.1, alpha1=1, alpha2=0
    )
    assert case.domain.supply == (2, 3, 4)
    assert case.refinement == Refinement(levels=2, threshold=0.1, padding=4)
    assert (case.initial, case.nutrient) == (Balls([[0, 1]], [0.5]), 0.5)
    assert case.time == TimeStepping(step=1e-3, end=0.5, scheme="second_order", tolerance=0.01)
    assert (case.preset, case.solver_parameters) == ("paper", {"ksp_rtol": 1e-9})
    assert case.output == Output(every=5, checkpoint_every=0, times=(0.25,))


def test_a_replaced_field_is_saved(tmp_path):
    case = dataclasses.replace(load_case("glss_cassini"), parameters=GLSSParameters(chemotaxis=7))
    assert load_case(case.save(tmp_path, "forecast.toml")).parameters.chemotaxis == 7


def test_overrides():
    changes = [
        "Parameters.Chemotaxis=.5",
        "solver.preset=Direct",
        "refinement=none",
        "domain.element=Q1",
        "domain.symmetry=[y, x]",
        "initial.centers=[[0, 1]]",
        "initial.shape=balls",
        "initial.radii=[2]",
        "time.tolerance=1e-3",
        "output.times=[2, 0.5]",
        "solver.parameters.pc_type=none",
    ]
    case = load_case("glss_cassini", changes)
    assert (case.parameters.chemotaxis, case.preset, case.refinement) == (0.5, "direct", None)
    assert (case.domain.element, case.domain.symmetry) == ("q1", ("x", "y"))
    assert case.initial == Balls([[0, 1]], [2])
    assert case.output == Output(every=20, times=(0.5, 2))
    assert case.solver_parameters == {"pc_type": "none"}
    longer = case.with_overrides(["time.end=20", "time.tolerance=none"])
    assert longer == dataclasses.replace(case, time=TimeStepping(step=1e-3, end=20))


def test_limits_admit_deep_plane_runs_and_can_be_raised():
    assert load_case("glss_four_finger", ["refinement.levels=6"]).refinement.levels == 6
    raised = ["refinement.levels=6", "limits.nodes=1e8"]
    assert load_case("glss_cassini_3d", raised).limits.nodes == 10**8


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_files_as_people_save_them(load, encoding):
    text = "# größe in µm\n" + CASSINI.upper().replace("2.0\n", "2\n").replace("= 4 ", "= 4.0 ")
    assert load(text.replace("\n", "\r\n"), encoding=encoding) == load_case("glss_cassini")


@pytest.mark.parametrize(
    "override, message",
    [
        ("parameters.epsilom=1", "parameters.epsilom is not a known key; did you mean epsilon"),
        ("epsilon=1", "did you mean parameters.epsilon"),
        ("refinment=none", "did you mean refinement"),
        ("solver.variant=triangular", "solver.variant is not a known key"),
        ("parameters.alpha1=1", "parameters.alpha1 is not for the glss model"),
        ("initial.radius=1", "initial.radius is not for the cassini shape"),
        ("domain.supply=1", "domain.supply is not for a box"),
        ("model=gls", "did you mean glss"),
        ("model=none", "model is missing"),
        ("time=none", "time.step is missing"),
        ("time=3", "time must be a table"),
        ("format=2", "later release"),
        ("parameters.epsilon=nan", "parameters.epsilon must be finite"),
        ("parameters.epsilon=0,02", "decimal comma"),
        ("parameters.epsilon=1/50", "parameters.epsilon must be a number"),
        ("initial.nutrient=-1", "initial.nutrient must be at least 0"),
        ("output.every=1.5", "output.every must be a whole number"),
        ("time.step=2", "time.step must be less than"),
        ("time.step=1e-300", "time.step = 1e-300 is too small"),
        ("domain.cells=[8]", "domain.lower, upper and cells"),
        ("domain.upper=[12.5, -12.5]", "empty along y"),
        ("domain.lower=[4, 4]", "cassini shape lies outside"),
        ("domain.element=q1", "needs a fixed mesh"),
        ("domain.cells=[9999, 9999]", "domain.cells: 100,000,000 nodes .* limits.nodes"),
        ("refinement.levels=40", "limits.levels"),
        ("domain.mesh=absent.msh", "domain.mesh: there is no file .*absent.msh"),
        ("initial.shape=mask", "initial.file is missing"),
        ("time.end", "table.key=value"),
    ],
)
def test_bad_values_are_refused_by_name(override, message):
    with pytest.raises(InputError, match=message):
        load_case("glss_cassini", [override])


def test_a_refined_mesh_beyond_the_limit_is_refused():
    with pytest.raises(InputError, match="refinement.levels = 7: about .* limits.nodes"):
        load_case("glss_cassini_3d", ["refinement.levels=7"])


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("epsilon = 0.015", "epsilon = 0,015", "decimal comma"),
        ("epsilon = 0.015", 'epsilon = "0,015"', "decimal comma"),
        ("radii = [0.15]", "radii = [0,15]", "decimal comma"),
        ("upper = [1.0, 1.0]", "upper = [1,5, 1.0]", "decimal comma"),
        ("end = 0.05", "end = 0.05\n[output]\ntimes = [0,5]", "decimal comma"),
        ("alpha1 = 2.0", "alpha1 = -2.0", "parameters.alpha1 must be at least 0"),
        ("[time]", "[tmie]", "did you mean time"),
        ('shape = "balls"', "shape = balls", "quotation marks"),
        ("centers = [[0.0, 0.0]]", "centers = [[0.0, 0.0], [0.5, 0.5]]", "not 2 and 1"),
    ],
)
def test_faults_in_a_file_give_their_line(load, old, new, message):
    line = (SINGLE[: SINGLE.index(old)] + new).count("\n") + 1
    with pytest.raises(InputError, match=f"my case.toml, line {line}: .*{message}"):
        load(SINGLE.replace(old, new))


def test_a_key_in_two_letter_cases_is_refused(load):
    with pytest.raises(InputError, match="time.end is given twice"):
        load(SINGLE + "END = 1\n")


def test_an_unknown_case_is_refused():
    with pytest.raises(InputError, match="did you mean glss_cassini"):
        load_case("glss_casini")


def test_petsc_options_pass_through(load, tmp_path):
    case = load(
        SINGLE
        + """
        [solver.parameters]
        ksp_rtol = "delete"
        ksp_monitor = true
        ksp_view = "::ascii_info"
        pc_fieldsplit_0_fields = "0,1"
        fieldsplit_1 = {pc_type = "python", pc_python_type = "firedrake.AssembledPC"}
        [solver.nutrient_parameters]
        ksp_max_it = 50
        """
    )
    assert case.solver_parameters == {
        "ksp_rtol": "delete",
        "ksp_monitor": "",
        "ksp_view": "::ascii_info",
        "pc_fieldsplit_0_fields": "0,1",
        "fieldsplit_1": {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"},
    }
    assert case.nutrient_parameters == {"ksp_max_it": 50}
    assert load_case(case.save(tmp_path)) == case


@pytest.mark.parametrize(
    "key, value",
    [
        ("pc_python_type", "mine.MyPC"),
        ("pc_python_type", "mine"),
        ("pc_python_type", "firedrake.np.MyPC"),
        ("pc_python_type", "firedrake_extra.MyPC"),
        ("fieldsplit_0.pc.python.type", "mine.MyPC"),
        ("mg_transfer_manager", "mine.Manager"),
        ("pc_type", "./libmine.so:create"),
        ("dll_append", "libmine"),
        ("options_file", "more"),
        ("ksp_monitor", "residuals"),
        ("ksp.view_mat", "binary:matrix.dat"),
        ("snes_converged_reason", ":reasons.txt"),
    ],
)
def test_options_that_load_code_or_use_files_need_the_flag(key, value):
    override = [f"solver.nutrient_parameters.{key}={value}"]
    with pytest.raises(InputError, match=f"{re.escape(key)} = .*--allow-python"):
        load_case("glss_cassini", override)
    found = load_case("glss_cassini", override, allow_python=True).nutrient_parameters
    for name in key.split("."):
        found = found[name]
    assert found == value


def test_reading_a_case_imports_nothing_heavy():
    script = (
        "import sys; from tumor_firedrake.case import load_case; load_case('glss_cassini');"
        "heavy = 'firedrake ufl petsc4py mpi4py scipy nibabel PIL meshio'.split();"
        "print([name for name in heavy if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"

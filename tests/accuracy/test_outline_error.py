"""The first mesh of an `accuracy`, the warning and `verify`, against the radial solution."""

import json
import re
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pfhub
import pytest
import radial
from disc import Disc, truth
from PIL import Image
from runs import launch

from tumor_firedrake import (
    GLSS,
    HKNZ,
    Balls,
    Box,
    InputError,
    Potential,
    Refinement,
    Simulation,
    TimeStepping,
    load_case,
)
from tumor_firedrake.accuracy import interface_size, too_coarse
from tumor_firedrake.accuracy.choice import Setting, choose, finer
from tumor_firedrake.accuracy.outlines import outline, separation
from tumor_firedrake.case import builtin_names
from tumor_firedrake.cli import main
from tumor_firedrake.meshing.box import box_grid
from tumor_firedrake.meshing.cells import mesh_size
from tumor_firedrake.meshing.domain import Domain
from tumor_firedrake.output import fields
from tumor_firedrake.shapes import Field

SMALL = Disc(GLSS(epsilon=0.03, proliferation=1.0), 0.6, 3.0, 0.4)
CASE = """model = "glss"
parameters = {epsilon = 0.03, proliferation = 1.0}
domain = {lower = [0, 0], upper = [3, 3], cells = [9, 9], symmetry = ["x", "y"]}
refinement = {levels = 3}
initial = {shape = "balls", centers = [[0, 0]], radii = [0.6]}
time = {step = 1e-3, end = 0.4, scheme = "second_order", tolerance = 1e-2}
"""


def setting(case):
    return Setting(case.parameters, case.domain, case.initial), case.refinement


def chosen_size(model, accuracy="standard", domain=None, end=2.0, shape=None):
    domain, shape = domain or Box([-8, -8], [8, 8], [32, 32]), shape or Balls([[0, 0]], [2.0])
    time = TimeStepping(step=1e-3, end=end)
    domain, refinement, time = choose(accuracy, Setting(model, domain, shape), None, time)
    assert too_coarse(Setting(model, domain, shape), replace(refinement, aim=None)) is None
    return interface_size(domain, refinement) / model.epsilon


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("disc.toml").write_text(CASE)
    return "disc.toml"


def true_error(folder, disc=SMALL):
    last = fields.read_snapshot(Path(folder), fields.read_index(Path(folder))[-1])
    radius = truth(replace(disc, end=last.time))[0]
    return abs(np.linalg.norm(outline(last), axis=1) - radius).max()


def test_radial_solution_nears_the_sharp_interface():
    thick, thin = (
        GLSS(epsilon=e, chemotaxis=1.0, diffusivity=2.0, apoptosis=0.1) for e in (0.04, 0.02)
    )
    sharp = radial.sharp_radius(thin, 1.0, 4.0, 1.0)
    gaps = [abs(radial.solve(p, 1.0, 4.0, 1.0, steps=80)[0] - sharp) for p in (thick, thin)]
    assert gaps[1] < 0.6 * gaps[0] < 0.1 * (sharp - 1)


@pytest.mark.parametrize("disc", [SMALL, Disc(HKNZ(epsilon=0.03), 0.25, 1.0, 0.008)])
def test_standard_keeps_its_error(disc):
    assert disc.measure(disc.simulation(accuracy="standard"))["error"] < 0.1


def test_spinodal_energy_follows_the_cosine_series():
    times = (0, 3, 5)
    exact = pfhub.cosine_series(64, 0.05, times)
    assert exact[-1] < exact[0] - 1
    assert pfhub.finite_elements(64, times) == pytest.approx(
        exact, abs=0.3 * (exact[0] - exact[-1])
    )


@pytest.mark.parametrize("name", builtin_names())
def test_builtin_cases_are_too_coarse_until_an_accuracy_is_given(name):
    assert "--accuracy" in too_coarse(*setting(load_case(name)))
    assert too_coarse(*setting(load_case(name, ["accuracy=standard"]))) is None


def test_first_cells_follow_the_potential_and_nothing_else():
    usual = chosen_size(GLSS())
    # After six levels, 14 cells would be just too wide. The next even number is 16.
    assert usual == pytest.approx(16 / 16 / 2**6 / GLSS().epsilon)
    assert chosen_size(GLSS(), "high") < 0.65 * usual
    assert chosen_size(GLSS(potential="obstacle")) < 0.7 * usual
    noise = Field(np.random.default_rng(0).normal(size=(50, 50)), [-8, -8], [8, 8])
    assert chosen_size(GLSS(), shape=noise) == usual
    for model in (GLSS(proliferation=0.01), GLSS(source=lambda u: 1 + u), HKNZ(epsilon=0.02)):
        assert chosen_size(model, end=20) == usual

    steep = Potential(convex=lambda u: u**4 + 1, expansive=lambda u: 2 * u**2)  # half as wide
    assert chosen_size(GLSS(psi=steep)) == pytest.approx(usual / 2, rel=0.06)


def test_a_case_and_python_make_the_same_choice(case):
    loaded = load_case(case, ["accuracy=standard"])
    time = TimeStepping(step=1e-3, end=0.4)
    run = Simulation(SMALL.model, SMALL.box(9), SMALL.shape(), time, accuracy="standard")
    assert (run.domain, run.refinement) == (loaded.domain, loaded.refinement)
    assert run.stepping == loaded.time


def test_uneven_and_stretched_meshes_are_judged_at_the_interface():
    grid = box_grid(Box([0, 0], [1, 1], [200, 200]))
    grid = replace(grid, points=10 * grid.points**4)
    model = GLSS(epsilon=0.04)

    def warning(domain, radius):
        return too_coarse(Setting(model, domain, Balls([[0, 0]], [radius])), None)

    assert warning(grid, 0.3) is None
    assert warning(grid, 5.0)
    assert chosen_size(model, domain=grid, shape=Balls([[0, 0]], [5.0])) <= 0.8
    stretched = Box([0, 0], [1, 1], [400, 10])
    assert warning(stretched, 0.5) and warning(box_grid(stretched), 0.5)


def test_q1_stays_fixed():
    box = Box([-3, -3], [3, 3], [8, 8], element="q1")
    assert 0.6 < chosen_size(GLSS(), domain=box, end=1.0) <= 0.7
    with pytest.raises(InputError, match="cannot be refined"):
        chosen_size(GLSS(), domain=box_grid(box))


def test_repeat_of_a_grid_is_twice_as_fine_everywhere():
    grid, time = box_grid(SMALL.box(10)), TimeStepping(step=1e-3, end=0.4)
    same, refinement, _ = finer(Setting(SMALL.model, grid, SMALL.shape()), Refinement(), time)
    band = Domain(same, refinement, None).band_around(lambda x: 0 * x.T[:1] - 1, np.empty((0, 2)))
    assert mesh_size(band.grid) == pytest.approx(0.15)
    assert refinement.levels == 5 and set(band.grid.tags) == set(grid.tags)


def test_chosen_keys_are_saved_as_ordinary_ones(case, tmp_path):
    chosen = load_case(case, ["accuracy=HIGH", "refinement.padding=7"])
    assert chosen.refinement.padding == 7 and chosen.time.tolerance < 2e-3
    saved = chosen.save(tmp_path / "out")
    assert "accuracy" not in saved.read_text()
    assert load_case(saved) == chosen


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("accuracy=best", "accuracy must be"),
        ("limits.nodes=500", "limits.nodes"),
        ("limits.levels=1", "limits.levels"),
        ("parameters.epsilon=1e-200", "accuracy"),
    ],
)
def test_accuracy_is_checked(case, change, message):
    with pytest.raises(InputError, match=message):
        load_case(case, ["accuracy=high", change])


def test_separation():
    square = np.array([[[0, 0, 0], [4, 0, 0], [0, 4, 0]], [[4, 4, 0], [4, 0, 0], [0, 4, 0.0]]])
    tent = np.array([[[1, 1, 0.3], [4, 0, 0], [0, 4, 0]]])
    distance, place = separation(square, np.concatenate([square, tent]))
    assert distance == pytest.approx(0.3) and place.tolist() == [1, 1, 0.3]
    line = np.array([[[0, 0], [2, 0.0]]])
    assert separation(line, np.array([[[0, 0], [1, 0.1]], [[1, 0.1], [2, 0]]]))[0] == 0.1
    assert separation(line, line[:0])[0] == 1 and separation(line[:0], line[:0]) == (0, None)


def test_verify_a_pinned_run(case, capsys):
    assert main(["run", case, "--out", "run", "--no-plot"]) == 0
    assert main(["verify", "run"]) == 0
    moved = re.search(r"moving up to (\S+) since t = 0,", capsys.readouterr().err)[1]
    assert float(moved) == pytest.approx(truth(SMALL)[0] - SMALL.radius, rel=0.1)
    found = json.loads(Path("run/verify.json").read_text())
    assert 0.5 < found["outline_error"] / true_error("run") < 2
    assert 0 < found["volume_error"] < 0.02 and Path("run/verify.png").exists()
    assert main(["verify", "run", "--set", "limits.nodes=300"]) == 2
    assert main(["verify", "run", "--set", "time.end=1"]) == 2
    assert main(["resume", "run", "--no-plot", "--steps", "1", "--set", "time.end=1"]) == 0
    assert not Path("run/verify.json").exists()


def test_verify_does_without_a_damaged_first_snapshot(case, capsys):
    assert main(["run", case, "--out", "run", "--no-plot"]) == 0
    first, second, *_ = fields.read_index(Path("run"))
    Path("run", first.file).write_text("damaged")
    assert main(["verify", "run"]) == 0
    said = capsys.readouterr().err
    assert f"{first.file} is damaged" in said
    assert f"since t = {second.time:g}," in said


def test_a_quadrant_gets_the_cells_of_the_whole():
    quadrant = ["domain.lower=[0,0]", "domain.cells=[32,32]", "domain.symmetry=['x','y']"]
    whole, part = (
        load_case("glss_cassini", ["accuracy=standard", *more]) for more in ([], quadrant)
    )
    assert whole.domain.cells[0] == pytest.approx(2 * part.domain.cells[0], abs=2)
    assert whole.refinement == part.refinement


@pytest.mark.slow
def test_verify_a_stopped_run_on_two_ranks(case):
    words = ["run", case, "--out", "run", "--no-plot", "--accuracy", "standard", "--steps"]
    assert main([*words, "0"]) == 0
    assert main(["verify", "run"]) == 2
    assert main([*words, "25", "--overwrite"]) == 0
    verified = launch("-m", "tumor_firedrake", "verify", "run", ranks=2)
    assert verified.returncode == 0, verified.stderr
    found = json.loads(Path("run/verify.json").read_text())
    assert found["time"] < 0.4
    assert 0.5 < found["outline_error"] / true_error("run") < 2


@pytest.mark.slow
def test_verify_a_mask_on_an_uneven_gmsh_mesh(case):
    grid = box_grid(Box([-3, -3], [3, 3], [10, 10]), mirrored=True)
    points = grid.points * (1 + abs(grid.points) / 3) / 2
    mesh = meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("triangle", grid.cells)])
    meshio.write("uneven.msh", mesh, "gmsh22")
    x = (np.arange(400) - 199.5) * 0.004
    Image.fromarray(np.hypot(x, x[:, None]) < 0.6).save("disc.png")
    changes = ["domain.mesh=uneven.msh", "refinement.levels=4", "initial.shape=mask"]
    changes += ["initial.file=disc.png", "initial.scale=0.004"]
    assert main(["run", case, "--out", "run", "--no-plot", "--set", *changes]) == 0
    assert main(["verify", "run"]) == 0
    found = json.loads(Path("run/verify.json").read_text())
    assert 0.5 < found["outline_error"] / true_error("run") < 2


@pytest.mark.slow
def test_verify_a_ball(case):
    ball = Disc(GLSS(epsilon=0.06, proliferation=1.0, chemotaxis=1.0), 0.5, 2.0, 0.2, dim=3)
    changes = ["domain.lower=[0,0,0]", "domain.upper=[2,2,2]", "domain.cells=[6,6,6]"]
    changes += ["domain.symmetry=[x,y,z]", "refinement.levels=2", "time.end=0.2"]
    changes += ["initial.centers=[[0,0,0]]", "initial.radii=[0.5]"]
    changes += ["parameters.epsilon=0.06", "parameters.chemotaxis=1"]
    assert main(["run", case, "--out", "run", "--no-plot", "--set", *changes]) == 0
    assert main(["verify", "run"]) == 0
    found = json.loads(Path("run/verify.json").read_text())
    assert 0.5 < found["outline_error"] / true_error("run", ball) < 2

"""Organs as domains, tissues, and units, from case files and from Python."""

import json
import math
import signal
from pathlib import Path

import numpy as np
import pytest
from masks import radius, save
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from tumor_firedrake import (
    GLSS,
    HKNZ,
    Box,
    ByTissue,
    Map,
    Organ,
    Refinement,
    Simulation,
    TimeStepping,
    build,
    calibrate,
    load_case,
    run_case,
)
from tumor_firedrake.cli import main
from tumor_firedrake.imaging import read_image
from tumor_firedrake.inference.progress import FitProgress
from tumor_firedrake.meshing.cells import cell_sizes
from tumor_firedrake.meshing.conformity import boundary_facets
from tumor_firedrake.meshing.domain import Domain
from tumor_firedrake.meshing.geometry import measure
from tumor_firedrake.runner import resume

SHAPE = (48, 40)
X, Y = np.indices(SHAPE)
AFFINE = np.array([[-1.0, 0, 0, 30], [0, 1, 0, -12], [0, 0, 2, 5], [0, 0, 0, 1]])
ORGAN = (radius(SHAPE, (24, 20)) < 19) & (X != 27) & (radius(SHAPE, (14, 28)) > 3)
TUMOR = (radius(SHAPE, (22, 18)) < 7) & (X < 27)
CASE = """
model = "glss"
units = {length = "mm", time = "days", start = 2024-02-26}
domain = {mask = "organ.nii"}
initial = {shape = "mask", file = "tumor.nii"}
time = {step = 1, end = 2024-03-07, scheme = "second_order"}
[parameters]
epsilon = 1.5
surface_tension = 1.5
mobility = 2
proliferation = 0.1
consumption = 0.02
chemotaxis = 0.2
"""
RADIATION = """
[[treatment]]
kind = "radiation"
times = [2024-02-28, 2024-02-29, 2024-03-01]
dose = 2
alpha = 0.05
beta = 0.005
"""
TISSUES = "tissue.low={file='tissues.nii',labels=[1]}", "tissue.high={file='tissues.nii',labels=2}"


def scan(name, values, affine=AFFINE):
    values = values.astype(np.uint8) if values.dtype == bool else values
    return save(Path(name), values[:, :, None], affine)


@pytest.fixture(autouse=True)
def patient(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan("organ.nii", ORGAN)
    scan("tumor.nii", TUMOR)
    scan("tissues.nii", (ORGAN * (1 + (Y > 18))).astype(np.uint8))
    Path("case.toml").write_text(CASE)
    Path("treated.toml").write_text(CASE + RADIATION)


def pieces(grid):
    ends = np.repeat(grid.cells[:, 0], grid.dimension), grid.cells[:, 1:].ravel()
    return connected_components(coo_array((np.ones(len(ends[0])), ends), [len(grid.points)] * 2))[0]


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("detail", [1, 2, 4])
def test_slanted_wall_of_one_voxel_has_no_gap_at_any_detail(dimension, detail):
    shape = (40, 34, 30)[:dimension]
    at = np.indices(shape)
    inside = (radius(shape) < 15) & (at.sum(axis=0) != sum(shape) // 2 - 2)  # open at its corners
    grid = Organ(save(Path("wall.npy"), inside)).mesh(8, detail=detail)
    assert pieces(grid) == 2
    assert measure(grid) == pytest.approx(inside.sum(), rel={1: 1e-3, 2: 0.25, 4: 0.6}[detail])


def test_oblique_thick_slices_are_filled_exactly_by_near_cubes():
    turn = np.eye(4)
    turn[:2, :2] = [[0.8, -0.6], [0.6, 0.8]]
    inside = radius((20, 20, 6), (9, 9, 2.5)) < 8
    organ = Organ(
        save(Path("thick.nii"), inside.astype(np.uint8), turn @ np.diag([0.5, 0.5, 1.7, 1]))
    )
    grid = organ.mesh(2)
    assert measure(grid) == pytest.approx(inside.sum() * 0.425, rel=1e-5)
    assert organ.voxels.contains(grid.points[grid.cells].mean(axis=1)).all()


@pytest.mark.parametrize("dimension", [2, 3])
def test_refining_an_organ_is_conforming_and_never_overshoots(dimension):
    shape = [26] * dimension
    organ = Organ(save(Path("ball.npy"), radius(shape) < 11))
    coarse = organ.mesh(4)

    def phases(points):
        return np.tanh(8 - np.linalg.norm(points - 11, axis=1))[None]

    domain = Domain(coarse, Refinement(levels=2, padding=0), None)
    grid = domain.band_around(phases, np.empty((0, dimension))).grid
    assert len(grid.cells) > len(coarse.cells)
    assert cell_sizes(grid.points, grid.cells).min() == pytest.approx(1, rel=1e-3)
    assert measure(grid) == pytest.approx(measure(coarse))
    cells, edges = (
        grid.cells.copy(),
        grid.points[grid.cells[:, 1:]] - grid.points[grid.cells[:, :1]],
    )
    cells[np.linalg.det(edges) < 0, :2] = cells[np.linalg.det(edges) < 0, 1::-1]
    assert len(boundary_facets(grid.points, cells, str)) == len(grid.facets)


def test_nothing_crosses_a_wall_and_the_run_is_drawn_in_its_units():
    assert main(["run", "treated.toml", "--out", "out", "--set", "time.end=2024-03-20"]) == 0
    final, grown = (
        np.load("out/final.npz"),
        read_image(Path("out/final_mask.nii"), 10**6).values[..., 0],
    )
    assert np.abs(final["u"][final["points"][:, 0] < 3] + 1).max() < 1e-9  # voxel 27 is at x = 3
    assert grown.sum() > 1.5 * TUMOR.sum() and not (grown.astype(bool) & ~ORGAN).any()
    about = json.loads(Path("out/run.json").read_text())
    assert about["units"] == {"length": "mm", "time": "day", "volume": "mm²", "start": "2024-02-26"}
    assert about["treatments"] == [{"kind": "radiation", "times": [2, 3, 4]}]  # 2024 is a leap year
    assert Path("out/anatomy.png").exists()


def test_tumor_against_a_wall_has_no_interface_there():
    tumor = load_case("case.toml").initial
    on_the_wall = np.array([[3.5, 6.0], [2.5, 6.0]])
    assert tumor.profile(on_the_wall, 1.0) == pytest.approx([1, -1], abs=2e-3)


def test_tumor_on_another_grid_lies_where_the_scanner_says():
    finer = np.array([[0, 0.5, 0, -4], [0.5, 0, 0, -6], [0, 0, 2, 5], [0, 0, 0, 1]])
    scan("tumor.nii", radius((50, 50), (20, 32)) < 10, finer)
    seen = build(load_case("case.toml")).snapshot()
    centre = seen.points[seen.u > 0].mean(axis=0)
    assert centre == pytest.approx([12, 4], abs=0.2)


def test_tumor_that_pokes_out_is_taken_in_but_opens_no_wall():
    poking = radius(SHAPE, (23, 6)) < 6
    scan("tumor.nii", poking)
    case, outside = load_case("case.toml"), poking & ~ORGAN
    (warning,) = [text for text in case.warnings() if "outside the organ" in text]
    assert f"{100 * outside.sum() / poking.sum():.2g}%" in warning and "thin walls" in warning
    assert pieces(case.domain) == 2
    assert ORGAN.sum() < measure(case.domain) <= ORGAN.sum() + (outside & (X != 27)).sum()


@pytest.mark.slow
def test_same_tumor_in_centimetres_and_weeks():
    plan = "treatment=[{kind='drug',times=[2024-02-29],dose=1,half_life=%r,kill=%r}]"
    glss = {"epsilon": (1, 0), "surface_tension": (1, 0), "mobility": (2, -1)}
    glss |= {"proliferation": (0, -1), "consumption": (-2, 0), "vascular_supply": (-2, 0)}
    hknz = {
        "epsilon": (1, 0),
        "mobility": (3, -1),
        "proliferation": (1, -1),
        "diffusivity": (2, -1),
    }
    hknz |= {"regularization": (1, 0), "vascular_supply": (0, -1), "consumption": (0, -1)}
    hknz |= {"alpha1": (1, -1), "alpha2": (-1, -1)}
    values = {
        "epsilon": 1.5,
        "surface_tension": 1.5,
        "mobility": 2,
        "proliferation": 0.1,
        "consumption": 0.02,
    }
    values |= {
        "vascular_supply": 0.01,
        "diffusivity": 5,
        "regularization": 0.3,
        "alpha1": 0.1,
        "alpha2": 0.1,
    }
    for model, dimensions in (("glss", glss), ("hknz", hknz)):
        ends = []
        for length, time, L, T in (("mm", "day", 1, 1), ("cm", "week", 0.1, 1 / 7)):
            keys = ",".join(f"{n}={values[n] * L**a * T**b!r}" for n, (a, b) in dimensions.items())
            changes = [f"model={model}", f"parameters={{{keys}}}", f"units.length={length}"]
            changes += [f"units.time={time}", f"time.step={0.2 * T!r}", plan % (2.0 * T, 0.1 / T)]
            changes += ["time.tolerance=0.02", "time.scheme=paper"][model == "hknz" :][:1]
            changes += ["parameters.chemotaxis=0.2"] * (model == "glss")
            simulation = build(load_case("case.toml", changes))
            simulation.run()
            ends.append((simulation.snapshot(), L))
        (a, _), (b, L) = ends
        order = [np.lexsort(points.round(6).T) for points in (a.points, b.points / L)]
        assert b.points[order[1]] / L == pytest.approx(a.points[order[0]])
        assert b.u[order[1]] == pytest.approx(a.u[order[0]], abs=2e-5)


def test_saved_case_moves_with_its_files_and_resumes_mid_course():
    scan("dose.nii", (ORGAN * (40.0 + X)).astype(np.float32))
    scan("cavity.nii", radius(SHAPE, (20, 14)) < 3)
    Path("rt.csv").write_text("Date,Dose (cGy)\n28/02/2024,200\n01/03/2024,180\n")
    plan = (
        "treatment=[{kind='radiation',schedule='rt.csv',file='dose.nii',alpha=0.1,beta=0.01},"
        "{kind='resection',time=2024-02-28,file='cavity.nii'}]"
    )
    changes = [*TISSUES, plan, "parameters.proliferation={low=0.05,high=0.15}", "time.step=0.5"]
    case = load_case("case.toml", changes)
    assert case.treatments[0].dose == (2, 1.8)
    run_case(case, "whole", plot=False)
    run_case(case, "parts", steps=5, plot=False)
    for file in Path().glob("*.nii"):
        file.unlink()
    resume(Path("parts").rename("moved"), plot=False)
    assert np.load("moved/final.npz")["u"] == pytest.approx(
        np.load("whole/final.npz")["u"], abs=1e-5
    )


def test_each_tissue_grows_at_its_own_rate():
    still = [
        "parameters.mobility=1e-9",
        "parameters.consumption=0",
        "parameters.active_transport=0",
    ]
    rates = "parameters.proliferation={low=0.01,high=0.03}"
    simulation = build(load_case("case.toml", [*TISSUES, *still, rates, "time.step=0.25"]))
    before = simulation.snapshot()
    simulation.run()
    seen, y = simulation.snapshot(), before.points[:, 1]
    factors = (1 + seen.u[: len(y)]) / (1 + before.u).clip(1e-9)
    for side, rate in ((y < 6, 0.01), (y > 7, 0.03)):
        assert factors[side & (before.u > 0)] == pytest.approx(math.exp(10 * rate), rel=1e-3)


def test_vessels_supply_the_nutrient_without_a_boundary():
    box, time = Box([0, 0], [1, 1], [3, 3]), TimeStepping(step=0.01, end=0.5, scheme="second_order")
    rates = {
        "vascular_supply": 3.0,
        "consumption": 1.0,
        "boundary_nutrient": 2.0,
        "proliferation": 0,
    }
    steady = Simulation(GLSS(**rates), box, 1.0, time, supply=[])
    assert steady.snapshot().sigma == pytest.approx(1.5)
    transient = Simulation(HKNZ(**rates, diffusivity=0.1), box, 1.0, time, nutrient=0)
    assert transient.run()[-1].nutrient_mass == pytest.approx(1.5 * (1 - math.exp(-2)), rel=1e-3)


@pytest.mark.parametrize("order", ["xx xy xz yy yz zz", "xx yx yy zx zy zz", "xx yy zz xy xz yz"])
def test_tensor_is_read_in_any_order_and_turned_with_its_image(order):
    matrix = np.array([[2.0, -0.9, -0.1], [-0.9, 1.0, -0.2], [-0.1, -0.2, 0.6]])
    stored = [matrix["xyz".index(a), "xyz".index(b)] for a, b in order.split()]
    save(Path("dti.nii"), 1e-3 * np.tile(stored, (*SHAPE, 1, 1)), AFFINE)
    case = load_case("case.toml", ["tissue.tensor=dti.nii"])
    turned = np.array([[2.0, 0.9], [0.9, 1.0]]) / 1.2  # The image's first axis runs to the left.
    if order == "xx yy zz xy xz yz":  # MRtrix's components are along the scanner's axes.
        turned = matrix[:2, :2] / 1.2
    assert case.parameters.mobility.tensor.at([[8.0, 6.0]])[0] == pytest.approx(turned, rel=1e-5)
    assert load_case(case.save(Path("saved"))).tissues["tensor"].keys["order"] == order


@pytest.mark.slow
def test_tensor_mobility_is_the_term_written_out():
    matrix, organ = np.array([[2.0, -0.9], [-0.9, 1.0]]), Organ("organ.nii")
    tensor = Map(np.tile(matrix, (2, 2, 1, 1)), [-30, -30], [50, 50])

    def written(u):
        from ufl import as_matrix

        return 3 * as_matrix(matrix.tolist()) * (1 + u) ** 2 / 2

    ends = []
    for mobility in (ByTissue({"other": 3}, {}, tensor), written):
        model = GLSS(
            epsilon=1.5,
            surface_tension=1.5,
            consumption=0.02,
            proliferation=0.1,
            chemotaxis=0.2,
            mobility=mobility,
        )
        simulation = Simulation(
            model, organ.mesh(1), organ.tumor("tumor.nii"), TimeStepping(step=1, end=3)
        )
        simulation.run()
        ends.append(simulation.snapshot().u)
    assert ends[0] == pytest.approx(ends[1], abs=1e-6)


@pytest.mark.slow
def test_calibration_finds_each_tissue_and_the_response():
    rates = "parameters.proliferation={low=%g,high=%g}"
    truth = load_case("treated.toml", [*TISSUES, rates % (0.06, 0.14), "domain.size=1"])
    simulation, observed = build(truth), {}
    for day, date in ((2, "2024-02-28"), (6, "2024-03-03"), (10, "2024-03-07")):
        simulation.run(until=day)
        observed[date] = truth.export_mask(simulation.snapshot(), Path()).rename(f"{day}.nii")
    guess = truth.with_overrides([rates % (0.1, 0.1), "treatment.1.alpha=0.1"])
    fit = calibrate(guess, observed, ["proliferation", "alpha"], "fit", max_iterations=12)
    assert list(fit.parameters) == ["proliferation.low", "proliferation.high", "treatment.1.alpha"]
    assert list(fit.parameters.values()) == pytest.approx([0.06, 0.14, 0.05], rel=0.3)
    assert load_case("fit/forecast.toml").treatments[0].alpha == fit.parameters["treatment.1.alpha"]


def test_treatments_that_miss_are_reported():
    scan("dose.nii", (X > 35).astype(np.float32))
    assert any(
        "at most 0.0%" in text
        for text in load_case("treated.toml", ["treatment.1.file=dose.nii"]).warnings()
    )
    assert any(
        "after time.end" in text for text in load_case("treated.toml", ["time.end=1"]).warnings()
    )


def test_epsilon_and_the_mesh_are_chosen_for_an_organ():
    case = load_case("case.toml", ["parameters.epsilon=none", "units=none", "time.end=1"])
    assert case.parameters.epsilon == pytest.approx(0.5 / 0.7, rel=1e-2)
    assert case.organ_mesh.size / 2**case.refinement.levels == 0.5


def test_fine_cells_keep_their_size_where_no_large_cell_fits():
    case = load_case("case.toml", ["domain.size=32"])
    largest = cell_sizes(case.domain.points, case.domain.cells).max()
    assert largest == pytest.approx(case.organ_mesh.size) and largest < 32
    assert largest / 2**case.refinement.levels == pytest.approx(1.0)


def test_final_mask_reaches_a_wall_that_the_mesh_has_thickened():
    case = load_case("case.toml", ["domain.size=4", "domain.detail=4"])
    run_case(case, "out", steps=0, plot=False)
    found = read_image(Path("out/final_mask.nii"), 10**6).values.squeeze() > 0
    beside = TUMOR & (X > 24)
    assert measure(case.domain) < 0.97 * ORGAN.sum()
    assert found[beside].mean() > 0.85 and not found[X >= 27].any()


def test_mesh_can_be_scaled_and_a_mask_that_fit_moves_is_reported():
    import meshio

    corners = np.array([[-20.0, -20, 0], [40, -20, 0], [40, 40, 0], [-20, 40, 0]])
    tags = {"gmsh:physical": [[1, 1]], "gmsh:geometrical": [[1, 1]]}
    mesh = meshio.Mesh(corners, [("triangle", [[0, 1, 2], [0, 2, 3]])], cell_data=tags)
    meshio.write("square.msh", mesh, "gmsh22", binary=False)
    plain = ["domain.mesh=square.msh", "time.end=1"]
    assert any(
        "moves it" in text for text in load_case("case.toml", [*plain, "units=none"]).warnings()
    )
    case = load_case("case.toml", [*plain, "units.length=cm", "domain.scale=0.1"])
    assert not case.warnings()
    assert case.initial.distance(np.array([[0.8, 0.6]])) == pytest.approx(0.45, abs=0.05)
    assert load_case(case.save(Path("saved"))).bounds == ((-2, -2), (4, 4))


@pytest.mark.parametrize(
    "changes, message",
    [
        (["units.length=furlong"], "units.length must be one of"),
        (["units.start=none"], "units.start must give"),
        (["time.end='03/07/2024'"], "year-month-day"),
        (["domain.cells=[4,4]"], "domain.cells is not for an organ"),
        (["domain.supply=[]"], "vascular_supply"),
        (["domain.labels=[7]"], "organ.nii"),
        (["initial.scale=2"], "initial.scale has no effect"),
        (["initial.file=far.nii"], "100% of the tumor in far.nii lies outside the organ"),
        (["initial.file=plain.npy"], "only one of them lies in a scanner's frame"),
        (["parameters.mobility={white=1}"], "there is no tissue white"),
        ([TISSUES[0], "parameters.mobility={low=1}"], "give the value there as other"),
        ([*TISSUES, "parameters.mobility={low=1,high=-1}"], "mobility must be greater than 0"),
        ([*TISSUES, "parameters.epsilon={low=1,high=2}"], "epsilon cannot vary"),
        (["tissue.a=organ.nii", "tissue.b=organ.nii", "parameters.mobility={a=1,b=2}"], "add up"),
        (["tissue.a=tissues.nii"], "are no probabilities"),
        (["tissue.a={file='tissues.nii',labels=[5]}"], "it has none of 5"),
        (["tissue.tensor=organ.nii"], "a tensor needs"),
        (["treatment.1.kind=laser"], "treatment.1.kind must be one of"),
        (["treatment.1.kill=1"], "treatment.1.kill is not for radiation"),
        (["treatment.1.alpha=none"], "treatment.1.alpha is missing"),
        (["treatment.2.alpha=1"], "counting the case's 1 treatments"),
        (["treatment.1.file=far.nii"], "does not reach the slice"),
        (["treatment.1.file=gone.nii"], "there is no file"),
    ],
)
def test_bad_input_names_its_cause(changes, message, capsys):
    scan("far.nii", TUMOR, AFFINE + np.eye(4, k=3) * 500)
    save(Path("plain.npy"), TUMOR)
    assert main(["run", "treated.toml", "--out", "out", "--set", *changes]) == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


@pytest.mark.slow
def test_calibration_fits_volumes_from_a_table():
    truth = load_case("case.toml", ["domain.size=1"])
    rows = [f"{report.time},{report.tumor_volume}" for report in build(truth).run()[2::3]]
    Path("sizes.csv").write_text("\n".join(["day,area (mm²)", *rows]), encoding="utf-8")
    words = ["calibrate", "case.toml", "--volumes", "sizes.csv", "--fit", "proliferation"]
    assert (
        main([*words, "--out", "fit", "--set", "domain.size=1", "parameters.proliferation=0.05"])
        == 0
    )
    fit = json.loads(Path("fit/fit.json").read_text())
    assert fit["parameters"]["proliferation"] == pytest.approx(0.1, rel=1e-3)
    assert not any("poor" in text for text in fit["warnings"])


@pytest.mark.slow
def test_calibration_warns_of_a_poor_fit_and_keeps_its_values_when_stopped(monkeypatch):
    scan("later.nii", radius(SHAPE, (35, 20)) < 5)
    keep = FitProgress.save_best

    def keep_and_stop(self, values, misfit):
        keep(self, values, misfit)
        if misfit is not None:  # the first values are kept before they have been run
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(FitProgress, "save_best", keep_and_stop)
    words = ["calibrate", "case.toml", "--observed", "2024-02-28=later.nii", "--fit", "mobility"]
    assert main([*words, "--out", "fit"]) == 130
    fit = json.loads(Path("fit/fit.json").read_text())
    assert fit["parameters"] == {"mobility": 2} and not fit["converged"]
    assert any("The fit is poor at t = 2" in text for text in fit["warnings"])

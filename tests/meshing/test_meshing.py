"""Marking, refinement and transfer."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay
from small import MODELS, nodes_of, simulation

from tumor_firedrake import GLSS, Balls, Box, Cassini, Refinement, Simulation, TimeStepping
from tumor_firedrake.meshing.build import build_mesh
from tumor_firedrake.meshing.cells import cell_sizes
from tumor_firedrake.meshing.domain import Domain
from tumor_firedrake.meshing.geometry import OutsideError, search_tree
from tumor_firedrake.meshing.space import grid_of
from tumor_firedrake.meshing.transfer import Locator
from tumor_firedrake.support.conservation import along_interface
from tumor_firedrake.support.data import Grid


def band_around(shape, dimension, refinement, epsilon=0.03):
    domain = Domain(Box([-1] * dimension, [1] * dimension, [4] * dimension), refinement, None)
    seeds = shape.seeds(dimension)
    return domain, domain.band_around(lambda x: shape.profile(x, epsilon)[None], seeds)


def assert_interface_is_fine(snapshot, fine_size, threshold=0.075):
    u = snapshot.u[snapshot.cells]
    crossed = (np.abs(u) <= 1 - threshold).any(axis=1) | (u.min(axis=1) * u.max(axis=1) < 0)
    assert crossed.any()
    np.testing.assert_allclose(cell_sizes(snapshot.points, snapshot.cells[crossed]), fine_size)


@pytest.mark.parametrize("dimension, levels", [(2, 5), (3, 2)])
def test_band_is_padded_conforming_and_tagged(dimension, levels):
    centre, fine_size = np.array([0.7, 0.1, 0.2][:dimension]), 0.5 / 2**levels
    _, band = band_around(Balls([centre], [0.4]), dimension, Refinement(levels=levels, padding=2))
    grid = band.grid
    sizes = cell_sizes(grid.points, grid.cells)
    gaps = np.abs(np.linalg.norm(grid.points - centre, axis=1) - 0.4)[grid.cells].min(axis=1)
    np.testing.assert_allclose(sizes[gaps < 2 * fine_size], fine_size)
    assert sizes.min() == pytest.approx(fine_size)
    assert sizes.max() > 3 * fine_size

    _, mesh = build_mesh(band)
    side, x = 2 ** (dimension - 1), fd.SpatialCoordinate(mesh)
    assert fd.assemble(1 * fd.ds(mesh)) == pytest.approx(2 * dimension * side)  # no hanging node
    for tag in range(1, 2 * dimension + 1):
        assert fd.assemble(x[(tag - 1) // 2] * fd.ds(tag)) == pytest.approx((-1) ** tag * side)
    assert np.bincount(grid_of(mesh).tags).tolist() == np.bincount(grid.tags).tolist()


@pytest.mark.parametrize("dimension, levels", [(2, 4), (3, 2)])
def test_transfer_is_firedrakes_interpolation(dimension, levels):
    refinement = Refinement(levels=levels, padding=0)
    domain, old = band_around(Balls([[0.4] * dimension], [0.3]), dimension, refinement)
    moved = Balls([[0.0] * dimension], [0.35]).profile(old.grid.points, 0.03)
    locator = Locator(nodes_of(old.grid))
    new = domain.band_following(locator, moved[None])
    _, mesh = build_mesh(old)
    wavy = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    wavy.dat.data[:] = np.sin(9 * mesh.coordinates.dat.data_ro).sum(axis=1)
    expected = fd.PointEvaluator(mesh, new.grid.points).evaluate(wavy)
    actual = locator.interpolation(new.grid.points).apply(np.sin(9 * old.grid.points).sum(axis=1))
    np.testing.assert_allclose(actual, expected, atol=1e-12)


@pytest.mark.parametrize("dimension, cells", [(2, 8), (3, 4)])
@pytest.mark.parametrize("name", MODELS)
def test_remeshing_conserves_mass_and_bounds(name, dimension, cells):
    model = MODELS[name]
    if name != "hknz":
        model = replace(model, proliferation=0.0, apoptosis=0.0)
    refinement = Refinement(levels=4 - dimension, every_step=True, threshold=0.5)
    run = simulation(name, cells, dimension, model=model, refinement=refinement)
    reports = [run.report, *run.run(steps=8)]
    mass = [2 * r.tumor_volume + r.nutrient_mass * (name == "hknz") for r in reports]
    np.testing.assert_allclose(mass, mass[0], rtol=1e-13)
    assert all(r.remeshed for r in reports[2:])
    if name == "obstacle":
        assert max(max(r.u_max, -r.u_min) for r in reports) < 1 + 10 * model.penalty


@pytest.mark.parametrize("amount", [-6.0, -0.1, 0.1, 5.0])
@pytest.mark.parametrize("middle", [0.2, 1.0])
def test_added_mass_keeps_the_bounds(middle, amount):
    u = np.array([-1, -1, -1, middle, 1, 1, 1.0])
    weight, _ = along_interface(u, amount, np.sum)
    assert np.abs(u + amount * weight / weight.sum()).max() <= 1


def test_interpolation_finds_points_in_slivers_and_refuses_those_outside():
    random = np.random.default_rng(0)
    cloud = np.concatenate([random.random((300, 2)) ** 6, [[0, 0], [0, 1], [1, 0], [1, 1]]])
    grid = Grid(cloud, Delaunay(cloud).simplices, np.empty((0, 2), int), np.empty(0, int))
    points, values = random.random((500, 2)), random.random(len(cloud))
    expected = LinearNDInterpolator(cloud, values)(points)
    locator = Locator(nodes_of(grid))
    np.testing.assert_allclose(locator.interpolation(points).apply(values), expected, atol=1e-8)
    with pytest.raises(OutsideError):
        locator.interpolation(np.array([[0.5, 0.5], [1.001, 0.5]]))


@pytest.mark.parametrize("step, tolerance", [(4e-3, None), (4e-2, None), (1e-3, 3e-2)])
def test_interface_stays_in_the_band_and_leaves_coarse_cells_behind(step, tolerance):
    run = Simulation(
        GLSS(epsilon=0.03, proliferation=4.0, consumption=0.0, chemotaxis=0.0),
        Box([0, 0], [2, 2], [8, 8], symmetry=["x", "y"]),
        Balls([[0, 0]], [0.5]),
        TimeStepping(step=step, end=0.4, scheme="second_order", tolerance=tolerance),
        refinement=Refinement(levels=3),
    )
    remeshes = 0
    while not run.finished:
        remeshes += run.step().remeshed
        assert_interface_is_fine(run.snapshot(), 0.25 / 8)
    end = run.snapshot()
    start = np.abs(np.linalg.norm(end.points[end.cells].mean(axis=1), axis=1) - 0.5) < 0.05
    assert cell_sizes(end.points, end.cells[start]).min() > 1.9 * 0.25 / 8
    assert 3 <= remeshes <= 12


def test_tumor_smaller_than_a_coarse_cell_is_found():
    def speck(x):
        return fd.tanh((0.04 - fd.sqrt((x[0] - 0.2) ** 2 + (x[1] - 0.27) ** 2)) / 0.01)

    box, time = Box([-1, -1], [1, 1], [4, 4]), TimeStepping(step=1e-5, end=1)
    run = Simulation(GLSS(epsilon=0.007), box, speck, time, refinement=Refinement(levels=6))
    assert_interface_is_fine(run.snapshot(), 0.5 / 64)
    assert run.report.tumor_volume == pytest.approx(np.pi * (0.04**2 + np.pi**2 / 12 * 1e-4), 0.01)


@pytest.mark.parametrize("dimension, levels", [(2, 3), (3, 1)])
def test_symmetric_part_stands_for_the_whole(dimension, levels):
    def volumes(lower, cells, symmetry):
        run = Simulation(
            GLSS(epsilon=0.5 / 2**levels),
            Box([lower] * dimension, [2] * dimension, [cells] * dimension, symmetry=symmetry),
            Cassini(a=0.7, b=0.9),
            TimeStepping(step=2e-3, end=0.01),
            refinement=Refinement(levels=levels),
        )
        return np.array([(r.tumor_volume, r.nutrient_mass, r.energy) for r in run.run()])

    part = volumes(0, 4, list("xyz"[:dimension]))
    np.testing.assert_allclose(2**dimension * part, volumes(-2, 8, []), rtol=1e-7)


@pytest.mark.slow
def test_a_band_that_covers_the_path_ahead_lasts_longer_and_gives_the_same_tumor():
    def run(ahead):
        return Simulation(
            GLSS(epsilon=0.03, proliferation=4.0, consumption=0.0, chemotaxis=0.0),
            Box([0, 0], [2, 2], [12, 12], symmetry=["x", "y"]),
            Balls([[0, 0]], [0.5]),
            TimeStepping(step=5e-3, end=0.4, scheme="second_order"),
            refinement=Refinement(levels=3, padding=2, ahead=ahead),
        ).run()

    plain, ahead = run(False), run(True)
    assert 2 * sum(r.remeshed for r in ahead) <= sum(r.remeshed for r in plain)
    assert ahead[-1].energy == pytest.approx(plain[-1].energy, rel=1e-3)


def test_grading_bounds_the_cells_by_their_distance():
    _, band = band_around(Balls([[-1, -1]], [0.2]), 2, Refinement(levels=5, padding=0, grading=4))
    corners, sizes = (
        band.grid.points[band.grid.cells],
        cell_sizes(band.grid.points, band.grid.cells),
    )
    gaps = np.abs(np.linalg.norm(corners + 1, axis=2) - 0.2).min(axis=1)
    assert (sizes <= 2 * (gaps / 4 + 0.5 / 32) + 1e-12).all()
    assert sizes.max() > 0.3


def test_a_search_tree_takes_coinciding_points_after_a_kernel_has_run():
    simulation("smooth", 4)
    assert search_tree(np.array([[0.0, 0.0]] * 30 + [[1.0, 0.0]])).query([0.9, 0])[1] == 30

"""The mesh does not depend on the ranks, and none of them holds the whole of it."""

from itertools import combinations

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial import Delaunay, KDTree

from tumor_firedrake import GLSS, Balls, Box, InputError, Map, Refinement, Simulation, TimeStepping
from tumor_firedrake.meshing.bisection import bisect
from tumor_firedrake.meshing.box import box_grid
from tumor_firedrake.meshing.cells import cell_sizes, in_standard_order
from tumor_firedrake.meshing.conformity import simplex_keys
from tumor_firedrake.meshing.demand import Scan
from tumor_firedrake.meshing.domain import Domain
from tumor_firedrake.meshing.netgen_mesh import NetgenMesh
from tumor_firedrake.meshing.nodes import Nodes
from tumor_firedrake.meshing.part import Part
from tumor_firedrake.meshing.search import Cloud
from tumor_firedrake.meshing.transfer import Locator
from tumor_firedrake.meshing.voxels import voxel_grid
from tumor_firedrake.support.data import Grid
from tumor_firedrake.support.ranks import concatenated, on_root, rows_of_rank, together

WORLD = MPI.COMM_WORLD


def outer_facets(cells):
    faces = np.concatenate([np.delete(cells, n, axis=1) for n in range(cells.shape[1])])
    _, first, counts = np.unique(simplex_keys(faces), return_index=True, return_counts=True)
    assert counts.max() <= 2
    return faces[first[counts == 1]]


def unstructured(dimension):
    """Delaunay's cells in the unit box, on a lattice that is shaken inside."""
    points = box_grid(Box([0] * dimension, [1] * dimension, [3] * dimension)).points
    shaken = points + np.random.default_rng(3).uniform(-0.1, 0.1, points.shape)
    points = np.where((points > 0) & (points < 1), shaken, points)
    cells = Delaunay(points).simplices
    cells = cells[cell_sizes(points, cells) > 1e-4]
    facets = outer_facets(cells)
    return Grid(points, cells, facets, 1 + (points[facets, 0].max(axis=1) == 0))


def equilateral():
    """Triangles whose edges are all equally long, so that every choice among them is a tie."""
    grid = box_grid(Box([0, 0], [1, 1], [5, 5]))
    points = grid.points @ np.array([[1, 0], [-0.5, np.sqrt(0.75)]])
    return Grid(points, grid.cells, grid.facets, grid.tags)


def organ(dimension):
    inside = np.linalg.norm(np.indices([16] * dimension).T - 7.5, axis=-1) < 7.5
    affine = np.diag([1 / 16] * dimension + [1])
    return voxel_grid(inside, affine, np.full(dimension, 4), lambda x: np.ones(len(x)))


def domains():
    for dimension, levels in ((2, 4), (3, 2)):
        box = Box([0] * dimension, [1] * dimension, [2] * dimension)
        yield box, Refinement(levels=levels + 1, padding=0, aligned=True)
        yield unstructured(dimension), Refinement(levels=levels, padding=0.5)
        yield organ(dimension), Refinement(levels=levels, padding=0)
    yield equilateral(), Refinement(levels=3)


def ball(points, radius):
    return np.tanh(60 * (radius - np.linalg.norm(points - 0.3, axis=1)))[None]


def nodes_on(part):
    own = np.flatnonzero(part.owners == part.comm.rank)
    return Nodes(part, part.numbered(own), np.ones(len(own)))


@pytest.mark.parallel(3)
def test_ranks_make_one_ranks_mesh_and_transfer(monkeypatch):
    monkeypatch.setattr("tumor_firedrake.meshing.balance._FEW_CELLS", 50)

    def remeshed(given, refinement, comm):
        domain = Domain(given, refinement, comm)
        none = np.empty((0, given.dimension))
        old = nodes_on(domain.band_around(lambda x: ball(x, 0.3), none))
        locator = Locator(old)
        new = nodes_on(domain.band_following(locator, ball(old.points, 0.36)))
        moved = locator.interpolation(new.points).apply(np.sin(9 * old.points.T))
        imbalance = comm.allreduce(len(new.points), MPI.MAX) * comm.size / new.count
        return new.whole_grid(), new.gather(moved), imbalance

    imbalances = []
    for given, refinement in domains():
        grid, moved, imbalance = remeshed(given, refinement, WORLD)
        expected, alone, _ = remeshed(given, refinement, MPI.COMM_SELF)
        imbalances.append(imbalance)
        np.testing.assert_equal(vars(grid), vars(expected))
        np.testing.assert_allclose(moved, alone, atol=1e-8)
        assert set(simplex_keys(outer_facets(grid.cells))) == set(simplex_keys(grid.facets))
    # The partition differs from run to run, and that of one small mesh by several percent.
    assert np.mean(imbalances) < 1.1
    assert max(imbalances) < 1.25


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_round_of_bisection_is_netgens_on_the_whole_mesh(dimension):
    grid = unstructured(dimension)
    noise = np.random.default_rng(0).normal(0, 0.01, grid.points.shape)  # it leaves no ties
    grid = Grid(grid.points + noise, grid.cells, grid.facets, grid.tags)
    marked = np.arange(len(grid.cells)) % 11 == 0
    whole = NetgenMesh(grid.points, grid.cells)
    whole.halve(marked)
    ours = bisect(Part.of(grid, MPI.COMM_SELF), marked).part.grid
    assert ours.cells.shape == whole.cells.shape
    centres = KDTree(whole.points[whole.cells].mean(axis=1))
    assert centres.query(ours.points[ours.cells].mean(axis=1))[0].max() < 1e-12


def test_cells_stay_well_shaped_over_many_levels():
    speck = Balls([[0.3, 0.33, 0.4]], [0.01])
    domain = Domain(Box([0] * 3, [1] * 3, [2] * 3), Refinement(levels=7, padding=0), None)
    grid = domain.band_around(lambda x: speck.profile(x, 0.001)[None], speck.seeds(3)).grid
    lengths = [np.linalg.norm(a - b, axis=1) for a, b in combinations(grid.points[grid.cells.T], 2)]
    sizes = cell_sizes(grid.points, grid.cells)
    assert sizes.min() == pytest.approx(2.0**-8)
    assert (lengths / sizes).max() < 1.3 * np.sqrt(3)  # a cube's own cells have √3


@pytest.mark.parallel(3)
def test_searches_and_scans_are_those_of_one_rank():
    random = np.random.default_rng(0)
    points = random.random((3000, 3)) ** 3
    asked = random.random((500, 3))
    own = points[np.argsort(points[:, 0])][rows_of_rank(3000, WORLD)]
    mine = asked[WORLD.rank :: 2] if WORLD.rank < 2 else asked[:0]
    distances, nearest = Cloud(WORLD, own, own).nearest(mine, 0.07)
    expected, index = KDTree(points).query(mine, distance_upper_bound=0.07)
    np.testing.assert_equal(distances, expected)
    np.testing.assert_equal(nearest[expected < 1], points[index[expected < 1]])

    def asked_for(comm, width):
        def function(x):
            return np.sin(7 * x[:, 0] * x[:, 1]) + 3.0 * (abs(x[:, 0] - 0.334) < 0.01)

        demand = Scan(np.zeros(2), np.ones(2), width, comm).demand(function, 4e-3, 1e-3)
        return np.unique(concatenated(comm, np.column_stack([demand.points, demand.sizes])), axis=0)

    for width in (0.01, 0.3):
        np.testing.assert_allclose(asked_for(WORLD, width), asked_for(MPI.COMM_SELF, width))

    with pytest.raises(ZeroDivisionError), together(WORLD):
        print(1 / (WORLD.rank - 1))


def growing(comm, domain=None, **model):
    return Simulation(
        GLSS(epsilon=0.03, proliferation=4.0, consumption=1.0, chemotaxis=0.0, **model),
        domain or Box([0, 0], [2, 2], [8, 8], symmetry=["x", "y"]),
        Balls([[0, 0]], [0.5]),
        TimeStepping(step=1e-2, end=0.25, scheme="second_order"),
        refinement=Refinement(levels=3, padding=1, ahead=True, aligned=True, tolerance=4e-3),
        comm=comm,
    )


@pytest.mark.parallel(2)
def test_a_run_never_gathers_its_mesh(monkeypatch):
    bump = np.ones((21, 21))
    bump[12:14, 3:5] = 3
    expected = growing(MPI.COMM_SELF, diffusivity=bump)
    rows = expected.run()
    with monkeypatch.context() as patch:
        patch.delattr(Nodes, "_assembled")
        run = growing(WORLD, diffusivity=bump)
        assert [row.nodes for row in run.run()] == [row.nodes for row in rows]
    assert sum(row.remeshed for row in rows) > 1
    np.testing.assert_equal(run.snapshot().cells, expected.snapshot().cells)
    np.testing.assert_allclose(run.snapshot().u, expected.snapshot().u, atol=1e-5)

    with pytest.raises(InputError, match="diffusivity"):  # it misses the nodes of one rank only
        growing(WORLD, diffusivity=Map(bump, [0, 0], [2, 1.9]))


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_an_own_mesh_is_judged_by_a_sample(monkeypatch):
    monkeypatch.setattr("tumor_firedrake.meshing.own_mesh._SAMPLE", 300)

    def start(comm):
        mesh = fd.UnitSquareMesh(40, 40, comm=comm)
        x = fd.SpatialCoordinate(mesh)
        u = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.tanh(40 * (x[0] - 0.4)))
        run = Simulation(GLSS(epsilon=0.015), mesh, u, TimeStepping(step=1e-5, end=1))
        run.step()
        return run

    with monkeypatch.context() as patch:
        patch.delattr(Nodes, "_assembled")
        runs = start(WORLD), start(MPI.COMM_SELF)
    samples = [in_standard_order(run._domain.coarse)[0] for run in runs]
    np.testing.assert_equal(*map(vars, samples))
    assert len(samples[0].cells) < 400 and np.ptp(samples[0].points, axis=0).tolist() == [1, 1]
    assert "are 1.67 ε wide" in runs[0].warnings[0]
    np.testing.assert_allclose(*(run.snapshot().u for run in runs), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_more_than_two_gibibytes_pass_between_ranks():
    count = 2**28 + 5
    assert len(on_root(WORLD, lambda: np.zeros(count))) == count
    gathered = concatenated(WORLD, np.zeros(count * WORLD.rank), root_only=True)
    assert len(gathered) == (0 if WORLD.rank else count)

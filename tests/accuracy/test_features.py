"""The mesh follows sources, inflows, coefficients, initial data and marks, wherever they lie."""

import math

import firedrake as fd
import numpy as np
import pytest
from marks import slow
from small import nodes_of

from tumor_firedrake import (
    GLSS,
    HKNZ,
    Balls,
    Box,
    InputError,
    Map,
    Refinement,
    Simulation,
    Species,
    TimeStepping,
)
from tumor_firedrake.meshing.box import box_grid
from tumor_firedrake.meshing.cells import cell_sizes, lumped_masses
from tumor_firedrake.meshing.demand import GradientJumps, Scan
from tumor_firedrake.meshing.domain import Domain
from tumor_firedrake.parameters import MeshLimits

EPSILON, END = 0.04, 0.05
BOX = Box([0, 0], [5, 5], [8, 8], symmetry=["x", "y"])


def gaussian(x, centre, width=0.1):
    """Its integral is 1."""
    offset = x - (centre if hasattr(centre, "ufl_shape") else fd.Constant(centre))
    return fd.exp(-fd.inner(offset, offset) / width**2) / (math.pi * width**2)


def with_drug(drug=None, domain=BOX, accuracy="standard", model=None, **options):
    species = Species("drug", **{"diffusivity": 0.02} | (drug or {}))
    model = GLSS(epsilon=EPSILON, species=[species], **model or {})
    time = TimeStepping(step=1e-3, end=END)
    return Simulation(model, domain, Balls([[0, 0]], [1.5]), time, accuracy=accuracy, **options)


def amount(run):
    run.run()
    return fd.assemble(run.field("drug") * fd.dx)


def size_at(run, point):
    """That of the cell whose centre is nearest."""
    snapshot = run.snapshot()
    centres = snapshot.points[snapshot.cells].mean(axis=1)
    nearest = np.linalg.norm(centres - point, axis=1).argmin()
    return cell_sizes(snapshot.points, snapshot.cells)[nearest]


def test_gradient_jumps_give_the_interpolation_error_of_a_parabola():
    grid = box_grid(Box([0, 0], [1, 1], [10, 10]))
    inner = (abs(grid.points - 0.5) < 0.45).all(axis=1)
    jumps = GradientJumps(nodes_of(grid))
    assert jumps.errors(grid.points[:, 0] ** 2)[inner] == pytest.approx(0.1**2 / 4)
    assert jumps.errors(grid.points @ [3, -2]) == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_any_feature_as_wide_as_epsilon_has_its_integral(seed):
    generator = np.random.default_rng(seed)
    dimension = 3 if seed >= 9 else 2
    side = 2.0 if dimension == 2 else 1.2
    centre = generator.uniform(0.4, 0.6, dimension) * side
    width = EPSILON * (1 if seed % 2 else generator.uniform(1, 8 if dimension == 2 else 2))
    ball = math.pi * (1 if dimension == 2 else 4 / 3) * (width / 2) ** dimension

    def squared(x):
        return ((x - centre) ** 2).sum(axis=1) / width**2

    function, exact = [
        (lambda x: 1.0 * (squared(x) < 0.25), ball),
        (lambda x: 0.5 ** (4 * squared(x)), (math.pi * width**2 / math.log(16)) ** (dimension / 2)),
        (lambda x: 1.0 * (abs(x - centre)[:, 0] < width / 2), width * side),
    ][seed % (3 if dimension == 2 else 2)]
    box = Box([0] * dimension, [side] * dimension, [4] * dimension)
    domain = Domain(box, Refinement(levels=4 if dimension == 2 else 3, aligned=True), None)
    demand = Scan(*domain.bounds, EPSILON, domain.comm).demand(
        lambda x: 1 + 3 * function(x), 4e-3, domain.fine_size
    )
    grid = domain.band_around(lambda x: 0 * x.T[:1] - 1, np.empty((0, dimension)), demand).grid
    assert lumped_masses(grid) @ function(grid.points) == pytest.approx(exact, rel=0.1)


@pytest.mark.parametrize("place", [(3.1, 1.0), (2.5, 2.5)])
def test_an_implant_delivers_its_dose(place):
    run = with_drug({"source": lambda x: gaussian(x, place)})
    assert amount(run) == pytest.approx(END, rel=0.02)
    assert not run.warnings


def test_a_source_is_refined_for_only_from_when_it_switches_on():
    def source(x, t):
        return fd.conditional(t > END / 2, 1, 0) * gaussian(x, (3.1, 1.0))

    run = with_drug({"source": source}, model={"switches": [END / 2]})
    run.run(until=END / 2)
    assert size_at(run, (3.1, 1.0)) > 4 * EPSILON
    assert amount(run) == pytest.approx(END / 2, rel=0.02)


@pytest.mark.slow
def test_a_moving_source_is_followed():
    run = with_drug({"source": lambda x, t: gaussian(x, fd.as_vector([2 + 40 * t, 3]))})
    assert amount(run) == pytest.approx(END, rel=0.05)


@pytest.mark.slow
def test_a_constant_that_moves_a_source_between_steps_is_followed():
    centre = fd.Constant((3.1, 1.0))
    run = with_drug({"source": lambda x: gaussian(x, centre)})
    run.run(until=END / 2)
    centre.assign((2.3, 4.1))
    assert amount(run) == pytest.approx(END, rel=0.02)


@pytest.mark.slow
def test_a_narrow_inflow_is_refined_for_at_the_boundary_alone():
    def port(x):
        return fd.conditional(abs(x[1] - 3.03) < EPSILON / 2, 1 / EPSILON, 0)

    run = with_drug(model={"inflows": {"drug": {2: port}}})
    assert amount(run) == pytest.approx(END, rel=0.1)
    assert size_at(run, (3.5, 3.03)) > 4 * EPSILON


@pytest.mark.parametrize("kind", ["map", slow("function")])
def test_a_source_in_an_image_or_on_another_mesh_is_found(kind):
    x = np.linspace(0, 5, 251)
    values = np.exp(-((x[:, None] - 3.1) ** 2 + (x - 1) ** 2) / 0.01) / (math.pi * 0.01)
    source = Map(values, [0, 0], [5, 5])
    if kind == "function":
        mesh = fd.SquareMesh(160, 160, 5)
        source = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
        source.interpolate(gaussian(fd.SpatialCoordinate(mesh), (3.1, 1.0)))
    assert amount(with_drug({"source": source})) == pytest.approx(END, rel=0.05)


@pytest.mark.parametrize("cells, width", [(128, 0.03), (1024, 0.003)])
def test_a_pocket_of_nutrient_that_the_given_cells_resolve_is_kept(cells, width):
    run = Simulation(
        HKNZ(),
        Box([-1, -1], [1, 1], [cells, cells]),
        Balls([[0, 0]], [0.2]),
        TimeStepping(step=1e-5, end=0.1),
        nutrient=lambda x: 0.05 + 0.02 * gaussian(x, (0.55, 0.4), width),
        accuracy="standard",
    )
    assert run.report.nutrient_mass - 4 * 0.05 == pytest.approx(0.02, rel=0.05)
    assert not run.warnings


def test_a_species_is_followed_as_it_spreads_and_the_mesh_coarsens_again():
    band = Refinement(tolerance=4e-3)
    run = with_drug({"diffusivity": 5.0}, accuracy=None, refinement=band)
    run.assign(drug=lambda x: gaussian(x, (2.5, 2.5), 0.05))
    assert size_at(run, (2.5, 2.5)) < EPSILON
    run.run()
    snapshot = run.snapshot()
    spread = 0.05**2 + 4 * 5.0 * END
    exact = np.exp(-((snapshot.points - 2.5) ** 2).sum(axis=1) / spread) / (math.pi * spread)
    assert abs(snapshot.species["drug"] - exact).max() < 0.05 * exact.max()
    run.assign(u=-1, where=Balls([[0, 0]], [0.5]))  # which makes a new mesh
    assert size_at(run, (2.5, 2.5)) > EPSILON


@pytest.mark.parametrize("accuracy", [None, slow("standard")])
def test_a_mark_of_ones_own(accuracy):
    def mark(x, t):
        return 0.03**2 - (x[0] - 3.3) ** 2 - (x[1] - fd.conditional(t > END / 2, 4.1, 1.1)) ** 2

    run = with_drug(accuracy=accuracy, refinement=Refinement(mark=mark))
    assert size_at(run, (3.3, 1.1)) < EPSILON < size_at(run, (3.3, 4.1))
    run.run()
    assert size_at(run, (3.3, 4.1)) < EPSILON < size_at(run, (3.3, 1.1))


@pytest.mark.slow
def test_a_bulk_that_drifts_to_the_spinodal_gets_finer_cells():
    """u = −0.75 everywhere is smooth and outside the band, but only 0.15 from separating."""

    def drifted(value):
        band = Refinement(levels=3, threshold=0.4, tolerance=1e-2)
        model = GLSS(epsilon=EPSILON, proliferation=0.0, consumption=0.0)
        time = TimeStepping(step=1e-3, end=END)
        run = Simulation(model, BOX, value, time, refinement=band)
        run.run(steps=6)
        return size_at(run, [2.5, 2.5]) / (5 / 8)

    assert drifted(-0.98) == pytest.approx(1)
    assert drifted(-0.75) == pytest.approx(1 / 4)


@pytest.mark.slow
def test_a_mark_may_name_a_field_and_be_a_condition():
    band = Refinement(mark=lambda drug: drug > 0.9)
    run = with_drug({"initial": lambda x: x[1] / 5}, accuracy=None, refinement=band)
    assert size_at(run, (2.9, 4.8)) < EPSILON < size_at(run, (2.9, 3.5))


def test_a_bad_mark_is_named():
    with pytest.raises(InputError, match="mark must be a function"):
        Refinement(mark=1)
    with pytest.raises(InputError, match="refinement.mark asks for drag"):
        with_drug(refinement=Refinement(mark=lambda drag: drag))


def test_data_that_cannot_be_resolved_are_warned_of():
    noise = Map(np.random.default_rng(0).integers(0, 2, (120, 120)), [0, 0], [5, 5])
    run = with_drug({"initial": noise}, limits=MeshLimits(nodes=20_000))
    assert "limits.nodes" in run.warnings[0] and run.report.nodes < 40_000


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_two_ranks_make_one_ranks_mesh():
    ends = []
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        band = Refinement(mark=lambda x: x[0] + x[1] > 9.5)
        run = with_drug({"source": lambda x: gaussian(x, (3.1, 1.0))}, comm=comm, refinement=band)
        ends.append((run.report.nodes, amount(run)))
    assert ends[0] == pytest.approx(ends[1], rel=1e-4)

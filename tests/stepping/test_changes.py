"""What happens to a simulation from outside: writes, other states, interrupts and files."""

import os
import signal
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from marks import slow_but
from scipy.spatial import KDTree
from small import MODELS, after, distance, simulation
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from tumor_firedrake import (
    GLSS,
    Balls,
    Box,
    InputError,
    Refinement,
    Resection,
    Shape,
    Simulation,
    TimeStepping,
    load_state,
    record,
)
from tumor_firedrake.meshing.cells import cell_sizes
from tumor_firedrake.meshing.space import grid_of

BDF2 = TimeStepping(step=2e-3, end=1, scheme="second_order")
MOVING = Refinement(levels=1, every_step=True)


def interface_size(snapshot):
    u = snapshot.u[snapshot.cells]
    return cell_sizes(snapshot.points, snapshot.cells[u.min(axis=1) * u.max(axis=1) < 0])


@pytest.mark.parametrize("name", slow_but(MODELS, "smooth"))
def test_a_write_is_where_a_new_run_would_start(name):
    run = after(3, name, time=BDF2)
    run.u.interpolate(fd.min_value(run.u, fd.tanh(8 * (0.2 - fd.SpatialCoordinate(run.mesh)[0]))))
    u, sigma = (f.copy(deepcopy=True) for f in (run.u, run.sigma))
    fresh = Simulation(run.model, run.domain, u, BDF2, nutrient=sigma)
    assert run.run(steps=2)[-1].time == pytest.approx(0.01)
    fresh.run(steps=2)
    assert distance(run.snapshot(), fresh.snapshot()) < 1e-5


def test_a_write_that_cannot_count_raises_once():
    run = simulation("smooth", 6, refinement=MOVING)
    old = run.u
    run.run(steps=2)
    for function, value, words in [
        (run.w, 0, "w follows from"),
        (run.sigma, 2, "sigma follows from"),
        (run.u, np.nan, "u is not finite"),
        (old, -1, "before a remesh"),
    ]:
        before = run.snapshot()
        function.dat.data[:] = value
        with pytest.raises(InputError, match=words):
            run.step()
        assert distance(run.snapshot(), before) == 0
    with pytest.raises(InputError, match="only u can be assigned"):
        run.assign(sigma=1)


@pytest.mark.parametrize("how", ["assign", "write"])
def test_a_hole_in_the_coarse_inside_gets_a_fine_mesh(how):
    model, box = GLSS(epsilon=0.02, proliferation=0.0), Box([0, 0], [2, 2], [8, 8])
    run = Simulation(model, box, Balls([[0, 0]], [1.7]), BDF2, refinement=Refinement(levels=4))
    before = run.step().tumor_volume
    if how == "assign":
        run.assign(u=-1, where=Balls([[0.4, 0.4]], [0.1]))
        hole = np.pi * (0.1**2 + np.pi**2 / 6 * 0.02**2)
        assert before - run.report.tumor_volume == pytest.approx(hole, rel=0.01)
    else:
        run.u.interpolate(fd.conditional(fd.SpatialCoordinate(run.mesh)[0] < 0.3, -1, run.u))
    volume = fd.assemble((1 + run.u) / 2 * fd.dx)
    assert run.step().tumor_volume == pytest.approx(volume, rel=1e-10)
    np.testing.assert_allclose(interface_size(run.snapshot()), 0.25 / 16)


def growing(cells, levels, state=None, domain=None):
    return Simulation(
        GLSS(epsilon=0.05, proliferation=3),
        domain or Box([-1, -1], [1, 1], [cells] * 2),
        Balls([[0.1, 0]], [0.3]),
        TimeStepping(step=4e-3, end=0.4),
        refinement=Refinement(levels=levels) if levels else None,
        state=state,
    )


@pytest.mark.parametrize(
    "first, then",
    [
        ((10, 2), (10, 3)),
        ((10, 3), (10, 2)),
        ((10, 2), (22, 1)),
        ((10, 2), (40, 0)),
        ((40, 0), (10, 2)),
    ],
)
def test_a_state_is_carried_over_to_another_mesh(first, then):
    run, native = growing(*first), growing(*then)
    run.run(steps=3)
    later = growing(*then, run.state())
    assert later.steps == 3
    assert later.report.tumor_volume == pytest.approx(run.report.tumor_volume, rel=1e-12)
    np.testing.assert_allclose(interface_size(later.snapshot()), 2 / then[0] / 2 ** then[1])
    assert later.run(steps=3)[-1].energy == pytest.approx(native.run(steps=6)[-1].energy, rel=0.02)


@pytest.mark.parametrize(
    "domain, words",
    [
        (Box([-1, -1], [1, 2], [10, 10]), "another volume"),
        (Box([-0.5, -1], [1.5, 1], [10, 10]), "does not reach"),
        (Box([-1, -1], [1, 1], [10, 10], element="q1"), "another kind"),
        (Box([-1] * 3, [1] * 3, [2] * 3), "another kind or dimension"),
    ],
)
def test_a_state_from_another_domain_is_refused(domain, words):
    with pytest.raises(InputError, match=words):
        Simulation(GLSS(), domain, None, BDF2, state=growing(10, 0).state())


@pytest.mark.slow
@pytest.mark.parallel(3)
def test_a_users_mesh_resumes_alike_on_other_ranks():
    def make(comm, state=None):
        mesh, refinement = fd.UnitDiskMesh(1, comm=comm), Refinement(levels=2, every_step=True)
        ball = Balls([[0.1, 0]], [0.35])
        return Simulation(MODELS["smooth"], mesh, ball, BDF2, refinement=refinement, state=state)

    alone = make(fd.COMM_SELF)
    alone.run(steps=2)
    together = make(fd.COMM_WORLD, alone.state())
    assert together.report == alone.report
    for run in (alone, together):
        run.run(steps=2)
    assert distance(together.snapshot(), alone.snapshot()) < 1e-6


def test_a_state_from_a_differently_bisected_mesh_is_not_scrambled():
    """Bisection breaks ties by the vertices' order, and a checkpoint may have had another."""
    grid = grid_of(fd.UnitDiskMesh(2))
    order = np.random.default_rng(1).permutation(len(grid.points))
    number = np.argsort(order)
    other = replace(
        grid, points=grid.points[order], cells=number[grid.cells], facets=number[grid.facets]
    )
    first = growing(0, 2, domain=other)
    first.run(steps=3)
    run = growing(0, 2, first.state(), domain=grid)
    old = run.snapshot()
    while not run.step().remeshed:
        old = run.snapshot()
    new = run.snapshot()
    gap, twin = KDTree(old.points).query(new.points)
    assert np.abs(new.u - old.u[twin])[gap < 1e-12].max() < 0.06


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_ensemble_members_keep_their_own_states(tmp_path):
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    member = ensemble.ensemble_comm.rank
    run = simulation("smooth", 6, refinement=MOVING, comm=ensemble.comm)
    record(run, tmp_path / str(member), steps=1 + 2 * member, plot=False)
    assert load_state(tmp_path / str(member)).step == 1 + 2 * member
    fixed = simulation("smooth", 6, comm=ensemble.comm)
    fixed.assign(u=0.25 * member)
    total = fd.Function(fixed.u.function_space())
    np.testing.assert_allclose(ensemble.allreduce(fixed.u, total).dat.data_ro, 0.25)


@pytest.mark.parametrize("signals", [1, 2])
def test_an_interrupt_inside_a_solve_stops_the_run_and_leaves_it_usable(signals):
    def interrupt(*_):
        for _ in range(signals):
            os.kill(os.getpid(), signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        run = after(2, "smooth")
        snes = run.solver.snes
        snes.setMonitor(lambda snes, i, norm: run.steps == 2 and i == 1 and interrupt())
        with pytest.raises(KeyboardInterrupt):
            run.run()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert run.steps == (3 if signals == 1 else 2)
    run.run(steps=4 - run.steps)
    assert distance(run.snapshot(), after(4, "smooth").snapshot()) < 1e-6


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_a_broken_off_remesh_leaves_the_run_usable(error, monkeypatch):
    def fail(*_):
        raise error

    run = after(2, "smooth", 6, refinement=MOVING)
    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr("tumor_firedrake.meshing.refine.bisect", fail)
        run.step()
    assert fd.assemble((1 + run.u) / 2 * fd.dx) == pytest.approx(run.report.tumor_volume)
    run.step()
    assert distance(run.snapshot(), after(3, "smooth", 6, refinement=MOVING).snapshot()) < 1e-6


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_a_checkpoint_file_tells_equal_remeshes_apart_on_two_ranks(tmp_path):
    run, path = simulation("smooth", 6, refinement=MOVING), fd.COMM_WORLD.bcast(f"{tmp_path}/u.h5")
    saved = {}
    with fd.CheckpointFile(path, "w") as file:
        for _ in range(3):
            report = run.step()
            saved[run.mesh.name] = report.tumor_volume
            file.save_function(run.u)
    with fd.CheckpointFile(path, "r") as file:
        for name, volume in saved.items():
            u = file.load_function(file.load_mesh(name), "u")
            assert fd.assemble((1 + u) / 2 * fd.dx) == pytest.approx(volume)
    assert len(saved) == 3


def test_firedrakes_files_keep_the_fields_across_remeshes(tmp_path):
    run, saved = growing(10, 2), []
    series = fd.VTKFile(tmp_path / "u.pvd", adaptive=True)
    with fd.CheckpointFile(str(tmp_path / "u.h5"), "w") as file:
        for index in range(2):
            file.save_function(run.u, idx=index)
            series.write(run.u, run.sigma, time=run.time)
            saved.append((run.mesh.name, run.report))
            while index == 0 and not run.step().remeshed:
                pass
    with fd.CheckpointFile(str(tmp_path / "u.h5"), "r") as file:
        for index, (name, report) in enumerate(saved):
            u = file.load_function(file.load_mesh(name), "u", idx=index)
            assert fd.assemble((1 + u) / 2 * fd.dx) == pytest.approx(report.tumor_volume)
            reader = vtkXMLUnstructuredGridReader()
            reader.SetFileName(str(tmp_path / "u" / f"u_{index}.vtu"))
            reader.Update()
            points = vtk_to_numpy(reader.GetOutput().GetPoints().GetData())[:, :2]
            cells = vtk_to_numpy(reader.GetOutput().GetCells().GetConnectivityArray())
            sizes = cell_sizes(points, cells.reshape(-1, 3))
            assert (len(points), sizes @ sizes / 2) == pytest.approx((report.nodes, 4))


def disc(x):
    return fd.conditional(fd.dot(x, x) < 0.2, 1, 0)


@pytest.mark.parametrize(
    "u, warns",
    [
        (disc, True),
        (lambda x: 255 * disc(x), True),
        (lambda x: (0.2 - fd.dot(x, x)) / 0.1, True),
        (lambda x: 2 * disc(x) - 1, False),
        (lambda x: 0.05 * fd.sin(9 * x[0]), False),  # a mixture that is about to separate
    ],
)
def test_values_that_are_no_phase_field_get_a_warning(u, warns):
    assigned = simulation("smooth")
    assigned.assign(u=u)
    started = Simulation(MODELS["smooth"], Box([-1, -1], [1, 1], [16, 16]), u, BDF2)
    for run in (started, assigned):
        assert ("field-range" in [warning.kind for warning in run.warnings]) == warns


@pytest.mark.parametrize(
    "where",
    [
        disc,
        lambda x: fd.exp(-20 * fd.dot(x, x)),
        lambda x: disc(1000 * (x - fd.as_vector([0.03, 0.03]))),  # between the nodes
    ],
)
def test_a_region_that_is_zero_outside_is_refused(where):
    run = simulation("smooth")
    before = run.snapshot()
    with pytest.raises(InputError, match="where must be −1 outside"):
        run.assign(u=-1, where=where)
    assert distance(run.snapshot(), before) == 0


def test_such_a_resection_is_refused_at_the_start():
    class Indicator(Shape):
        def profile(self, points, epsilon):
            return 1.0 * (points[:, 0] > 0)

    model = replace(MODELS["smooth"], treatments=[Resection(time=0.5, region=Indicator())])
    with pytest.raises(InputError, match="a resection's region must be −1 outside"):
        simulation("smooth", model=model)

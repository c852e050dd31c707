"""Aligned cells, the tension on them, and the leeway of a solve."""

from dataclasses import replace

import numpy as np
import pytest
from small import MODELS, simulation

from tumor_firedrake import GLSS, Balls, Box, InputError, Refinement, Simulation, TimeStepping
from tumor_firedrake.accuracy.outlines import outline
from tumor_firedrake.inputs.meshes import keys
from tumor_firedrake.meshing.box import box_grid
from tumor_firedrake.meshing.cells import lumped_masses, tag_moments
from tumor_firedrake.meshing.domain import Domain


@pytest.mark.parametrize("dimension", [2, 3])
def test_masses_are_even_and_the_mesh_stays_conforming(dimension):
    box = Box(
        [0] * dimension,
        [1.0, 1.1, 0.9][:dimension],
        [3] * dimension,
        symmetry=list("xyz"[:dimension]),
    )

    def phases(points):
        return np.tanh((0.55 - np.linalg.norm(points, axis=1)) / 0.03)[None]

    plain, grid = (
        Domain(box, Refinement(levels=3, aligned=aligned), None)
        .band_around(phases, np.empty((0, dimension)))
        .grid
        for aligned in (False, True)
    )
    middle = (abs(phases(grid.points)[0]) < 0.9) & (grid.points > 0).all(axis=1)
    assert lumped_masses(grid)[middle] == pytest.approx(np.prod(box.upper) / 24**dimension)
    assert np.ptp(lumped_masses(plain)[middle]) > 0.6 * lumped_masses(grid)[middle].max()
    faces = np.concatenate([np.delete(grid.cells, n, axis=1) for n in range(dimension + 1)])
    names, counts = np.unique(keys(faces), return_counts=True)
    assert counts.max() == 2 and set(names[counts == 1]) == set(keys(grid.facets))
    for tag, moments in tag_moments(plain).items():
        assert tag_moments(grid)[tag] == pytest.approx(moments)


def test_corrected_tension_keeps_a_disc_rounder():
    """A potential of one's own, even the usual one, goes without the correction."""
    from tumor_firedrake.models.glss import DOUBLE_WELL

    def lobes(model):
        box, band = (
            Box([0, 0], [1, 1], [8, 8], symmetry=["x", "y"]),
            Refinement(levels=2, aligned=True),
        )
        time = TimeStepping(step=1e-3, end=0.6, scheme="second_order", tolerance=1e-2)
        run = Simulation(model, box, Balls([[0, 0]], [0.45]), time, refinement=band)
        run.run()
        x, y = outline(run.snapshot()).T
        columns = np.column_stack([np.ones_like(x), np.cos(4 * np.arctan2(y, x))])
        return abs(np.linalg.lstsq(columns, np.hypot(x, y))[0][1])

    model = GLSS(epsilon=0.036, chemotaxis=0)
    assert lobes(model) < lobes(replace(model, psi=DOUBLE_WELL)) / 2


def test_only_a_lattice_can_be_aligned():
    grid = box_grid(Box([0, 0], [1, 1], [4, 4]))
    with pytest.raises(InputError, match="equal boxes"):
        Domain(replace(grid, points=grid.points**2), Refinement(aligned=True), None)


@pytest.mark.parametrize("name", MODELS)
def test_leeway_saves_iterations_and_costs_less_than_a_step_s_error(name):
    ends, iterations = [], []
    for leeway in (0, 0.05):
        time = TimeStepping(
            step=1e-4, end=0.01, scheme="second_order", tolerance=3e-3, leeway=leeway
        )
        run = simulation(name, 24, time=time)
        iterations.append(sum(report.krylov + report.newton for report in run.run()))
        ends.append(run.snapshot().u)
    assert iterations[1] < iterations[0]
    assert np.abs(ends[1] - ends[0]).max() < 3e-3

"""Aligned cells, the tension on them, and the leeway of a solve."""

from dataclasses import fields, replace

import numpy as np
import pytest
from marks import slow
from small import MODELS, simulation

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
)
from tumor_firedrake.accuracy.outlines import outline
from tumor_firedrake.meshing.box import box_grid
from tumor_firedrake.meshing.cells import lumped_masses, tag_moments
from tumor_firedrake.meshing.conformity import simplex_keys
from tumor_firedrake.meshing.domain import Domain
from tumor_firedrake.shapes.profile import DOUBLE_WELL, OBSTACLE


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
    names, counts = np.unique(simplex_keys(faces), return_counts=True)
    assert counts.max() == 2 and set(names[counts == 1]) == set(simplex_keys(grid.facets))
    tags = list(range(1, 2 * dimension + 1))
    assert tag_moments(grid, tags) == pytest.approx(tag_moments(plain, tags))


QUARTIC = Potential(convex=lambda u: (u**4 + 1) / 2, expansive=lambda u: u * u)


@pytest.mark.parametrize(
    "model, end, levels",
    [
        (GLSS(epsilon=0.036, chemotaxis=0), 0.6, 2),
        (HKNZ(epsilon=0.036, proliferation=0.1), 0.01, 2),
        slow(GLSS(epsilon=0.051, chemotaxis=0, psi=QUARTIC), 0.4, 2),
        slow(GLSS(epsilon=0.034, chemotaxis=0, potential="obstacle"), 0.2, 3),
    ],
    ids=["glss", "hknz", "own potential", "obstacle"],
)
def test_corrected_tension_keeps_a_disc_rounder(model, end, levels):
    class Uncorrected(type(model)):
        def equations(self, k, new, past, scheme):
            return super().equations(k, new, replace(past, spacing=None), scheme)

    def lobes(model):
        box = Box([0, 0], [1, 1], [8, 8], symmetry=["x", "y"])
        band = Refinement(levels=levels, aligned=True)
        time = TimeStepping(step=end / 600, end=end, scheme="second_order", tolerance=1e-2)
        run = Simulation(model, box, Balls([[0, 0]], [0.45]), time, refinement=band)
        run.run()
        x, y = outline(run.snapshot()).T
        columns = np.column_stack([np.ones_like(x), np.cos(4 * np.arctan2(y, x))])
        return abs(np.linalg.lstsq(columns, np.hypot(x, y))[0][1])

    plain = Uncorrected(**{field.name: getattr(model, field.name) for field in fields(model)})
    assert lobes(model) < lobes(plain) / 2


def test_profiles_match_their_closed_forms():
    assert (DOUBLE_WELL.tension, DOUBLE_WELL.sharpness) == pytest.approx((8**0.5 / 3, 0.4))
    assert (OBSTACLE.tension, OBSTACLE.sharpness) == pytest.approx((np.pi / 2, 1), rel=1e-3)
    own = GLSS(psi=QUARTIC).profile
    assert (own.tension, own.sharpness) == pytest.approx((4 / 3, 0.8))
    tilted = Potential(convex=lambda u: u**4 / 4 + u / 10, expansive=lambda u: u * u / 2)
    moving = Potential(convex=lambda u, t: (1 + t) * u**4 / 4, expansive=lambda u: u * u / 2)
    assert GLSS(psi=tilted).profile is None and GLSS(psi=moving).profile is None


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

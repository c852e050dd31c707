"""GLSS for a body of revolution about the x axis, solved in the half plane of x and the radius.

It gives a converged outline for a 3D run at the cost of a 2D one:

    python benchmarks/revolved.py OUT
"""

import sys
from dataclasses import dataclass, replace

import ufl

from tumor_firedrake import GLSS, Box, Cassini, Refinement, Simulation, TimeStepping, record

# A square draws as much nutrient to a thin body on its axis as a circle this much wider does.
ROUND_OVER_SQUARE = 1.0787


def weighted(form: ufl.Form, power: int) -> ufl.Form:
    """The form times a power of each cell's mean radius, which unlike a node's never vanishes."""
    radius = ufl.cell_avg(ufl.SpatialCoordinate(form.ufl_domain())[1]) ** power
    return ufl.Form([i.reconstruct(radius * i.integrand()) for i in form.integrals()])


@dataclass(frozen=True, kw_only=True)
class Revolved(GLSS):
    power = 1

    def equations(self, k, new, past, scheme):
        plane = super().equations(k, new, past, scheme)
        return replace(
            plane,
            mass=lambda v: weighted(plane.mass(v), self.power),
            potential=lambda v: weighted(plane.potential(v), self.power),
        )

    def steady_nutrient(self, k, sigma, u, v):
        return weighted(super().steady_nutrient(k, sigma, u, v), self.power)


class Spherical(Revolved):
    """For a ball, on a strip along y, which stands for the radius."""

    power = 2


def cassini(out: str) -> None:
    """`glss_cassini_3d` to t = 0.1, with cells of 0.47ε."""
    box = Box([0, 0], [3, 3 * ROUND_OVER_SQUARE], [20, 22], symmetry=["x", "y"])
    time = TimeStepping(step=1e-5, end=0.1, scheme="second_order", tolerance=1e-3, leeway=0.02)
    band = Refinement(levels=4, threshold=0.3, padding=5, ahead=True, grading=4)
    simulation = Simulation(Revolved(chemotaxis=30.0), box, Cassini(), time, refinement=band)
    record(simulation, out, every=0, times=[0.02, 0.04, 0.06, 0.08], overwrite=True, plot=False)


if __name__ == "__main__":
    cassini(sys.argv[1])

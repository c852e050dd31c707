"""GLSS for a body of revolution about the x axis, solved in the half plane of x and the radius.

It gives a converged outline for a 3D run at the cost of a 2D one.
"""

from dataclasses import dataclass, replace

import numpy as np
import ufl

from tumor_firedrake import GLSS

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


def meridian(triangles: np.ndarray) -> np.ndarray:
    """The sides of a surface's triangles, each turned about the axis into the half plane."""
    turned = np.stack([triangles[..., 0], np.hypot(triangles[..., 1], triangles[..., 2])], axis=-1)
    return np.concatenate([turned[:, side] for side in ([0, 1], [1, 2], [2, 0])])

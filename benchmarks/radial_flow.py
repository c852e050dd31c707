"""The models of demos/darcy.py and demos/necrosis.py about a disc or ball, as references.

Finite volumes in r, and SciPy's BDF in time. The nutrient is a banded solve, and the Darcy velocity
the integral of its divergence. It uses nothing of the package but the values of the parameters.
"""

from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import solve_banded


class RadialGrid:
    """Cells that are ε/5 wide up to the radius `fine`, and grow from there to `outer`."""

    def __init__(self, epsilon, fine, outer, dimension):
        edges = [0.0]
        while edges[-1] < outer:
            edges.append(edges[-1] + epsilon / 5 + 0.08 * max(edges[-1] - fine, 0))
        self.edges = np.array(edges) * outer / edges[-1]
        self.r = (self.edges[1:] + self.edges[:-1]) / 2
        self.areas = self.edges ** (dimension - 1)
        self.volumes = np.diff(self.edges**dimension) / dimension

    def gradient(self, f):
        """At the inner edges, as all fluxes are."""
        return np.diff(f) / np.diff(self.r)

    def mean(self, f):
        return (f[1:] + f[:-1]) / 2

    def divergence(self, flux):
        return np.diff(self.areas[1:-1] * flux, prepend=0, append=0) / self.volumes

    def nutrient(self, uptake, source):
        """σ with −Δσ + uptake σ = source, and σ = 1 at the outer edge."""
        links = self.areas[1:-1] / np.diff(self.r)
        outer_link = self.areas[-1] / (self.edges[-1] - self.r[-1])
        diagonal = uptake * self.volumes + np.append(links, outer_link) + np.append(0, links)
        right = source * self.volumes
        right[-1] += outer_link
        return solve_banded((1, 1), [np.append(0, -links), diagonal, np.append(-links, 0)], right)

    def radius(self, u):
        """Where u = 0."""
        i = np.flatnonzero(u > 0)[-1]
        return self.r[i] + (self.r[i + 1] - self.r[i]) * u[i] / (u[i] - u[i + 1])


def darcy(model, radius, outer, end, dimension=2):
    """The `radius` of the outline at the end, and u, w and p at the points `r`."""
    grid = RadialGrid(model.epsilon, 2.5 * radius, outer, dimension)

    def fields(u):
        transport = -model.active_transport * grid.divergence(grid.gradient(u))
        sigma = grid.nutrient(model.consumption * (1 + u) / 2, transport)
        w = _curvature_potential(model, grid, u) - model.chemotaxis * sigma
        gamma = (model.proliferation * sigma - model.apoptosis) * (1 + u) / 2
        velocity = np.cumsum(model.given["alpha"] * gamma * grid.volumes) / grid.areas[1:]
        return sigma, w, gamma, velocity

    def rate(t, u):
        _, w, gamma, velocity = fields(u)
        flux = grid.mean(1 + u) * velocity[:-1] - grid.mean((1 + u) ** 2 / 2) * grid.gradient(w)
        return 2 * gamma - grid.divergence(flux)

    u = _integrate(rate, _disc(model, grid, radius), end)
    sigma, w, _, velocity = fields(u)
    widths = np.diff(grid.r, append=outer)
    capillary = np.append(grid.mean(w + model.chemotaxis * sigma) * np.diff(u), 0)
    p = np.cumsum((velocity * widths / model.given["K"] - capillary)[::-1])[::-1]
    return SimpleNamespace(radius=grid.radius(u), r=grid.r, u=u, w=w, p=p)


def necrosis(model, radius, outer, end, dimension=2, *, consumption, diffusivity, step_width):
    """The `radius` of the outline at the end, and u and `dead` at the points `r`."""
    grid = RadialGrid(model.epsilon, 3 * radius, outer, dimension)
    k = SimpleNamespace(**model.given)

    def rate(t, state):
        u, dead = state.reshape(2, -1)
        phi = (1 + u) / 2
        sigma = grid.nutrient(consumption * (1 - dead) * phi, 0 * u)
        slope = grid.gradient(_curvature_potential(model, grid, u))
        growth = model.proliferation * sigma * (phi - dead) - k.L * dead
        starving = (1 + np.tanh((k.sigma_N - sigma) / step_width)) / 2
        death = k.N * starving * (phi - dead) - k.L * dead
        of_phi = grid.divergence(grid.mean(phi**2) * slope) + growth
        of_dead = grid.divergence(grid.mean(dead * phi) * slope + diffusivity * grid.gradient(dead))
        return np.concatenate([2 * of_phi, of_dead + death])

    start = np.concatenate([_disc(model, grid, radius), 0 * grid.r])
    u, dead = _integrate(rate, start, end).reshape(2, -1)
    return SimpleNamespace(radius=grid.radius(u), r=grid.r, u=u, dead=dead)


def _disc(model, grid, radius):
    return np.tanh((radius - grid.r) / (2**0.5 * model.epsilon))


def _curvature_potential(model, grid, u):
    laplacian = grid.divergence(grid.gradient(u))
    return model.surface_tension * ((u**3 - u) / model.epsilon - model.epsilon * laplacian)


def _integrate(rate, start, end):
    result = solve_ivp(rate, (0, end), start, "BDF", t_eval=[end], rtol=1e-4, atol=1e-4)
    if not result.success:
        raise RuntimeError(result.message)
    return result.y[:, -1]

"""GLSS with Darcy flow, after Garcke, Lam, Sitka and Styles (arXiv:1508.00437).

The cells of both phases move with a velocity v, which the pressure p and the surface tension drive:

    v = −K (∇p − μ ∇u),     μ = w + χσ,     ∇·v = αΓ,     Γ = (Pσ − A)(1 + u)/2,
    u_t + ∇·((1 + u) v) = ∇·(m(u) ∇w) + 2Γ.

Tumor cells have the density 1 and healthy ones 1/(1 − α), so growth needs room. The displaced
tissue leaves through the boundary, where p = 0. The equations of w and σ are those of GLSS.

The unknown is q = p − (1 + u)μ, which has no jump at the interface: v = −K (∇q + (1 + u) ∇μ).
In that form the flow dissipates energy on any mesh, as it should.
"""

import options  # isort: skip

from firedrake import grad, sqrt, tanh
from ufl.core.expr import Expr

from tumor_firedrake import GLSS, Box, Simulation, Species, TimeStepping, record

flags = options.parse(__doc__)


def capillary_velocity(u: Expr, w: Expr, sigma: Expr, chemotaxis: Expr, K: Expr) -> Expr:
    """The part of v that is not −K∇q."""
    return -K * (1 + u) * (grad(w) + chemotaxis * grad(sigma))


def expansion(u: Expr, sigma: Expr, proliferation: Expr, apoptosis: Expr, alpha: Expr) -> Expr:
    """∇·v = αΓ."""
    return alpha * (proliferation * sigma - apoptosis) * (1 + u) / 2


def advection(u: Expr, w: Expr, sigma: Expr, q: Expr, chemotaxis: Expr, K: Expr) -> Expr:
    """The flux (1 + u) v."""
    return (1 + u) * (capillary_velocity(u, w, sigma, chemotaxis, K) - K * grad(q))


def pressure_defect(u: Expr, w: Expr, sigma: Expr, p: Expr, q: Expr, chemotaxis: Expr) -> Expr:
    """Zero if p is the pressure. That is only wanted for the output."""
    return q + (1 + u) * (w + chemotaxis * sigma) - p


# A steady species c solves 0 = ∇·(diffusivity ∇c − drift) + source. For q that is ∇·v = αΓ.
q = Species(
    "q",
    steady=True,
    coupled=True,  # solved for together with u and w, which a large K needs
    diffusivity=lambda K: K,
    drift=capillary_velocity,
    source=expansion,
    boundary=0.0,
)
p = Species("p", steady=True, source=pressure_defect)
model = GLSS(
    epsilon=0.2 if flags.quick else 0.04,
    chemotaxis=5.0,
    proliferation=0.5,
    given={"K": 0.1, "alpha": 0.5},  # any term can name these
    species=[q, p],
    drift=advection,
)


def ellipse(x: Expr) -> Expr:
    distance = 0.8 * (1 - sqrt((x[0] / 1.1) ** 2 + (x[1] / 0.8) ** 2))
    return tanh(distance / (2**0.5 * model.epsilon))


simulation = Simulation(
    model,
    Box([0, 0], [6, 6], [16, 16], symmetry=["x", "y"]),  # one quadrant stands for the whole
    ellipse,
    TimeStepping(step=1e-3, end=2.0),
    accuracy="standard",  # the mesh and the steps adapt
)
record(simulation, flags.out, steps=2 if flags.quick else None, overwrite=flags.overwrite)

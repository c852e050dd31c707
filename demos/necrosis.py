"""A spheroid outgrows its nutrient, and forms a core of dead cells that are slowly cleared.

Of the tumor's volume fraction φ = (1 + u)/2, the part `dead` is necrotic. Living cells grow and
consume the nutrient, and die at the rate N where σ < σ_N. Dead ones are cleared at the rate L:

    φ_t    = ∇·(φ² ∇w)      + Pσ (φ − dead) − L dead,
    dead_t = ∇·(dead φ ∇w) + N H(σ_N − σ)(φ − dead) − L dead + δ Δdead.

So both kinds of cell move with the same velocity, −φ∇w. H is a smooth step, and δ is small.
"""

import options  # isort: skip

import firedrake as fd
from ufl.core.expr import Expr

from tumor_firedrake import GLSS, Balls, Box, Simulation, Species, TimeStepping, record

flags = options.parse(__doc__, full="a ball in three dimensions, in place of a disc")
axes = ["x", "y", "z"] if flags.full else ["x", "y"]


def living(u: Expr, dead: Expr) -> Expr:
    return (1 + u) / 2 - dead


def growth(u: Expr, sigma: Expr, dead: Expr, proliferation: Expr, L: Expr) -> Expr:
    """The source of u, which is twice that of φ."""
    return 2 * (proliferation * sigma * living(u, dead) - L * dead)


def necrosis(u: Expr, sigma: Expr, dead: Expr, N: Expr, L: Expr, sigma_N: Expr) -> Expr:
    starving = (1 + fd.tanh((sigma_N - sigma) / 0.03)) / 2
    return N * starving * living(u, dead) - L * dead


dead_cells = Species(
    "dead",
    diffusivity=0.002,
    drift=lambda u, w, dead: -dead * (1 + u) / 2 * fd.grad(w),
    source=necrosis,
    floor=0.1,  # errors are measured against this while there are few of them
)
model = GLSS(
    epsilon=0.1 if flags.quick else 0.05 if flags.full else 0.025,
    chemotaxis=0.0,
    active_transport=0.0,
    proliferation=2.0,
    consumption=lambda dead: 6 * (1 - dead),  # the dead consume nothing
    given={"N": 4.0, "L": 0.5, "sigma_N": 0.4},  # any term can name these
    species=[dead_cells],
    source=growth,
)
simulation = Simulation(
    model,
    Box([0] * len(axes), [2] * len(axes), [8] * len(axes), symmetry=axes),  # mirrored in each axis
    Balls([[0] * len(axes)], [0.3]),
    TimeStepping(step=1e-3, end=3.0),
    accuracy="standard",  # the mesh and the steps adapt
)
record(simulation, flags.out, steps=2 if flags.quick else None, overwrite=flags.overwrite)

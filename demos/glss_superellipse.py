"""A superellipse grows fingers towards the nutrient."""

import options

from tumor_firedrake import GLSS, Box, Refinement, Simulation, Superellipse, TimeStepping, record

flags = options.parse(__doc__, full="run to the paper's end time, t = 8.0")

simulation = Simulation(
    GLSS(epsilon=0.02, chemotaxis=5.0, proliferation=0.5),
    Box(lower=[-12.5, -12.5], upper=[12.5, 12.5], cells=[16, 16] if flags.quick else [64, 64]),
    Superellipse(radius=2.0),
    # Without `scheme` and `tolerance` this takes the paper's fixed steps.
    TimeStepping(step=1e-3, end=8.0 if flags.full else 3.0, scheme="second_order", tolerance=3e-3),
    refinement=Refinement(levels=4),
)
record(simulation, flags.out, steps=2 if flags.quick else None, overwrite=flags.overwrite)

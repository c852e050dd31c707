"""The four-finger shape with the obstacle potential, which keeps |u| within 1 + O(c)."""

import options

from tumor_firedrake import GLSS, Box, FourFinger, Refinement, Simulation, TimeStepping, record

flags = options.parse(__doc__)

simulation = Simulation(
    GLSS(potential="obstacle", penalty=1e-5, epsilon=0.02),
    Box(lower=[-12.5, -12.5], upper=[12.5, 12.5], cells=[16, 16] if flags.quick else [64, 64]),
    FourFinger(radius=2.0),
    # Without `scheme` and `tolerance` this takes the paper's fixed steps.
    TimeStepping(step=1e-5, end=0.5, scheme="second_order", tolerance=3e-3),
    refinement=Refinement(levels=4),
)
record(simulation, flags.out, steps=2 if flags.quick else None, overwrite=flags.overwrite)

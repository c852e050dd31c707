"""Verifying a `Simulation` that a script has made, of any model."""

from dataclasses import replace
from typing import Any

import pyadjoint

from ..output.progress import showing_messages
from ..simulation import Simulation
from ..support.errors import InputError
from ..support.ranks import on_root
from .repeats import RunEnd, estimate_errors, finer_choice, run_repeat


@pyadjoint.no_annotations
def verify_simulation(simulation: Simulation) -> dict[str, Any]:
    """A simulation's errors at its present time. It is left as it is, and nothing is written.

    The repeat is made from the arguments and the assignments that the simulation remembers.
    """
    snapshot = simulation.snapshot()
    if not simulation.steps:
        raise InputError("the simulation has taken no step, so there is nothing to verify")
    origin = simulation._origin
    origin.check()
    setting = simulation._setting
    if simulation._domain.own_mesh is not None:  # the repeat refines the whole of it
        setting = replace(setting, domain=simulation._solution.nodes.whole_grid())
    end = RunEnd(
        snapshot, simulation.report, setting.domain, simulation.refinement, simulation.stepping
    )
    end = end.as_refined(simulation._state_rows().arrays)
    domain, refinement, time = finer_choice(setting, end, origin.arguments["limits"])
    repeat = Simulation(
        **origin.arguments,
        domain=simulation.domain if domain is setting.domain else domain,
        refinement=refinement,
        time=time,
    )
    with showing_messages():
        repeat_end = run_repeat(repeat, domain, origin.assignments)
    return on_root(simulation.comm, lambda: estimate_errors(end, repeat_end))

"""Writes docs/api.md from the signatures and docstrings of the public names."""

import dataclasses
import inspect
import re
from pathlib import Path
from typing import Any

import tumor_firedrake
from tumor_firedrake import models, runner

SECTIONS = {
    "Simulations": "Simulation Box Refinement MeshLimits TimeStepping Units record load_state",
    "Models": "GLSS HKNZ Potential Species Model Equations Past lumped",
    "Shapes and maps": "Shape Balls Cassini FourFinger Superellipse Map read_map",
    "Organs and treatments": "Organ ByTissue Radiation Drug Resection",
    "Cases": "load_case build run_case resume verify calibrate forecast",
    "Solvers": "solver_parameters",
    "Errors": "InputError SolveError",
}
MEMBERS = {
    "Simulation": "step run field assign snapshot state mesh u solver",
    "Model": "equations steady_nutrient energy",
    "Shape": "profile seeds",
    "Organ": "tumor region tissue dose tensor mesh",
}
HEAD = """# API reference

All names are in `tumor_firedrake`, except where a module is given. The preconditioners have
[their own page](preconditioners.md). `scripts/api_reference.py` makes this one from the docstrings.
"""


def signature(name: str, thing: Any) -> str:
    if isinstance(thing, property) or inspect.isabstract(thing):
        return name
    if isinstance(thing, type) and issubclass(thing, Exception):
        return name
    shared = {field.name for field in dataclasses.fields(models.Model)} - {"epsilon"}
    is_model = isinstance(thing, type) and issubclass(thing, models.Model)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(thing).parameters.values()
        if parameter.name != "self" and not (is_model and parameter.name in shared)
    ]
    return f"{name}{inspect.Signature(parameters)}"


def prose(thing: Any) -> str:
    """A docstring, with its sections of arguments as lists."""
    text = re.sub(r"\n {8}", " ", inspect.getdoc(thing) or "")
    text = re.sub(r"^ {4}(\w+):", r"- `\1`:", text, flags=re.M)
    return text.replace("Args:\n", "").replace("Attributes:\n", "Attributes:\n\n")


def page() -> str:
    parts = [HEAD]
    for title, names in SECTIONS.items():
        parts.append(f"## {title}\n")
        for name in names.split():
            home = next(m for m in (tumor_firedrake, models, runner) if name in m.__all__)
            thing = getattr(home, name)
            prefix = "" if home is tumor_firedrake else home.__name__.partition(".")[2] + "."
            parts.append(f"**`{signature(prefix + name, thing)}`**\n\n{prose(thing)}\n")
            for member in MEMBERS.get(name, "").split():
                method = getattr(thing, member)
                parts.append(f"`{signature(f'{name}.{member}', method)}`: {prose(method)}\n")
    return "\n".join(parts)


if __name__ == "__main__":
    (Path(__file__).parents[1] / "docs/api.md").write_text(page())

"""The numbers of a case that can be fitted, by name: also `mobility.white`, `treatment.2.alpha`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from ..case import Case
from ..maps import ByTissue
from ..models import Model
from ..parameters import ModelParameters
from ..treatments import Course

Holder = TypeVar("Holder", Case, Model)


def values_of(case: Case) -> dict[str, float]:
    parameters, found = case.parameters, dict[str, float]()
    for name in parameters.positive + parameters.non_negative:
        if isinstance(value := getattr(parameters, name), ByTissue):
            found |= {f"{name}.{tissue}": x for tissue, x in value.values.items()}
        elif name != "penalty":
            found[name] = value
    for number, one in enumerate(case.treatments, start=1):
        for name in one.responses if isinstance(one, Course) else ():
            found[f"treatment.{number}.{name}"] = getattr(one, name)
    return found


def meant_by(word: str, names: Mapping[str, Any]) -> list[str]:
    """A name itself; a parameter's value in every tissue; or a response of every treatment."""
    responses = [name for name in names if name.startswith("treatment.")]
    found = [name for name in names if word in (name, name.rpartition(".")[0])]
    return found or [name for name in responses if name.endswith(f".{word}")]


def with_values(holder: Holder, values: Mapping[str, Any]) -> Holder:
    """A case or a model with some of those numbers replaced."""
    own: ModelParameters = holder.parameters if isinstance(holder, Case) else holder
    changes, treatments = dict[str, Any](), list[Any](holder.treatments)
    for name, value in values.items():
        first, *rest = name.split(".")
        if first == "treatment":
            index = int(rest[0]) - 1
            treatments[index] = replace(treatments[index], **{rest[1]: value})
        elif rest:
            changes[first] = changes.get(first, getattr(own, first)).with_values({rest[0]: value})
        else:
            changes[first] = value
    if isinstance(holder, Case):
        changes = {"parameters": replace(own, **changes)}
    return replace(holder, **changes, treatments=tuple(treatments))

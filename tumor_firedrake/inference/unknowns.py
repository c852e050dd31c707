"""The numbers of a case that can be fitted, by name.

A name is that of a parameter (`proliferation`), of its value in one tissue (`mobility.white`), or
of a treatment's response (`treatment.2.alpha`, counted from 1).
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from ..case import Case
from ..maps import ByTissue
from ..parameters import ModelParameters
from ..treatments import Course

if TYPE_CHECKING:  # importing it would load Firedrake
    from ..models import Model

CaseOrModel = TypeVar("CaseOrModel", Case, "Model")


def values_of(case: Case) -> dict[str, float]:
    """All such numbers of a case. The obstacle's `penalty` is numerics, and is left out."""
    parameters = case.parameters
    values: dict[str, float] = {}
    for name in parameters.positive + parameters.non_negative:
        value = getattr(parameters, name)
        if isinstance(value, ByTissue):
            values |= {f"{name}.{tissue}": x for tissue, x in value.values.items()}
        elif name != "penalty":
            values[name] = value
    for number, treatment in enumerate(case.treatments, start=1):
        if isinstance(treatment, Course):
            for name in treatment.responses:
                values[f"treatment.{number}.{name}"] = getattr(treatment, name)
    return values


def meant_by(word: str, names: Collection[str]) -> list[str]:
    """The names that a user's word stands for.

    It may be a name itself, a parameter in every tissue, or a response of every treatment.
    """
    matches = [name for name in names if word in (name, name.rpartition(".")[0])]
    responses = [name for name in names if name.startswith("treatment.")]
    return matches or [name for name in responses if name.endswith(f".{word}")]


def with_values(original: CaseOrModel, values: Mapping[str, Any]) -> CaseOrModel:
    """A copy of a case or a model, with some numbers replaced. A model's may become controls."""
    parameters: ModelParameters = original.parameters if isinstance(original, Case) else original
    changes: dict[str, Any] = {}
    treatments: list[Any] = list(original.treatments)
    for name, value in values.items():
        first, *rest = name.split(".")
        if first == "treatment":
            index = int(rest[0]) - 1
            treatments[index] = replace(treatments[index], **{rest[1]: value})
        elif rest:
            by_tissue = changes.get(first, getattr(parameters, first))
            changes[first] = by_tissue.with_values({rest[0]: value})
        else:
            changes[first] = value
    if isinstance(original, Case):
        changes = {"parameters": replace(parameters, **changes)}
    return replace(original, **changes, treatments=tuple(treatments))

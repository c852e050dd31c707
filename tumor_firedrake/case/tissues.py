"""The [tissue] table, and the parameters that follow it."""

from collections.abc import Mapping

import numpy as np

from ..imaging.frame import Frame, MapFile
from ..imaging.tensors import read_tensor
from ..imaging.tissues import read_tissue
from ..maps import OTHER, ByTissue
from ..meshing.cells import lumped_masses
from ..parameters import Box, ModelParameters
from ..support.data import Grid
from ..support.errors import InputError
from .schema import Finder, as_table, named_file, only
from .syntax import Tables

TENSOR = "tensor"
_UNNAMED = 0.05  # of the domain, beyond which the tissue `other` needs a value of its own


def read_tissues(table: Tables, frame: Frame, find: Finder) -> dict[str, MapFile]:
    """The volume fraction of each tissue, and under the name `tensor` the mobility's factor."""
    found = {}
    for name, entry in table.items():
        dotted = f"tissue.{name}"
        keys = {"file": entry} if isinstance(entry, str) else dict(as_table(dotted, entry))
        try:
            if name == OTHER or not name.replace("-", "_").isidentifier():
                raise InputError(f"a tissue's name is one word, and not {OTHER}")
            only(keys, ["file", *(["order", "axes"] if name == TENSOR else ["labels"])], "it")
            path = named_file(keys, f"{dotted}.file", find)
            del keys["file"]
            if name == TENSOR:
                found[name] = read_tensor(frame, path, **keys)
            else:
                found[name] = read_tissue(frame, path, **keys)
        except InputError as error:
            raise InputError(f"{dotted}: {error}") from None
    return found


def by_tissue(table: Tables, tissues: Mapping[str, MapFile]) -> Tables:
    """The [parameters] table, with each value that follows the tissues as a `ByTissue`.

    Such a value is a table by tissue, or the mobility if there is a tensor.
    """
    fractions = {name: one for name, one in tissues.items() if name != TENSOR}
    result = dict(table)
    if TENSOR in tissues and not isinstance(table.get("mobility"), dict):
        result["mobility"] = {OTHER: table.get("mobility", 1.0)}
    for name, values in result.items():
        if isinstance(values, dict):
            try:
                tensor = tissues.get(TENSOR) if name == "mobility" else None
                result[name] = ByTissue(values, fractions, tensor)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
    return result


def tables_in(parameters: ModelParameters) -> dict[str, ByTissue]:
    """The parameters that follow the tissues, by name."""
    return {name: value for name, value in vars(parameters).items() if isinstance(value, ByTissue)}


def check_cover(parameters: ModelParameters, domain: Box | Grid) -> None:
    """Refuse tissues that overlap, miss the domain, or leave much of it without a value.

    The part that no tissue covers is measured with the nodes' lumped masses on a mesh, and on a
    regular grid in a box.
    """
    tables = tables_in(parameters)
    if not tables:
        return
    if isinstance(domain, Box):
        axes = np.linspace(domain.lower, domain.upper, 200 if domain.dimension == 2 else 40).T
        points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, domain.dimension)
        mass = np.ones(len(points))
    else:
        points = domain.points
        mass = lumped_masses(domain)
    for name, table in tables.items():
        try:
            rest = mass @ table.with_values({OTHER: 0}).weights(points)[OTHER] / mass.sum()
            if table.shares and rest > 1 - 1e-9:
                raise InputError("its tissues lie outside the domain; check their frames")
            if rest > _UNNAMED and OTHER not in table.values:
                raise InputError(
                    f"{rest:.0%} of the domain is none of {', '.join(table.shares)}; "
                    f"give the value there as {OTHER}"
                )
        except InputError as error:
            raise InputError(f"parameters.{name}: {error}") from None

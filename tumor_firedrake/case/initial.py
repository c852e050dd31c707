"""The [initial] table: the tumor at time 0, as a formula, a field or a mask."""

from ..imaging.fields import FieldFile
from ..imaging.masks import MaskFile
from ..imaging.options import PLACING, MaskOptions
from ..imaging.organ import Organ
from ..meshing.interface_width import suggested_epsilon
from ..shapes import Bounds, Mask, Shape
from ..shapes.scales import radius_of
from ..support import checks
from ..support.errors import InputError
from ..units import Units
from .limits import Limits
from .schema import (
    FORMULAS,
    ORGAN_MASK_KEYS,
    SHAPE_KEYS,
    Finder,
    build,
    inside,
    named_file,
    only,
    required,
)
from .syntax import Tables
from .warnings import unit_warnings


def read_initial(
    table: Tables, bounds: Bounds, find: Finder, limits: Limits, units: Units, organ: Organ | None
) -> Shape:
    """The shape that the table describes. A mask lies in the organ's frame if there is an organ."""
    with inside("initial", "file"):
        name = checks.choice("shape", required(table, "shape"), list(SHAPE_KEYS))
        keys = {key: value for key, value in table.items() if key != "shape"}
        only(keys, SHAPE_KEYS[name], f"the {name} shape")
        if name in FORMULAS:
            return build(FORMULAS[name], keys)
        path = named_file(keys, "initial.file", find)
        if name == "field":
            return FieldFile(path, bounds, limits.voxels)
        del keys["file"]
        if organ is not None:
            return organ.tumor(path, **without_placement(keys, organ))
        unit = units.millimetres
        options = MaskOptions(**keys)
        world = unit is not None and "placement" not in keys
        mask = MaskFile(path, options, bounds, limits.voxels, unit=unit, world=world)
        if "scale" not in keys:
            mask.warnings += unit_warnings(mask, units)
        return mask


def without_placement(table: Tables, organ: Organ) -> Tables:
    """The keys of a mask without those that place it, which must be the organ's own."""
    options = MaskOptions(**table)
    for key in set(PLACING).intersection(table):
        if getattr(options, key) != getattr(organ.file.options, key):
            advice = f"; give it as domain.{key}" if key in ORGAN_MASK_KEYS else ""
            raise InputError(f"{key} has no effect, since masks lie in the organ's frame{advice}")
    return {key: value for key, value in table.items() if key not in PLACING}


def epsilon_for(organ: Organ, initial: Shape) -> float:
    """The default of `parameters.epsilon` in an organ, which suits the tumor and the voxels."""
    if not isinstance(initial, Mask):
        raise InputError("parameters.epsilon is missing, and only a mask suggests one")
    return suggested_epsilon(radius_of(initial), organ.voxel, initial.values.ndim)

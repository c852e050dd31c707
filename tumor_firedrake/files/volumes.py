"""Measured sizes of a tumor over time, from a CSV file."""

import logging
import math
from pathlib import Path

from ..support.errors import InputError
from ..support.warning import WarningText
from ..units import Units
from .columns import PATIENT, Column, choose
from .quantities import CUBIC_MILLIMETRES, MILLIMETRES, PIXELS
from .reading import reading
from .tables import Table
from .times import Times

logger = logging.getLogger("tumor_firedrake")

_VOLUME = "volume volumes vol volumen"
_LENGTH = "radius diameter"
_DERIVED = "total cumulative cum change relative ratio sd sem std error unit units"


def read_volumes(path: Path, units: Units, dimension: int) -> dict[float, float]:
    """The volumes of `read_volume_table`, whose warnings are logged."""
    volumes, warnings = read_volume_table(path, units, dimension)
    for warning in warnings:
        logger.warning(warning)
    return volumes


def read_volume_table(
    path: Path, units: Units, dimension: int
) -> tuple[dict[float, float], list[WarningText]]:
    """The tumor's volume at each time in the case's units, for a calibration to fit; and warnings.

    The table has a column of volumes, areas, radii or diameters. Rows of the same time are
    averaged. A mean radius r then stands for πr² in two dimensions, and for 4πr³/3 in three.
    """
    with reading(path, "a CSV file"):
        table = Table(path, _is_size, "volume, area, radius or diameter")
        table.require_one(PATIENT)
        column = choose(
            [one for one in table.columns if _is_size(one) and one is not table.time_column],
            lambda one: dimension == 2 and one.has("area"),
            lambda one: one.has(_VOLUME),
            lambda one: one.has("radius"),
            lambda one: one.has("diameter"),
            lambda one: len(one.words) == 1,
        )
        assert column is not None
        if dimension == 3 and column.has("area"):
            raise InputError(
                f"{column.name!r} is an area, but the case has 3 dimensions; give volumes or radii"
            )
        is_length = column.has(_LENGTH)
        sizes = _sizes(table, column, units, 1 if is_length else dimension)
        found: dict[float, list[float]] = {}
        for row, time, size in zip(table.rows, Times(table, units).starts, sizes, strict=True):
            if size < 0 or time < 0:
                raise InputError(f"line {row.line}: neither a time nor a size can be negative")
            found.setdefault(time, []).append(size / 2 if column.has("diameter") else size)
    volumes = {time: sum(found[time]) / len(found[time]) for time in sorted(found)}
    if is_length:
        unit_ball = math.pi * (1 if dimension == 2 else 4 / 3)
        volumes = {time: unit_ball * radius**dimension for time, radius in volumes.items()}
    return volumes, [warning.about(path.name) for warning in table.warnings()]


def _is_size(column: Column) -> bool:
    return column.has(f"{_VOLUME} area {_LENGTH}") and not column.has(_DERIVED)


def _sizes(table: Table, column: Column, units: Units, power: int) -> list[float]:
    """A column's lengths, areas or volumes, as `power` says, in the case's unit."""
    ending = str(power) if power > 1 else ""
    millimetres = {unit + ending: size**power for unit, size in MILLIMETRES.items()}
    if power == 3:
        millimetres |= CUBIC_MILLIMETRES
    quantities = table.quantities(column)
    written = {unit for _, unit in quantities if unit}
    if not units.millimetres and len(written) == 1:
        if not (units.length == "pixel" and min(written).rstrip("23") in PIXELS):
            text = f"its sizes in {min(written)} are taken as they stand; units.length settles it"
            table.warn("unknown-unit", text)
        return [value for value, _ in quantities]
    sizes = []
    for row, (value, unit) in zip(table.rows, quantities, strict=True):
        if not unit and written:
            raise InputError(f"{row.quote(column)}, with no unit; give it one, as others have")
        if unit and not units.millimetres:
            raise InputError(f"{row.quote(column)}, and other rows differ; give units.length")
        if unit and unit not in millimetres:
            raise InputError(f"{row.quote(column)}, in {unit}; this case needs it in mm{ending}")
        factor = millimetres[unit] / units.millimetres**power if unit and units.millimetres else 1
        sizes.append(value * factor)
    return sizes

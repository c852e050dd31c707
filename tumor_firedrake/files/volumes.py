"""Measured sizes of a tumor over time, from a CSV file."""

import math
from pathlib import Path

from ..support.errors import InputError
from ..units import Units
from .reading import reading
from .tables import Table

_MILLIMETRES = {"μm": 1e-3, "um": 1e-3, "mm": 1.0, "cm": 10.0}
_COLUMNS = "volume volumes vol area radius"


def read_volumes(path: Path, units: Units, dimension: int) -> dict[float, float]:
    """The tumor's volume at each time, in the case's units, for a calibration to fit.

    The table has a column of volumes, areas or radii. Rows of the same time are averaged. A mean
    radius r then stands for πr² in two dimensions, and for 4πr³/3 in three.
    """
    with reading(path, "a CSV file"):
        table = Table(path, _COLUMNS)
        column = table.column(_COLUMNS)
        assert column is not None
        radii = table.column("radius") == column
        power = 1 if radii else dimension
        factors: dict[str, float] = {}
        if units.millimetres:
            for unit, size in _MILLIMETRES.items():
                factors[unit if radii else f"{unit}{power}"] = (size / units.millimetres) ** power
            if power == 3:
                factors |= dict.fromkeys(("ml", "cc"), factors["cm3"])
        found: dict[float, list[float]] = {}
        values = table.numbers(column, factors)
        for (line, _), time, value in zip(table.rows, table.times(units), values, strict=True):
            if value < 0 or time < 0:
                raise InputError(f"line {line}: neither a time nor a size can be negative")
            found.setdefault(time, []).append(value)
    means = {time: sum(found[time]) / len(found[time]) for time in sorted(found)}
    unit_ball = math.pi * (1 if dimension == 2 else 4 / 3)
    return {time: unit_ball * x**dimension if radii else x for time, x in means.items()}

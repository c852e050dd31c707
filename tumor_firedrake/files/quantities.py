"""Numbers and units, as people type them into the cells of a table."""

import math
import re
from typing import NamedTuple

from ..support.errors import InputError

DAYS = {
    spelling: days
    for days, spellings in {
        1 / 86400: "s sec secs second seconds",
        1 / 1440: "min mins minute minutes",
        1 / 24: "h hr hrs hour hours std stunde stunden hora horas heure heures",
        1.0: "d day days tag tage dia dias jour jours",
        7.0: "w wk wks week weeks woche wochen semana semanas semaine semaines",
        365.25 / 12: "mo month months monat monate",
        365.25: "y yr yrs year years jahr jahre",
    }.items()
    for spelling in spellings.split()
}
GRAYS = {"gy": 1.0, "gye": 1.0, "cgy": 0.01, "cgye": 0.01, "rad": 0.01, "mgy": 0.001}
MILLIGRAMS = {"g": 1e3, "mg": 1.0, "ug": 1e-3, "ng": 1e-6}
MILLIMETRES = {"nm": 1e-6, "um": 1e-3, "mm": 1.0, "cm": 10.0, "m": 1e3}
CUBIC_MILLIMETRES = {"nl": 1e-3, "ul": 1.0, "ml": 1e3, "cc": 1e3, "ccm": 1e3, "l": 1e6}
PIXELS = ("px", "pixel", "pixels", "voxel", "voxels")

NUMBER = r"[-+−]?[\d.,]*\d(?:[ '’]\d{3}(?!\d)[\d.,]*)*\.?(?:[eE][-+]?\d+)?"

_OTHER_UNITS = ("iu", "u", "mu", "sv", "msv", "%", "auc", "mmol", "umol", "nmol", "kg")
_SPELLINGS = {
    "μ|micro|^mc(?=g)": "u",
    "milli": "m",
    "centi": "c",
    "grays?": "gy",
    "grams?": "g",
    "lit(re|er)s?": "l",
    "met(re|er)s?": "m",
    "^uns?$": "um",  # microns
    r"\(?rbe\)?": "",
    "/(fx|fr|fractions?|dose|day|d)$": "",
}


class Quantity(NamedTuple):
    """A number and its unit as `plain_unit` spells it, which is empty if none was written."""

    value: float
    unit: str


def plain_unit(text: str) -> str:
    """One spelling for a unit: "µg per m^2" becomes "ug/m2", and "Gy/fraction" becomes "gy"."""
    unit = re.sub(r"[\s^]", "", re.sub(r"\bper\b", "/", text.lower())).rstrip(".")
    for pattern, replacement in _SPELLINGS.items():
        unit = re.sub(pattern, replacement, unit)
    return unit


def is_unit(unit: str) -> bool:
    """Whether the result of `plain_unit` is a unit of time, dose or size."""
    amount, _, per = unit.partition("/")
    if per and not re.fullmatch("m2|kg|m?l|min|h|week|wk", per):
        return False
    if amount in DAYS:
        return not per
    if amount.rstrip("23") in (*MILLIMETRES, *PIXELS):
        return True
    return amount in (*GRAYS, *MILLIGRAMS, *CUBIC_MILLIMETRES, *_OTHER_UNITS)


def number(text: str) -> float | None:
    """A finite number with a decimal point or comma; None for any other text."""
    try:
        value = float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def quantity(text: str, where: str, *, among_commas: bool = False) -> Quantity:
    """The number in a cell, with any unit after it.

    A number such as 1,800 is refused, since the comma may mark decimals or thousands. So is 1.800
    if it stands `among_commas`. `where` names the cell in the message.
    """
    parts = re.fullmatch(rf"({NUMBER})\s*(.*)", text)
    digits = _ungrouped(parts[1]) if parts else ""
    unit = plain_unit(parts[2]) if parts else ""
    marks = ",." if among_commas else ","
    if re.fullmatch(rf"[1-9]\d{{0,2}}[{marks}]\d{{3}}", digits):
        whole = re.sub("[,.]", "", digits)
        decimal = digits.replace(",", ".") + "0"
        raise InputError(
            f"{where}, which may have decimals or thousands; write {decimal} or {whole}"
        )
    value = number(digits)
    if value is None or (unit and not is_unit(unit)):
        raise InputError(f"{where}, which is not a number in a known unit")
    return Quantity(value, unit)


def _ungrouped(text: str) -> str:
    """Without marks of thousands, where the decimal mark or a space shows that they are."""
    grouped = re.match(r"[1-9]\d{0,2}(?:([ '’])\d{3}(?!\d)|([.,])\d{3}(?=[.,]))", text)
    if grouped:
        return text.replace(grouped[1] or grouped[2], "")
    return text

"""Carbon intensities as people write them."""

from __future__ import annotations

import math
import re
import unicodedata

from carbonplan.errors import InputError

_POUND = 0.45359237

# t/MWh in one of each unit.
UNITS = {"t/MWh": 1.0, "kg/MWh": 1e-3, "g/kWh": 1e-3, "kg/kWh": 1.0, "lb/kWh": _POUND, "lb/MWh": _POUND / 1000}

_SPELLINGS = {r"tonnes?": "t", r"lbs|pounds?": "lb", r"grams?": "g", r"_?co2(?:-?eq?)?": "", r"per": "/", r"[\s_]": ""}


def unit_factor(unit: str) -> float:
    """t/MWh in one `unit`, however its case, its spaces and the words CO2 and per are written."""
    plain = unicodedata.normalize("NFKC", unit).casefold()
    for spelling, short in _SPELLINGS.items():
        plain = re.sub(spelling, short, plain)
    for known, factor in UNITS.items():
        if plain == known.casefold():
            return factor
    raise InputError(f"unknown unit {unit!r}; use one of {', '.join(UNITS)}")


def split_unit(text: str) -> tuple[str, str]:
    """The number at the start of `text`, and whatever follows it."""
    found = re.fullmatch(r"\s*([-+\u2212]?[\d.,'\s]*\d[.,]?(?:[eE][-+]?\d+)?)\s*(.*?)\s*", text)
    return (text, "") if found is None else (found[1], found[2])


def parse_intensity(value: str | float) -> float:
    """An intensity such as ``0.5``, ``"1.2 lb/kWh"`` or ``"0,5 t/MWh"``, in t/MWh."""
    number, unit = split_unit(str(value))
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", number):
        raise InputError(f"{value!r} is ambiguous: write {number.replace(',', '')} or {number.replace(',', '.')}")
    try:
        amount = float(number.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        amount = math.nan
    if not math.isfinite(amount):
        raise InputError(f"{value!r} is not a carbon intensity; write a number and a unit, as in '1.2 lb/kWh'")
    return amount * unit_factor(unit or "t/MWh")

"""Carbon intensities and clean shares as people write them."""

from __future__ import annotations

import math
import re
import unicodedata

from carbonplan.errors import InputError

_POUND, _MJ_PER_MWH = 0.45359237, 3600.0
# The lower heating value, by which the rules on hydrogen count.
_MJ_PER_KG_OF_HYDROGEN = 120.0

# t/MWh in one of each unit.
UNITS = {"t/MWh": 1.0, "kg/MWh": 1e-3, "g/kWh": 1e-3, "kg/kWh": 1.0, "lb/kWh": _POUND, "lb/MWh": _POUND / 1000}
UNITS |= {"g/MJ": _MJ_PER_MWH / 1e6, "kg/GJ": _MJ_PER_MWH / 1e6}
_BY_MASS = ("kg/kg", "t/t")

_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x3000: 0x20}
_SPELLINGS = {r"tonnes?": "t", r"lbs|pounds?": "lb", r"grams?": "g", r"_?co2(?:-?eq?)?": "", r"per": "/", r"[\s_]": ""}


def unit_factor(unit: str, hydrogen: bool | None = False) -> float:
    """t/MWh in one `unit`, however its case, its spaces and the words CO2 and per are written.

    A unit by mass is only for `hydrogen`. Where that is not known, the unit has to say so.
    """
    plain = unicodedata.normalize("NFKC", unit).casefold()
    for spelling, short in _SPELLINGS.items():
        plain = re.sub(spelling, short, plain)
    plain, says_so = re.subn(r"-?(of)?(h2|hydrogen)$", "", plain)
    for known, factor in UNITS.items():
        if plain == known.casefold():
            return factor
    if plain not in _BY_MASS:
        raise InputError(f"unknown unit {unit!r}; use one of {', '.join(UNITS)} or, for hydrogen, kg/kg")
    if not (says_so if hydrogen is None else hydrogen):
        advice = "write kg/kgH2 if that is what it is" if hydrogen is None else "at a bus whose carrier is H2"
        raise InputError(f"the unit {unit!r} is only for a cap on hydrogen, or its factor: {advice}")
    return _MJ_PER_MWH / _MJ_PER_KG_OF_HYDROGEN / 1000


def half_width(text: str) -> str:
    """`text` with the full-width digits and signs of East Asian keyboards as ASCII."""
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def split_unit(text: str) -> tuple[str, str]:
    """The number at the start of `text`, and whatever follows it."""
    text = half_width(text)
    found = re.fullmatch(r"\s*([-+\u2212]?[\d.,'\s]*\d[.,]?(?:[eE][-+]?\d+)?)\s*(.*?)\s*", text)
    return (text, "") if found is None else (found[1], found[2])


def parse_intensity(value: str | float, hydrogen: bool | None = False) -> float:
    """An intensity such as ``0.5``, ``"1.2 lb/kWh"`` or ``"0,5 t/MWh"``, in t/MWh."""
    number, unit = split_unit(str(value))
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", number):
        raise InputError(f"{value!r} is ambiguous: write {number.replace(',', '')} or {number.replace(',', '.')}")
    if not math.isfinite(amount := _amount(number)):
        raise InputError(f"{value!r} is not a carbon intensity; write a number and a unit, as in '1.2 lb/kWh'")
    return amount * unit_factor(unit or "t/MWh", hydrogen)


def parse_share(value: str | float) -> float:
    """A share such as ``0.95`` or ``"95 %"``."""
    number, unit = split_unit(str(value))
    share = _amount(number) / {"": 1.0, "%": 100.0}.get(unit, math.nan)
    if not 0 <= share <= 1:
        raise InputError(f"a clean share must be from 0 to 1, or in per cent as in '95%', not {value!r}")
    return share


def _amount(number: str) -> float:
    try:
        return float(number.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return math.nan

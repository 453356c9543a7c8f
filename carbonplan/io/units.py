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


_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
_TONNES = {"t": 1.0, "kg": 1e-3, "kt": 1e3, "mt": 1e6}
_MONEY = r"currency|eur|euros?|usd|gbp|chf|[€$£¥]"
_PLAIN = {"pu": "perunit", "-": "perunit", "hours": "h", "hour": "h", "deg": "degrees", "°": "degrees", "ω": "ohm"}


def split_title(title: str) -> tuple[str, str]:
    """A column's name, and the unit in brackets after it."""
    name, *unit = re.split(r"[(\[]", title, maxsplit=1)
    return name.strip(), "".join(unit).rstrip(")] ")


def conversion(unit: str, wanted: str) -> float:
    """How many of the unit `wanted`, as PyPSA's attributes declare it, are in one `unit`."""
    (given, per_given), (own, per_own) = _measure(unit), _measure(wanted)
    if own == "t/wh":
        return unit_factor(unit)
    if given == "%" and own == "perunit":
        return 0.01
    # A capital cost is for the year that the snapshots stand for.
    if re.sub(r"/(a|yr?|year)$", "", given) != own:
        raise InputError(f"the unit {unit!r} cannot be turned into {wanted}")
    return per_given / per_own


def _measure(unit: str) -> tuple[str, float]:
    """A unit without prefixes or a currency, and its size in MW, MWh and tonnes."""
    plain = re.sub(r"[\s_.]|co2(?:-?eq?)?", "", unicodedata.normalize("NFKC", unit).casefold())
    names, size = [], 1.0
    for at, part in enumerate(re.sub(r"tonnes?", "t", _PLAIN.get(plain, plain)).split("/")):
        factor = 1.0
        if power := re.fullmatch(r"([kmgt]?)(wh?|var?)", part):
            part, factor = "w" if power[2] == "va" else power[2], _PREFIXES[power[1]]
        elif part in _TONNES:
            part, factor = "t", _TONNES[part]
        names.append("currency" if re.fullmatch(_MONEY, part) else part)
        size *= 1 / factor if at else factor
    return "/".join(names), size

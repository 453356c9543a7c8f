"""The units in a column's title, turned into those that PyPSA's attributes declare."""

from __future__ import annotations

import re
import unicodedata

from carbonplan.errors import InputError
from carbonplan.intensities import half_width, unit_factor

_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
_TONNES = {"t": 1.0, "kg": 1e-3, "kt": 1e3, "mt": 1e6}
_MONEY = r"currency|eur|euros?|usd|gbp|chf|[€$£¥]"
_UNITS = (
    r"(w|wh|var|t|g|lbs?|[mg]j)(el?|th|h2)?|currency|k?v|k?m|h|a|yr?|years?|%|perunit|degrees|ohms?|s|siemens|mmbtu"
)
_PLAIN = {"pu": "perunit", "-": "perunit", "hours": "h", "hour": "h", "deg": "degrees", "°": "degrees", "ω": "ohm"}


def split_title(title: str) -> tuple[str, str]:
    """A column's name, and the unit in brackets after it."""
    name, *unit = re.split(r"[(\[]", half_width(title), maxsplit=1)
    return name.strip(), "".join(unit).rstrip(")] ")


def is_unit(text: str) -> bool:
    """Whether `text` is made of units of this field, such as ``MW``, ``EUR/MWh`` or ``g CO2/kWh``."""
    return bool(text.strip()) and all(re.fullmatch(_UNITS, part) for part in _measure(text)[0].split("/"))


def conversion(unit: str, wanted: str) -> float:
    """How many of the unit `wanted`, as PyPSA's attributes declare it, are in one `unit`."""
    (given, per_given), (own, per_own) = _measure(unit), _measure(wanted)
    if own == "t/wh":
        return unit_factor(unit, hydrogen=None)
    if re.search(r"(?<![A-Za-z])(MT|m[Tt])", unit):
        raise InputError(f"the unit {unit!r} may be metric tons or megatonnes: write t or Mt")
    if given == "%" and own == "perunit":
        return 0.01
    if given == "currency" and own.startswith("currency/"):
        return 1.0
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

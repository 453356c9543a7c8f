"""Numbers and units as people write them."""

from __future__ import annotations

import math
import re
import unicodedata

from carbonplan.errors import InputError

_MJ_PER_MWH = 3600.0
# The lower heating value, by which the rules on hydrogen count.
_MJ_PER_KG_OF_HYDROGEN = 120.0
MWH_PER_KG_OF_HYDROGEN = _MJ_PER_KG_OF_HYDROGEN / _MJ_PER_MWH

# Each simple unit's dimension, and its size in MW, MWh or tonnes. Case tells nothing: nobody plans in milliwatts.
_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
_UNITS = {
    prefix + symbol: (dimension, size)
    for symbol, dimension in {"w": "power", "va": "power", "var": "reactive", "wh": "energy"}.items()
    for prefix, size in _PREFIXES.items()
}
_UNITS |= {"mj": ("energy", 1 / _MJ_PER_MWH), "gj": ("energy", 1e3 / _MJ_PER_MWH)}
_UNITS |= {mass: ("mass", t) for mass, t in dict(g=1e-6, kg=1e-3, lb=0.45359237e-3, t=1.0, kt=1e3, mt=1e6).items()}
_UNITS |= {"pu": ("share", 1.0), "%": ("share", 0.01), "kv": ("voltage", 1.0), "v": ("voltage", 1e-3)}
_UNITS |= {unit: (unit, 1.0) for unit in ("currency", "h", "year", "km", "degrees", "ohm", "siemens")}

_SPELLINGS = {
    "t": "tonnes?",
    "lb": "lbs|pounds?",
    "g": "grams?",
    "pu": "-",
    "h": "hours?",
    "year": "a|yr?|years",
    "degrees": "deg|°",
    "ohm": "ohms|ω",
    "siemens": "s",
    "currency": "eur|euros?|usd|gbp|chf|[€$£¥]",
}
_INTENSITIES = "t/MWh, kg/MWh, g/kWh, kg/kWh, lb/kWh, lb/MWh, g/MJ, kg/GJ or, for hydrogen, kg/kg"
_HYDROGEN = r"-?(of)?(h2|hydrogen)$"
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x3000: 0x20}


def conversion(unit: str, wanted: str, hydrogen: bool | None = None) -> float:
    """How many of the unit `wanted` are in one `unit`.

    Tonnes per MWh may be given by mass only for `hydrogen`. Where that is None, the unit has to say so.
    """
    (given, size), (own, per_own) = _measure(unit), _measure(wanted)
    if own == ("mass", "energy"):
        if given == ("mass", "mass"):
            _check_hydrogen(unit, hydrogen)
            return size * _MJ_PER_MWH / _MJ_PER_KG_OF_HYDROGEN / 1000
        if given != own:
            raise InputError(f"unknown unit {unit!r}; use one of {_INTENSITIES}")
    if re.search(r"(?<![A-Za-z])(MT|m[Tt])", unit):
        raise InputError(f"the unit {unit!r} may be metric tons or megatonnes: write t or Mt")
    # A capital cost is for the year that the snapshots stand for, and a cost's column says what it is for.
    if given not in (own, (*own, "year")) and not given == own[:1] == ("currency",):
        raise InputError(f"the unit {unit!r} cannot be turned into {wanted}")
    return 1.0 if given == ("currency",) else float(f"{size / per_own:.15g}")  # without the rounding of the ratios


def is_unit(text: str) -> bool:
    """Whether `text` looks like a unit of this field, such as ``MW`` or ``g CO2/kWh``, convertible or not."""
    dimensions = {dimension for dimension, _ in _UNITS.values()}
    return all(part in dimensions or re.fullmatch(r"[kmg]wh?(el?|th)|mmbtu", part) for part in _measure(text)[0])


def _measure(unit: str) -> tuple[tuple[str, ...], float]:
    """The dimension of a unit's numerator and of each denominator, and its size. An unknown part is its own."""
    plain = re.sub(r"[\s_.]|co2(?:-?eq?)?", "", unicodedata.normalize("NFKC", unit).casefold())
    plain = re.sub(_HYDROGEN, "", plain.replace("perunit", "pu").replace("per", "/"))
    dimensions, size = [], 1.0
    for at, part in enumerate(plain.split("/")):
        part = next((short for short, long in _SPELLINGS.items() if re.fullmatch(long, part)), part)
        dimension, factor = _UNITS.get(part, (part, 1.0))
        dimensions.append(dimension)
        size = size / factor if at else factor
    return tuple(dimensions), size


def _check_hydrogen(unit: str, hydrogen: bool | None) -> None:
    says_so = re.search(_HYDROGEN, unicodedata.normalize("NFKC", unit).casefold().strip())
    if not (says_so if hydrogen is None else hydrogen):
        advice = "write kg/kgH2 if that is what it is" if hydrogen is None else "at a bus whose carrier is H2"
        raise InputError(f"the unit {unit!r} is only for a cap on hydrogen, or its factor: {advice}")


def half_width(text: str) -> str:
    """`text` with the full-width digits and signs of East Asian keyboards as ASCII."""
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def split_unit(text: str) -> tuple[str, str]:
    """The number at the start of `text`, and whatever follows it."""
    text = half_width(text)
    found = re.fullmatch(r"\s*([-+\u2212]?[\d.,'\u2019\s]*\d[.,]?(?:[eE][-+]?\d+)?)\s*(.*?)\s*", text)
    return (text, "") if found is None else (found[1], found[2])


def split_title(title: str) -> tuple[str, str]:
    """A column's name, and the unit in brackets after it."""
    name, *unit = re.split(r"[(\[]", half_width(title), maxsplit=1)
    return name.strip(), "".join(unit).rstrip(")] ")


def parse_number(text: str, decimal_mark: str | None = None, unclear: str = ",") -> float:
    """A number that may have a decimal comma and thousands separators; NaN if it is none.

    Without a known `decimal_mark`, one such as ``1,200`` is refused if its mark is among the `unclear` ones.
    """
    plain = re.sub(r"(?<=\d)[\s'\u2019](?=\d{3})", "", half_width(text)).replace("\u2212", "-").lstrip("'")
    if decimal_mark is None and re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}[{unclear}]\d{{3}}", plain):
        raise InputError(f"{text!r} is ambiguous: write {re.sub('[.,]', '', plain)} or {plain.replace(',', '.')}0")
    mark = decimal_mark or ("," if "," in plain else ".")
    group = "." if mark == "," else ","
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([{mark}]\d*)?", plain):
        plain = plain.replace(group, "")
    try:
        return math.nan if "_" in plain else float(plain.replace(",", "."))
    except ValueError:
        return math.nan


def parse_intensity(value: str | float, hydrogen: bool | None = False) -> float:
    """An intensity such as ``0.5``, ``"1.2 lb/kWh"`` or ``"0,5 t/MWh"``, in t/MWh."""
    number, unit = split_unit(str(value))
    if not math.isfinite(amount := parse_number(number)):
        raise InputError(f"{value!r} is not a carbon intensity; write a number and a unit, as in '1.2 lb/kWh'")
    return amount * conversion(unit or "t/MWh", "t/MWh", hydrogen)


def parse_share(value: str | float) -> float:
    """A share such as ``0.95`` or ``"95 %"``, from 0 to 1."""
    number, unit = split_unit(str(value))
    share = parse_number(number) / {"": 1.0, "%": 100.0}.get(unit, math.nan)
    if not 0 <= share <= 1:
        raise InputError(f"a clean share must be from 0 to 1, or in per cent as in '95%', not {value!r}")
    return share

"""The colour and the name of each carrier: the network's own, else the conventional ones."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import cycle

from matplotlib.colors import is_color_like

from carbonplan.graph.tables import Tables
from carbonplan.report.style import PALETTE, short

# The first pattern that a carrier's name has decides.
_CONVENTIONAL = {
    "shed|unserved|^load$": "#dd2e23",
    "lignite|brown": "#826837",
    "coal": "#545454",
    "oil|diesel": "#b5a99a",
    "electrolys": "#f08fd8",
    "h2|hydrogen": "#bf13a0",
    "bio|wood|waste": "#5f8f3b",
    "ocgt": "#e0986c",
    r"gas|ccgt|\bng\b": "#c0562f",
    "nuclear|uranium": "#8e5bb5",
    "offwind|offshore": "#6895dd",
    "wind": "#235ebc",
    r"solar|\bpv\b|\bsun\b": "#f9d002",
    r"\bphs\b|pump": "#51dbcc",
    r"\bror\b|river": "#3dbfb0",
    "hydro|water": "#298c81",
    "batter|storage": "#ace37f",
    "geotherm": "#ba91b1",
}


def looks_of(tables: Tables | None, carriers: Iterable[str]) -> tuple[list[str], list[str]]:
    """A colour and a label for each of `carriers`."""
    own: dict[str, tuple[str, str]] = {}
    if tables is not None:
        looks = zip(tables.static("Carrier", "color"), tables.static("Carrier", "nice_name"), strict=True)
        own = dict(zip(tables.names("Carrier"), looks, strict=True))
    colours, labels, spare = [], [], cycle(PALETTE)
    for carrier in carriers:
        colour, label = own.get(carrier, ("", ""))
        if not (colour and is_color_like(colour)):
            usual = [each for pattern, each in _CONVENTIONAL.items() if re.search(pattern, str(carrier).casefold())]
            colour = next((each for each in usual if each not in colours), None) or next(spare)
        colours.append(colour)
        labels.append(short(label or carrier))
    return colours, labels

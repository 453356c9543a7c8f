"""Attributes that would be ignored though they ask for something: near misses of ours, and modifiers of no limit."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from difflib import get_close_matches

import numpy as np
import pandas as pd

from carbonplan.arrays import anywhere
from carbonplan.errors import listing
from carbonplan.graph.attributes import ATTRIBUTES, MODIFIERS, RESULTS, TEXT
from carbonplan.graph.tables import Tables
from carbonplan.units import split_unit

logger = logging.getLogger(__name__)

_CARBON = r"co2|ghg"
_LIMIT = r"(^|_)(max|maximum|cap|limit|target)(_|$)"
# What a title means if it has all of these patterns, with the first that fits the component.
_MEANINGS = [
    ("co2_budget_penalty", (_CARBON, "budget", "penalty|price")),
    ("co2_intensity_penalty", (_CARBON, "penalty")),
    ("co2_budget", (_CARBON, "budget")),
    ("co2_intensity_max", (f"{_CARBON}|intensity", _LIMIT)),
    ("clean_share_penalty", ("clean|cfe", "penalty")),
    ("clean_share_min", ("clean|cfe|renewable", "share|score|target|fraction|(^|_)min")),
    ("co2_averaging", ("^averaging$",)),
    ("co2_intensity_initial", (_CARBON, "initial|opening")),
    ("co2_factor", (_CARBON, "factor|intensity|rate|^co2(_co2)?$")),
    ("co2_emissions", (_CARBON, "factor|intensity|rate|^co2(_co2)?$")),
]
# These say nothing of carbon or cost, and other tools' networks have them on other components.
_COMMON_ELSEWHERE = ("zone", "penalty", "q_min", "q_max", "angle_min", "angle_max", "utc_offset", "project")


def meant_by(title: str, component: str) -> str:
    """What an attribute that `component` does not have was meant to be, in words; empty if it is none of ours."""
    own = list(ATTRIBUTES.get(component, ()))
    plain = re.sub(r"[\s-]+", "_", re.sub(r"\s*[(\[].*", "", title).strip().casefold())
    plain = re.sub(r"carbon|co₂|c02|emissions?", "co2", plain) if plain != "co2_emissions" else plain
    meant = get_close_matches(plain, own, n=1, cutoff=0.85) * (not re.match(r"project_?id", plain))
    meant += [name for name, signs in _MEANINGS if all(re.search(sign, plain) for sign in signs)]
    if any(plain in names for names in ATTRIBUTES.values()):
        meant = [plain] * (plain in own or plain not in _COMMON_ELSEWHERE)
    for name in (name for name in meant if name in own):
        return f"did you mean {name!r}?"
    homes = [other.lower() for other, names in ATTRIBUTES.items() if meant and meant[0] in names]
    return f"{meant[0]!r} belongs on a {' or '.join(homes)}" if homes else ""


def near_misses(tables: Tables) -> Iterator[str]:
    """The attributes that are set under what looks like one of our names, in words. Others on carbon get a warning."""
    for component, own in ATTRIBUTES.items():
        assets = tables.network.components[component]
        given = {
            str(name): column.dropna() for name, column in assets.static.items() if name not in assets.defaults.index
        }
        given |= {name: series.iloc[0] for name, series in assets.dynamic.items() if not series.empty}
        for title in sorted(given.keys() - {*own, *assets.defaults.index}):
            is_result = title in RESULTS and (title in assets.dynamic or title.startswith("mu_"))
            if is_result or not (given[title].astype(str) != "").any():
                continue
            if (hint := meant_by(title, component)) and (_is_numeric(given[title]) or _takes_text(hint)):
                yield f"{component} attribute {title!r} would be ignored: {hint}"
            elif re.search(r"(?i)co2|co₂|carbon|emission", title):
                logger.warning("%s attribute %r is not one of carbonplan's, and plays no part", component, title)


def set_on_the_table(tables: Tables) -> Iterator[str]:
    """``n.buses.co2_intensity_max = 0.5`` makes no column, and no copy of the network has a trace of it."""
    for component, own in ATTRIBUTES.items():
        assets = tables.network.components[component]
        for name in sorted(own.keys() & vars(assets.static).keys()):
            yield f"n.{assets.list_name}.{name} = ... makes no column; write n.{assets.list_name}[{name!r}] = ..."


def stray_modifiers(tables: Tables) -> Iterator[str]:
    """The assets with a span, a penalty or the like but without its limit, in words.

    A value that an asset with the limit has too is taken for a default that was given to many.
    """
    for component, own in ATTRIBUTES.items():
        for modifier, limit in ((name, MODIFIERS[name]) for name in own if name in MODIFIERS):
            if own[modifier] == TEXT:
                value = tables.static(component, modifier)
                given = value != ""
            else:
                value = np.fmin.reduce(tables.values(component, modifier))
                given = np.isfinite(value) & ((value != 0) | (modifier != "shift_cost"))
            if not given.any():
                continue
            limited = anywhere(~np.isnan(tables.values(component, limit)))
            if len(stray := tables.names(component)[given & ~pd.Index(value).isin(value[limited])]):
                yield f"{component} {listing(stray)} has a {modifier} but no {limit}. Set the one, or remove the other"


def _is_numeric(values: pd.Series) -> bool:
    """Whether a column holds a truth or a number, with or without a unit."""
    return any(re.fullmatch(r"(?i)true|false|[-+.\d].*", split_unit(str(each))[0]) for each in values.unique()[:100])


def _takes_text(hint: str) -> bool:
    texts = {name for own in ATTRIBUTES.values() for name, unit in own.items() if unit == TEXT}
    return any(repr(name) in hint for name in texts)

"""Set limits on a network, and take them off."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from carbonplan.arrays import Array, anywhere
from carbonplan.errors import InputError
from carbonplan.graph import carriers
from carbonplan.graph.availability import gives_and_takes
from carbonplan.graph.byproducts import carries_energy
from carbonplan.graph.rules import CAP, CLEAN_SHARE, ON_ASSETS, ZONE_TYPES
from carbonplan.graph.tables import Tables
from carbonplan.graph.twins import netted_with

if TYPE_CHECKING:
    from pypsa import Network


def drop_limits(network: Network) -> None:
    """Take every limit off a network."""
    for rule in ON_ASSETS:
        for assets in (network.components[component] for component in rule.components):
            for attribute in (rule.attribute, rule.penalty, rule.averaging):
                assets.static = assets.static.drop(columns=attribute, errors="ignore")
                assets.dynamic.pop(attribute, None)
    constraints = network.components["GlobalConstraint"]
    constraints.static = constraints.static[~constraints.static["type"].isin(ZONE_TYPES)].copy()


def cap_load_buses(n: Network, cap: float) -> None:
    """Put `cap` on every bus that has a load, in place of any cap that it had. A generator that only takes is one."""
    tables = Tables(n)
    gives, takes = map(anywhere, gives_and_takes(tables))
    sinks = tables.bus_of("Generator")[takes & ~gives & (netted_with(tables) < 0)]
    loaded = np.isin(np.arange(len(tables.buses)), [*tables.bus_of("Load")[anywhere(tables.active("Load"))], *sinks])
    if not (loaded := loaded & carries_energy(tables)).any():
        raise InputError("no bus has a load, so the cap would limit nothing")
    set_static(n, "Bus", CAP.attribute, dict.fromkeys(tables.buses[loaded], cap))


def set_clean_share(n: Network, share: float) -> None:
    """Give `share` to the loads and links that have a target or, if none has, to every electric load."""
    tables = Tables(n)
    chosen = {
        each: ~np.isnan(tables.values(each, CLEAN_SHARE.attribute)).all(axis=0) for each in CLEAN_SHARE.components
    }
    if not any(which.any() for which in chosen.values()):
        chosen = {"Load": (carriers.commodities(tables) == "electricity")[tables.bus_of("Load")]}
    for component, which in chosen.items():
        set_static(n, component, CLEAN_SHARE.attribute, dict.fromkeys(tables.names(component)[which], share))


def set_static(n: Network, component: str, attribute: str, values: Mapping[str, float | str]) -> None:
    """Set an attribute in every scenario, and drop the series that would override it."""
    if not values:
        return
    assets, given = n.components[component], pd.Series(values)
    names, blank = assets.static.index.get_level_values(-1), np.nan if given.dtype.kind in "fi" else ""
    column = assets.static.get(attribute, pd.Series(blank, assets.static.index))
    assets.static[attribute] = np.where(names.isin(given.index), given.reindex(names), column)
    if attribute in assets.dynamic:
        series = assets.dynamic[attribute]
        assets.dynamic[attribute] = series.loc[:, ~series.columns.get_level_values(-1).isin(given.index)]


def set_series(n: Network, component: str, attribute: str, name: str, values: Array) -> None:
    """Give a new asset its `values` over the steps: as a series, unless they are all the same."""
    if (values == values[0]).all():
        set_static(n, component, attribute, {name: float(values[0])})
        return
    dynamic, own = n.components[component].dynamic, Tables(n).frame(values[:, None], pd.Index([name], name="name"))
    dynamic[attribute] = own if dynamic.get(attribute, own[[]]).empty else pd.concat([dynamic[attribute], own], axis=1)

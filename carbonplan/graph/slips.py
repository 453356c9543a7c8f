"""Inputs that PyPSA takes, but that more likely mean something else. Each is named with what would settle it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from carbonplan.arrays import anywhere, ratio
from carbonplan.errors import listing
from carbonplan.graph import carriers
from carbonplan.graph.attributes import ATTRIBUTES, INTENSITY
from carbonplan.graph.build import BRANCHES, CAPACITY, STORAGE
from carbonplan.graph.fuels import fuels_of
from carbonplan.graph.limits import delivers
from carbonplan.graph.ports import LINKS, port_summary
from carbonplan.graph.shedding import output_range, sheds_load
from carbonplan.graph.spelling import near_misses, stray_modifiers
from carbonplan.graph.tables import Tables

# t/MWh. No fuel comes near this, while nearly every figure in g/kWh exceeds it.
_MOST_INTENSITY = 5.0
# Hydrogen from lignite's power has less, and the usual caps in kg/kg are more.
_MOST_FOR_HYDROGEN = 2.0
# Per unit. No plant runs at twice its capacity, while nearly every series in MW does.
_MOST_SHARE = 2.0
# No cable loses as much as the best turbine does.
_BEST_TURBINE = 0.65

_SHEDDING = r"(\b|_)(shed|shedding|unserved|voll|unmet|lost[ _]load)(\b|_)"
_CONVERTS = r"turbine|[oc]cgt|chp|boiler|electroly|fuel[ _-]?cell|heat[ _-]?pump|heater|engine|(?<![a-z])smr(?![a-z])"
_TRANSPORTS = r"(?<![a-z])(cable|line|(hv)?dc|interconnector|transmission)(?![a-z])"
_NO_ELECTRICITY = r"(?<![a-z])(co2(?!\d)|atmosphere|h2(?!\d)|hydrogen|heat|fuel|biogas|biomass|uranium)(?![a-z])"


def accounting_slips(tables: Tables) -> Iterator[str]:
    """Those that change what is traced, or the limits that it is held against."""
    yield from near_misses(tables)
    yield from _missing_units(tables)
    yield from _default_weightings(tables)
    yield from _unmarked_shedding(tables)
    yield from _default_carriers(tables)
    yield from _factors_on_links(tables)


def planning_slips(tables: Tables) -> Iterator[str]:
    """Those that matter only to finding a plan."""
    yield from stray_modifiers(tables)
    sized = (tables.values("Generator", "p_nom") != 1) | (tables.values("Generator", "p_nom_extendable", 0.0) != 0)
    share = tables.values("Generator", "p_max_pu", 1.0)
    if len(names := tables.names("Generator")[sized[0] & anywhere((share > _MOST_SHARE) & np.isfinite(share))]):
        yield (
            f"Generator {listing(names)} has a p_max_pu above {_MOST_SHARE:g}, which looks like MW or per cent. "
            "Give it as a share of p_nom"
        )
    times = tables.snapshots.get_level_values(-1)
    if isinstance(times, pd.DatetimeIndex) and _has_storage(tables):
        for own in pd.Series(times).groupby(tables.horizon[: len(times)]).indices.values():
            back = np.flatnonzero(np.diff(times[own]) < pd.Timedelta(0))
            if len(back) > (times[own[-1]] < times[own[0]]):  # a year may begin in any month
                yield (
                    f"the snapshot {times[own[back[0] + 1]]} comes after {times[own[back[0]]]}, and storage would "
                    "follow that order. Sort the snapshots or, if that order is meant, number them"
                )
                return


def _missing_units(tables: Tables) -> Iterator[str]:
    for component, own in ATTRIBUTES.items():
        for attribute in (name for name, unit in own.items() if unit == INTENSITY):
            size = abs(tables.values(component, attribute))
            size, is_cap = np.where(np.isfinite(size), size, 0.0).max(axis=0), attribute == "co2_intensity_max"
            if not (size > _MOST_FOR_HYDROGEN).any():
                continue
            hydrogen = delivers(tables, component, carriers.carries_hydrogen(tables)) if is_cap else False
            bare = ~tables.names(component).isin([name for name, _ in tables.with_units(component, attribute)])
            if (high := bare & (size > np.where(hydrogen, _MOST_FOR_HYDROGEN, _MOST_INTENSITY))).any():
                value, unit = size[high][0], "g/kWh" if size[high][0] > _MOST_INTENSITY else "kg/kg"
                yield (
                    f"the {attribute} of {component} {listing(tables.names(component)[high])} is {value:g} t/MWh, "
                    f"which looks like {unit}. Give it in t/MWh, or with its unit as in '{value:g} {unit}'"
                    + ". For no cap, write inf"
                    * is_cap
                )


def _default_weightings(tables: Tables) -> Iterator[str]:
    """Weightings of 1 beside another spacing. Snapshots days apart may be samples, if no total decides the plan."""
    times = tables.snapshots.get_level_values(-1)
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2:
        return
    within = np.diff(tables.horizon[: len(times)]) == 0
    spacing = (np.diff(times) / pd.Timedelta(hours=1))[within]
    apart = (spacing > 0) & ~np.isclose(spacing, 1, rtol=0.01) & ((spacing < 24) | _totals_matter(tables))
    kinds = []
    for kind in ("objective", "generators", *["stores"] * _has_storage(tables)):
        left = apart & (tables.hours(kind)[: len(times) - 1][within] == 1)
        if 2 * left.sum() > len(spacing) or (left & (spacing < 1)).any():
            kinds.append(kind)
            hours = spacing[left].min()
    if kinds:
        yield (
            f"the snapshots are {hours:g} h apart, but snapshot_weightings ({', '.join(kinds)}) counts each as 1 h. "
            f"Set n.snapshot_weightings.loc[:, :] = {hours:g}, or those columns in snapshots.csv. "
            "If each is to count as an hour, number the snapshots"
        )


def _has_storage(tables: Tables) -> bool:
    return any(len(tables.names(component)) for component in STORAGE)


def _totals_matter(tables: Tables) -> bool:
    budgets = [~np.isnan(tables.values(component, "co2_budget")) for component in ("Bus", "Load")]
    builds = [tables.values(component, f"{size}_extendable", 0.0) != 0 for component, size in CAPACITY.items()]
    return _has_storage(tables) or len(tables.names("GlobalConstraint")) > 0 or any(map(np.any, budgets + builds))


def _unmarked_shedding(tables: Tables) -> Iterator[str]:
    names, sheds = tables.names("Generator"), sheds_load(tables)
    named = carriers.matches(names, _SHEDDING) | carriers.matches(tables.static("Generator", "carrier"), _SHEDDING)
    unmarked = np.isnan(tables.values("Generator", "sheds_load")[0]) & (output_range(tables)[1] > 0)
    emits = anywhere(carriers.generator_factors(tables))
    if len(unclear := names[unmarked & np.where(sheds, emits, named & ~emits)]):
        yield (
            f"Generator {listing(unclear)} may be a plant or stand for demand not served. "
            "Set its sheds_load to False for the one, or to True for the other"
        )


def _default_carriers(tables: Tables) -> Iterator[str]:
    """Buses at the default carrier, without lines, whose links seem to convert. Those would be traced as cables."""
    ports = port_summary(tables)
    if not len(ports.names):
        return
    electric = (carriers.commodities(tables) == "electricity") & ~carriers.carries_co2(tables)
    unwired = electric & ~np.isin(
        np.arange(len(electric)),
        np.concatenate([tables.bus_of(each, end) for each in BRANCHES for end in ("bus0", "bus1")]),
    )
    rate = ports.rate * ports.at(electric)
    efficiency = ratio(rate.clip(min=0).sum(axis=0), -rate.clip(max=0).sum(axis=0))
    carrier = np.concatenate([tables.static(component, "carrier") for component in LINKS])
    is_cable = carriers.matches(ports.names, _TRANSPORTS) | carriers.matches(carrier, _TRANSPORTS)
    may_convert = (efficiency > 0) & ~np.isclose(efficiency, 1) & ~is_cable

    named = ports.at(unwired & carriers.matches(tables.buses, _NO_ELECTRICITY))
    fossil = tables.bus_of("Generator")[carriers.is_fossil(tables.static("Generator", "carrier"))]
    has_fuel = np.isin(ports.bus, np.setdiff1d(fossil, tables.bus_of("Load"))) | ports.at(
        carriers.is_fossil(tables.buses)
    )
    burnt = has_fuel & ports.at(unwired) & (rate < 0)
    says_so = carriers.matches(ports.names, _CONVERTS) | carriers.matches(carrier, _CONVERTS)
    converts = may_convert & (says_so | anywhere(named) | (anywhere(burnt) & (efficiency <= _BEST_TURBINE)))
    suspect = np.where(anywhere(named | burnt), named | burnt, ports.at(unwired)) & converts
    suspect &= ports.at(np.isin(tables.static("Bus", "carrier"), ("AC", "")))
    if suspect.any():
        yield (
            f"Bus {listing(tables.buses[np.unique(ports.bus[suspect])])} has the default carrier, so "
            f"{listing(ports.names[anywhere(suspect)], quoted=False)} would be traced as a power line. "
            "Give the bus its carrier, such as 'gas', 'H2', 'heat' or 'co2', or 'electricity' if it is that"
        )


def _factors_on_links(tables: Tables) -> Iterator[str]:
    emits = np.concatenate([anywhere(tables.of_carrier(component, "co2_emissions") > 0) for component in LINKS])
    if not emits.any():
        return
    ports, fuels, commodity = port_summary(tables), fuels_of(tables), carriers.commodities(tables)
    carbon_free = carriers.can_hold_carbon(commodity) & (fuels.declared == 0) & ~fuels.counted_at_ports
    burns = anywhere(ports.takes & ports.at(carbon_free & ~carriers.carries_co2(tables)))
    burns &= anywhere(ports.gives & ports.at(~carriers.can_hold_carbon(commodity)))
    if len(links := ports.names[emits & burns & ~anywhere(ports.at(carriers.carries_co2(tables)))]):
        yield (
            f"{listing(links, quoted=False)} has a carrier with co2_emissions, which counts for no link, and its fuel "
            "has no factor. Give that to the generator of the fuel, or give the link a port to the atmosphere"
        )

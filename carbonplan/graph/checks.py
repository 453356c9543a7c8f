"""Refuse what cannot be a study, and warn of what is probably a slip."""

from __future__ import annotations

import logging
import re
from difflib import get_close_matches

import numpy as np
import pandas as pd

from carbonplan.arrays import anywhere
from carbonplan.errors import InputError, listing, unknown
from carbonplan.graph import carriers, fuels
from carbonplan.graph.attributes import ATTRIBUTES, INTENSITY, RESULTS, TEXT
from carbonplan.graph.byproducts import carries_byproduct, carries_energy
from carbonplan.graph.limits import delivers, refuse
from carbonplan.graph.ports import port_summary
from carbonplan.graph.shedding import runs_negative, sheds_load
from carbonplan.graph.slips import warn_of_slips
from carbonplan.graph.spans import span_names
from carbonplan.graph.tables import Tables
from carbonplan.graph.traceable import gaining_links
from carbonplan.intensities import parse_intensity, split_unit

logger = logging.getLogger(__name__)

# t/MWh. No fuel comes near this, while nearly every cap written in g/kWh exceeds it.
_SUSPICIOUS_INTENSITY = 5.0
_SAME_IN_SCENARIOS = {"Generator": ["sheds_load"], "GlobalConstraint": ["type"]}


def check_network(tables: Tables) -> None:
    if not len(tables.buses):
        raise InputError("the network has no buses")
    if tables.snapshots.has_duplicates:
        raise InputError(repeated_snapshot(tables.snapshots[tables.snapshots.duplicated()][0]))
    for component in ATTRIBUTES:
        _check_names(tables, component)
    weights = tables.network.snapshot_weightings.reindex(columns=["objective", "stores", "generators"])
    for snapshot, kind in np.argwhere(~(np.isfinite(weights) & (weights >= 0)).to_numpy()):
        raise InputError(
            f"the {weights.columns[kind]} weighting of {tables.label(snapshot)} must be a number of 0 or more"
        )
    _check_scenarios(tables)
    _check_units(tables)
    _check_caps(tables)
    _check_factors(tables)
    _check_links(tables)
    warn_of_slips(tables)


def repeated_snapshot(label: object) -> str:
    time = ", ".join(map(str, label)) if isinstance(label, tuple) else label
    return f"the snapshot {time} appears twice. If summer time ends then, write the times in UTC or with their offsets"


def _check_scenarios(tables: Tables) -> None:
    """What says where and over which span a limit holds is read once, for all scenarios."""
    for component, own in ATTRIBUTES.items() if tables.scenarios is not None else ():
        static, names = tables.network.components[component].static, tables.names(component)
        fixed = [name for name, unit in own.items() if unit == TEXT] + _SAME_IN_SCENARIOS.get(component, [])
        for attribute in static.columns.intersection(fixed):
            given = static[attribute].reindex(tables.columns(names)).astype(object).fillna("").to_numpy()
            differs = given.reshape(tables.repeats, -1) != given[: len(names)]
            refuse(tables, component, differs, f"its {attribute} must be the same in every scenario")


def _check_units(tables: Tables) -> None:
    """An intensity that is written per kg must be one of hydrogen."""
    for component, own in ATTRIBUTES.items():
        for attribute in (name for name, unit in own.items() if unit == INTENSITY):
            texts = _texts(tables, component, attribute)
            hydrogen = _of_hydrogen(tables, component) if texts else ()
            for name, text in sorted(texts):
                try:
                    parse_intensity(text, name in hydrogen)
                except InputError as error:
                    raise InputError(f"{component} {name!r}, {attribute}: {error}") from None


def _texts(tables: Tables, component: str, attribute: str) -> set[tuple[str, str]]:
    """Each asset's name with each of its values, static or in a series, that is a number and a unit."""
    assets = tables.network.components[component]
    frames = [assets.static.filter([attribute]).T, assets.dynamic.get(attribute, pd.DataFrame())]
    return {
        (label[-1] if isinstance(label, tuple) else label, cell)
        for frame in frames
        for label, column in frame.select_dtypes(exclude=["number", "bool"]).items()
        for cell in column.unique()
        if isinstance(cell, str) and split_unit(cell)[1]
    }


def _of_hydrogen(tables: Tables, component: str) -> pd.Index:
    if component == "Carrier":
        return tables.names(component)[carriers.is_hydrogen(tables.names(component))]
    return tables.names(component)[delivers(tables, component, carriers.carries_hydrogen(tables))]


def _check_caps(tables: Tables) -> None:
    for component in ("Bus", "Load", "Link"):
        cap = tables.values(component, "co2_intensity_max")
        if len(high := tables.names(component)[(np.isfinite(cap) & (cap > _SUSPICIOUS_INTENSITY)).any(axis=0)]):
            logger.warning(
                "The cap at %s %s is above %g t/MWh and looks like g/kWh; 500 g/kWh is 0.5 t/MWh",
                component.lower(),
                listing(high),
                _SUSPICIOUS_INTENSITY,
            )
    capped = np.isfinite(tables.values("Bus", "co2_intensity_max")).any(axis=0)
    averaged = capped & (span_names(tables, "Bus", "co2_averaging", "snapshot") != "snapshot")
    averaged[tables.bus_of("Load")] = averaged[tables.bus_of("Generator")[runs_negative(tables)]] = False
    ports = port_summary(tables)
    averaged[ports.bus[ports.takes & ~anywhere(ports.gives & carries_energy(tables)[ports.bus])]] = False
    if len(idle := tables.buses[averaged]):
        logger.warning("Bus %s has no load to weigh its mean intensity by, so its cap limits nothing", listing(idle))


def _check_factors(tables: Tables) -> None:
    declared = [
        carriers.generator_factors(tables),
        carriers.burns_on_a_curve(tables),
        carriers.is_atmosphere(tables),
        tables.values("Load", "co2_factor", 0.0),
        *(tables.of_carrier(component, "co2_emissions") for component in ("StorageUnit", "Store")),
    ]
    if not any(factors.any() for factors in declared):
        logger.warning("Every emission factor is 0. Set co2_emissions on the carriers or co2_factor on the generators")
    else:
        kinds, own = tables.static("Generator", "carrier"), ~np.isnan(tables.values("Generator", "co2_factor")[0])
        own |= sheds_load(tables)
        for fuel in dict.fromkeys(kinds[~own & ~np.isin(kinds, ["", *tables.names("Carrier")])]):
            logger.warning(
                "Generators have the %s, and count as carbon-free", unknown("carrier", fuel, tables.names("Carrier"))
            )
    if supplies := fuels.set_aside(tables):
        logger.warning(
            "%s: its own factor is not used, as the fuel is counted at its users' ports to the atmosphere "
            "and, for users without one, at the largest factor of any supply",
            listing(supplies, quoted=False),
        )
    named = np.array([bool(re.search(r"(?i)(?<![a-z])co2(?!\d)|atmosphere", str(bus))) for bus in tables.buses])
    if len(
        doubtful := tables.buses[
            named & ~carriers.carries_co2(tables) & (carriers.commodities(tables) == "electricity")
        ]
    ):
        logger.warning(
            "Bus %s is taken for an electric one. If it carries CO2, give it a carrier such as 'co2 stored'",
            listing(doubtful),
        )


def _check_links(tables: Tables) -> None:
    for cause, links in gaining_links(tables).items():
        logger.warning("%s %s", listing(links, quoted=False), cause)
    if len(buses := tables.buses[carries_byproduct(tables)]):
        logger.warning(
            "Bus %s collects a by-product. What flows there is neither energy nor an emission, and takes no carbon",
            listing(buses),
        )


def _check_names(tables: Tables, component: str) -> None:
    """Catch ``n.buses.loc["typo", ...] = cap``, which adds a row, and limits under a misspelt attribute."""
    assets, own = tables.network.components[component], ATTRIBUTES[component]
    if {"carrier", "type"} <= {*assets.static} and (
        phantom := assets.static[["carrier", "type"]].isna().all(axis=1)
    ).any():
        known = assets.static.index[~phantom]
        raise InputError(f"{unknown(component.lower(), assets.static.index[phantom][0], known)} has attributes set")
    given = {
        *assets.static.columns[assets.static.notna().any()],
        *(k for k, v in assets.dynamic.items() if not v.empty),
    }
    for attribute in sorted(map(str, given - {*own, *assets.defaults.index})):
        if attribute in RESULTS and (attribute in assets.dynamic or attribute.startswith("mu_")):
            continue
        if hint := misplaced(attribute, component):
            logger.warning("%s attribute %r is ignored%s", component, attribute, hint)


def misplaced(attribute: str, component: str) -> str:
    """What an attribute that `component` does not have was probably meant to be; empty if it resembles none of ours."""
    own, plain = list(ATTRIBUTES.get(component, ())), re.sub(r"\s*[(\[].*", "", attribute).casefold()
    if homes := [other for other, names in ATTRIBUTES.items() if attribute in names and other != "GlobalConstraint"]:
        return f": it belongs on a {' or '.join(homes).lower()}"
    about_carbon = re.search(r"co2|co₂|carbon|emission|intensity", plain)
    plain = re.sub(r"carbon|co₂|emissions?(?=[ _])", "co2", plain)
    if meant := get_close_matches(plain, own, n=1, cutoff=0.5 if about_carbon else 0.85):
        return f". Did you mean {meant[0]!r}?"
    return ": carbonplan does not know it" if about_carbon else ""

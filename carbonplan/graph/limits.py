"""The carbon limits that a network's attributes set, and the checks on what users type there."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np

from carbonplan.arrays import Array
from carbonplan.errors import InputError, listing, unknown
from carbonplan.graph import carriers
from carbonplan.graph.tables import Tables

logger = logging.getLogger(__name__)

# t/MWh. No fuel comes near this, while nearly every cap written in g/kWh exceeds it.
_SUSPICIOUS_INTENSITY = 5.0

# Bus-snapshots. About twenty years of 585 buses, hour by hour.
MAX_NODES = 100_000_000

LIMITS = ["co2_intensity_max", "co2_intensity_penalty", "co2_budget", "co2_budget_penalty"]
ATTRIBUTES = {
    "Bus": LIMITS,
    "Load": ["co2_budget", "co2_budget_penalty", "co2_factor", "shift_max_pu", "shift_cost"],
    "Generator": ["co2_factor"],
    "StorageUnit": ["co2_intensity_initial", "throughput_cost"],
    "Store": ["co2_intensity_initial"],
}
_RESULTS = {"co2_intensity", "mu_co2_intensity_max", "mu_co2_budget", "co2_emissions"}


@dataclass(frozen=True)
class Budgets:
    """Tonnes allowed to the loads of one component's assets, over (horizon, asset). NaN is no budget."""

    component: str
    tonnes: Array
    penalty: Array  # per tonne beyond; infinite for a hard budget
    owner: Array  # for each load, the position of the asset whose budget it draws on


@dataclass(frozen=True)
class Limits:
    """Every carbon limit of a network."""

    cap: Array  # (step, bus); infinite where there is none
    cap_penalty: Array  # infinite for a hard cap
    budgets: tuple[Budgets, ...]


def read_limits(tables: Tables) -> Limits:
    """Collect the limits, refusing those that make no sense."""
    cap = tables.values("Bus", "co2_intensity_max", np.inf)
    if len(on_co2 := tables.buses[carriers.carries_co2(tables) & np.isfinite(cap).any(axis=0)]):
        raise InputError(f"Bus {listing(on_co2)} carries CO2, not energy, so it cannot have a co2_intensity_max")
    refuse(tables, "Bus", cap == -np.inf, "co2_intensity_max is minus infinity")
    starts = tables.horizon_starts
    budgets = []
    for component, owner in (("Load", np.arange(len(tables.names("Load")))), ("Bus", tables.bus_of("Load"))):
        tonnes = tables.values(component, "co2_budget")
        changes = ~np.isclose(tonnes, tonnes[starts][tables.horizon], equal_nan=True)
        refuse(tables, component, changes, "co2_budget covers a whole period and cannot change within it")
        if np.isfinite(tonnes).any():
            budgets.append(Budgets(component, tonnes[starts], _penalty(tables, component, "co2_budget")[starts], owner))
    return Limits(cap, _penalty(tables, "Bus", "co2_intensity"), tuple(budgets))


def refuse(tables: Tables, component: str, where: Array, cause: str) -> None:
    """Raise an error that names the assets for which `where`, over assets or (step, asset), holds."""
    if where.any():
        raise InputError(f"{component} {listing(tables.names(component)[np.atleast_2d(where).any(axis=0)])}: {cause}")


def check_network(tables: Tables) -> None:
    """Refuse what cannot be a study, and warn of what is probably a slip."""
    if not len(tables.buses):
        raise InputError("the network has no buses")
    if tables.steps * len(tables.buses) > MAX_NODES:
        raise InputError(f"{len(tables.buses):,} buses x {tables.steps:,} snapshots is over the limit of {MAX_NODES:,}")
    for component in ATTRIBUTES:
        _check_names(tables, component)
    weights = tables.network.snapshot_weightings.reindex(columns=["objective", "stores", "generators"])
    for snapshot, kind in np.argwhere(~(np.isfinite(weights) & (weights >= 0)).to_numpy()):
        raise InputError(
            f"the {weights.columns[kind]} weighting of {tables.label(snapshot)} must be a number of 0 or more"
        )
    cap = tables.values("Bus", "co2_intensity_max")
    if len(high := tables.buses[(np.isfinite(cap) & (cap > _SUSPICIOUS_INTENSITY)).any(axis=0)]):
        logger.warning(
            "The cap at bus %s is above %g t/MWh and looks like g/kWh; 500 g/kWh is 0.5 t/MWh",
            listing(high),
            _SUSPICIOUS_INTENSITY,
        )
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
        fuels, own = tables.static("Generator", "carrier"), ~np.isnan(tables.values("Generator", "co2_factor")[0])
        for fuel in dict.fromkeys(fuels[~own & ~np.isin(fuels, ["", *tables.names("Carrier")])]):
            logger.warning(
                "Generators have the %s, and count as carbon-free", unknown("carrier", fuel, tables.names("Carrier"))
            )


def _check_names(tables: Tables, component: str) -> None:
    """Catch ``n.buses.loc["typo", ...] = cap``, which adds a row, and limits under a misspelt attribute."""
    assets = tables.network.components[component]
    if (phantom := assets.static["carrier"].isna() & assets.static["type"].isna()).any():
        known = assets.static.index[~phantom]
        raise InputError(f"{unknown(component.lower(), assets.static.index[phantom][0], known)} has attributes set")
    for attribute in {*assets.static.columns, *assets.dynamic} - {*ATTRIBUTES[component], *_RESULTS}:
        if meant := get_close_matches(str(attribute).casefold(), ATTRIBUTES[component], n=1, cutoff=0.85):
            logger.warning("%s attribute %r is ignored. Did you mean %r?", component, attribute, meant[0])
        elif attribute in LIMITS:
            logger.warning("%s attribute %r is ignored: it belongs on a bus", component, attribute)


def _penalty(tables: Tables, component: str, limit: str) -> Array:
    penalty = tables.values(component, f"{limit}_penalty", np.inf)
    refuse(tables, component, penalty < 0, f"{limit}_penalty is negative")
    return penalty

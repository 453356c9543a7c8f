"""Buses that collect a by-product, such as leaked methane. They carry no energy, so they take no share of carbon."""

from __future__ import annotations

import numpy as np

from carbonplan.arrays import Array, anywhere, components
from carbonplan.graph import carriers
from carbonplan.graph.availability import gives_and_takes
from carbonplan.graph.ports import port_summary
from carbonplan.graph.tables import Tables, remembered

_POLLUTANTS = r"^(?:t_?)?(?:n2o|nox|so2|sox|pm ?2\.?5|pm ?10)(?![a-z0-9])"
_HEAT = r"heat|steam|cooling"
_NO_ENERGY = r"^(?:water|h2o|o2|oxygen|ash|slag)$"


def carries_energy(tables: Tables) -> Array:
    """Over buses: whether its flows are energy, and so have an intensity."""
    return ~carriers.carries_co2(tables) & ~carries_byproduct(tables)


@remembered
def carries_byproduct(tables: Tables) -> Array:
    """Over buses: whether it is named as a pollutant, or only takes what links put out beside their product.

    Nobody has a use for the energy of a by-product: no link converts it, no load takes it and no export pays for it.
    """
    carrier, on_co2 = tables.static("Bus", "carrier"), carriers.carries_co2(tables)
    named = carriers.matches(carrier, _POLLUTANTS) | carriers.matches(tables.static("Bus", "unit"), _POLLUTANTS)
    ports = port_summary(tables)
    energy = np.append(~on_co2 & ~named, False)[ports.bus]
    takes, gives = energy & ports.takes, energy & ports.gives
    if (gives.sum(axis=0) < 2).all():
        return named & ~on_co2

    commodity = np.append(carriers.commodities(tables), "")[ports.bus]
    carries = (energy.sum(axis=0) == 2) & energy[0] & energy[1] & (commodity[0] == commodity[1])
    grid = grids(tables, ports.bus[:2, carries])
    buyers = np.append(tables.bus_of("Load"), tables.bus_of("Generator")[_buys(tables)])
    buyers = buyers[~carriers.matches(carrier, _NO_ENERGY)[buyers]]
    used = np.isin(grid, grid[np.append(buyers, ports.bus[takes & ~carries])])
    has_product = (gives & used[ports.bus]).any(axis=0)
    beside = np.isin(grid, grid[ports.bus[gives & ~carries & has_product]])
    return (named | (beside & ~used)) & ~on_co2


def grids(tables: Tables, *more: Array) -> Array:
    """A number for each bus, shared by those that branches join, or `more` pairs of buses over (end, pair)."""
    branches = [[tables.bus_of(each, "bus0"), tables.bus_of(each, "bus1")] for each in ("Line", "Transformer")]
    starts, ends = np.hstack([*branches, *more])
    return components(starts, ends, len(tables.buses))


def _buys(tables: Tables) -> Array:
    """Which generators take heat, or other power because they must or pay for it. Any other sink is a vent."""
    sign, price = tables.values("Generator", "sign", 1.0), tables.values("Generator", "marginal_cost", 0.0)
    ends = [sign * tables.values("Generator", end, 0.0) for end in ("p_min_pu", "p_max_pu")]
    must = (np.maximum(*ends) < 0) | (sign * tables.values("Generator", "p_set", 0.0) < 0)
    heat = carriers.matches(tables.static("Bus", "carrier"), _HEAT)[tables.bus_of("Generator")]
    return anywhere(gives_and_takes(tables)[1] & (must | heat | (sign * price > 0)))

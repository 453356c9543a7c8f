"""Buses that collect a by-product, such as leaked methane. They carry no energy, so they take no share of carbon."""

from __future__ import annotations

import numpy as np

from carbonplan.arrays import Array, anywhere, components
from carbonplan.graph import carriers
from carbonplan.graph.availability import directions
from carbonplan.graph.ports import port_summary
from carbonplan.graph.tables import Tables, remembered

_POLLUTANTS = r"^(?:t_?)?(?:n2o|nox|so2|sox|pm ?2\.?5|pm ?10)(?![a-z0-9])"
_SUBSTANCES = r"(?<![a-z])(?:ch4|methane|h2o|o2|oxygen|ash|slag)(?![a-z0-9])|^water$"


def carries_energy(tables: Tables) -> Array:
    """Over buses: whether its flows are energy, and so have an intensity."""
    return ~carriers.carries_co2(tables) & ~carries_byproduct(tables)


@remembered
def carries_byproduct(tables: Tables) -> Array:
    """Over buses: whether it is named as a pollutant, or only takes what links put out beside their product.

    No link converts a by-product any further. No load takes it either, unless it is named as a substance.
    """
    carrier, on_co2 = tables.static("Bus", "carrier"), carriers.carries_co2(tables)
    named = carriers.matches(carrier, _POLLUTANTS) | carriers.matches(tables.static("Bus", "unit"), _POLLUTANTS)
    ports = port_summary(tables)
    energy = np.append(~on_co2 & ~named, False)[ports.bus]
    takes, gives = energy & ports.takes, energy & ports.gives
    if (gives.sum(axis=0) < 2).all():
        return named & ~on_co2

    # A link carries what it takes at its first port to the one other port that has the same commodity.
    commodity = np.append(carriers.commodities(tables), "")[ports.bus]
    same = energy & (commodity == commodity[:1])
    carried = same & (same.sum(axis=0) == 2) & ~(takes & ~same).any(axis=0)
    grid = grids(tables, np.array([np.broadcast_to(ports.bus[0], carried.shape)[carried], ports.bus[carried]]))

    sinks = np.zeros(len(carrier), bool)
    sinks[tables.bus_of("Load")] = True
    sinks[tables.bus_of("Generator")[_takes_power(tables)]] = True
    sinks &= ~carriers.matches(carrier, _SUBSTANCES)
    used = np.isin(grid, grid[np.append(np.flatnonzero(sinks), ports.bus[takes & ~carried])])
    has_product = (gives & used[ports.bus]).any(axis=0)
    beside, alone = (np.isin(grid, grid[ports.bus[gives & ~carried & which]]) for which in (has_product, ~has_product))
    return (named | (beside & ~alone & ~used)) & ~on_co2


def grids(tables: Tables, *more: Array) -> Array:
    """A number for each bus, shared by those that branches join, or `more` pairs of buses over (end, pair)."""
    branches = [[tables.bus_of(each, "bus0"), tables.bus_of(each, "bus1")] for each in ("Line", "Transformer")]
    starts, ends = np.hstack([*branches, *more])
    return components(starts, ends, len(tables.buses))


def _takes_power(tables: Tables) -> Array:
    forward, backward = directions(tables, "Generator")
    return anywhere(np.where(tables.values("Generator", "sign", 1.0) < 0, forward, backward))

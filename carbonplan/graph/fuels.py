"""Fuels whose carbon is counted where it is burnt, by a link's port to the atmosphere.

Such a fuel may also have factors on its supplies, and each tonne must be counted once.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from carbonplan.arrays import Array, anywhere
from carbonplan.graph import carriers
from carbonplan.graph.ports import ports_of
from carbonplan.graph.shedding import sheds_load
from carbonplan.graph.tables import Tables

_SUPPLIES = ("Generator", "Load", "Store", "StorageUnit")


@dataclass(frozen=True)
class Fuels:
    """What each bus's fuel is taken to hold. Arrays are over buses."""

    declared: Array  # t/MWh
    uniform: Array  # every supply carries just that, whatever its own factor, so that a port can take its place

    def factors(self, bus: Array, own: Array) -> Array:
        """The factors, over (step, asset), of supplies at `bus` that would otherwise have their `own`."""
        return np.where(self.uniform[bus], self.declared[bus], own) if self.uniform[bus].any() else own


@dataclass(frozen=True)
class _Uses:
    """A row for each link that converts, and a column for each commodity."""

    takes: Array
    gives: Array
    has_port: Array
    vents: Array
    leaky: Array  # for each commodity: whether transport loses or delays any of it


def fuels_of(tables: Tables) -> Fuels:
    """Settle, for each fuel, between its supplies' factors and its users' ports.

    Where every use has a port, the ports count and the supplies carry nothing, unless the two cannot
    differ. Where only some have, all the fuel carries the largest factor of any supply.
    """
    commodity, names = pd.factorize(carriers.commodities(tables))
    is_fuel = np.bincount(commodity, carriers.carries_co2(tables), len(names)) == 0
    is_fuel &= names != "electricity"
    if not is_fuel.any():
        return Fuels(np.zeros(len(commodity)), np.zeros(len(commodity), bool))
    least, most = np.full(len(names), np.inf), np.zeros(len(names))
    for component in _SUPPLIES:
        own, at = own_factors(tables, component), commodity[tables.bus_of(component)]
        supplies = supplying(tables, component)
        np.minimum.at(least, at[supplies], own.min(axis=0)[supplies])
        np.maximum.at(most, at[supplies], own.max(axis=0)[supplies])

    def present(*components: str) -> Array:
        return np.isin(np.arange(len(names)), commodity[np.concatenate([*map(tables.bus_of, components)])])

    uses, consumed = _uses(tables, commodity, len(names)), np.zeros(len(names), bool)
    consumed[commodity[tables.bus_of("Load")[(tables.values("Load", "p_set", 0.0) > 0).any(axis=0)]]] = True
    # A use without a port is accounted for as well if all that it makes is another such fuel.
    ported = is_fuel & ~consumed & uses.takes.any(axis=0)
    for _ in names:
        passed_on = uses.gives.any(axis=1) & ~(uses.gives & ~ported).any(axis=1)
        ported = ported & ~uses.takes[~uses.has_port & ~passed_on].any(axis=0)
    alike = (least == most) & ~(uses.gives.any(axis=0) | uses.leaky | present("Store", "StorageUnit"))
    alike &= ~uses.takes[~uses.vents].any(axis=0)
    uniform = ported | (is_fuel & uses.takes[uses.vents].any(axis=0))
    return Fuels((most * (is_fuel & (~ported | alike)))[commodity], uniform[commodity])


def own_factors(tables: Tables, component: str) -> Array:
    """Each asset's own t/MWh when it supplies, over (step, asset)."""
    if component == "Generator":
        return carriers.generator_factors(tables)
    if component in ("Store", "StorageUnit"):
        return tables.of_carrier(component, "co2_emissions")
    return tables.values(component, "co2_factor", 0.0)


def supplying(tables: Tables, component: str) -> Array:
    """Which assets bring fuel from outside. Storage does if its carrier declares a factor."""
    if component == "Generator":
        return anywhere(tables.active(component)) & ~sheds_load(tables)
    if component == "Load":
        return anywhere(tables.values("Load", "p_set", 0.0) < 0)
    return anywhere(own_factors(tables, component))


def set_aside(tables: Tables) -> list[str]:
    """The supplies that do not carry their own factor, in words."""
    fuels, found = fuels_of(tables), []
    for component in _SUPPLIES if fuels.uniform.any() else ():
        own = own_factors(tables, component)
        changed = (fuels.factors(tables.bus_of(component), own) != own).any(axis=0) & supplying(tables, component)
        found += [f"{component} {name!r}" for name in tables.names(component)[changed]]
    return found


def _uses(tables: Tables, commodity: Array, count: int) -> _Uses:
    air, on_co2 = (np.append(each(tables), False) for each in (carriers.is_atmosphere, carriers.carries_co2))
    blocks, leaky = [(np.zeros((0, count), bool),) * 2 + (np.zeros(0, bool),) * 2], np.zeros(count, bool)
    for component in ("Link", "Process"):
        if not (size := len(tables.names(component))):
            continue
        takes, gives = np.zeros((size, count), bool), np.zeros((size, count), bool)
        has_port, vents, converts, lossy = (np.zeros(size, bool) for _ in range(4))
        backwards, net = anywhere(tables.values(component, "p_min_pu", 0.0) < 0), np.zeros((1, size))
        for port in ports_of(tables, component):
            (low, high), energy = port.rate_range(), (port.bus >= 0) & ~on_co2[port.bus]
            place = np.flatnonzero(energy), commodity[port.bus[energy]]
            takes[place] |= (anywhere(low < 0) | backwards)[energy]
            gives[place] |= (anywhere(high > 0) | backwards)[energy]
            has_port, vents = has_port | air[port.bus], vents | (air[port.bus] & (high >= 0).any(axis=0))
            converts, lossy, net = converts | on_co2[port.bus], lossy | port.delayed, net + low
        converts |= (takes | gives).sum(axis=1) > 1
        active = tables.active(component).any(axis=0)
        leaky |= takes[active & ~converts & (lossy | np.any(net, axis=0))].any(axis=0)
        own = active & converts
        blocks.append((takes[own], gives[own], has_port[own], vents[own]))
    takes, gives, has_port, vents = (np.concatenate(each) for each in zip(*blocks, strict=True))
    return _Uses(takes, gives, has_port, vents, leaky)

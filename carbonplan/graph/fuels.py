"""Fuels whose carbon is counted where it is burnt, by a link's port to the atmosphere.

Such a fuel may also have factors on its supplies, and each tonne must be counted once.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from carbonplan.arrays import Array, anywhere, ratio
from carbonplan.graph import carriers
from carbonplan.graph.availability import gives_and_takes, has_capacity
from carbonplan.graph.byproducts import carries_energy
from carbonplan.graph.ports import port_summary
from carbonplan.graph.shedding import demand_of, sheds_load
from carbonplan.graph.tables import Tables

_SUPPLIES = ("Generator", "Load", "Store", "StorageUnit")


@dataclass(frozen=True)
class Fuels:
    """What each bus's fuel is taken to hold, and what each link adds to the carbon that its inputs bring."""

    declared: Array  # over buses, t/MWh
    uniform: Array  # over buses: every supply carries just that, so that a port can take its place
    counted_at_ports: Array  # over buses: every link that burns the fuel has a port to a CO2 bus
    emitted: Array  # over (port, link), as in `PortSummary`: tonnes for each unit that the port delivers

    def factors(self, bus: Array, own: Array) -> Array:
        """The factors, over (step, asset), of supplies at `bus` that would otherwise have their `own`."""
        return np.where(self.uniform[bus], self.declared[bus], own) if self.uniform[bus].any() else own


class _Uses:
    """What links do with fuels. Arrays are over links, or over (link, commodity), for a unit of dispatch."""

    def __init__(self, tables: Tables, commodity: Array, is_fuel: Array) -> None:
        ports = port_summary(tables)
        self.commodity = np.append(commodity, -1)[ports.bus]
        energy, self.to_air, on_co2 = (
            ports.at(each(tables)) for each in (carries_energy, carriers.is_atmosphere, carriers.carries_co2)
        )
        self.to_store = on_co2 & ~self.to_air
        self.inputs, self.outputs = energy & (ports.rate < 0), energy & (ports.rate > 0)

        def by_commodity(of_ports: Array) -> Array:
            table = np.zeros((of_ports.shape[1], len(is_fuel)))
            np.add.at(table, (np.nonzero(energy)[1], self.commodity[energy]), of_ports[energy])
            return table

        takes, gives = by_commodity(ports.takes) > 0, by_commodity(ports.gives) > 0
        converts = ((ports.bus >= 0) & ~energy).any(axis=0) | ((takes | gives).sum(axis=1) > 1)
        lossy = ports.delayed.any(axis=0) | ports.least.sum(axis=0).astype(bool)
        self.leaky = takes[~converts & lossy].any(axis=0)
        self.takes: Array = takes & converts[:, None]
        self.gives: Array = gives & converts[:, None]
        self.taken, self.given = by_commodity(-ports.rate * self.inputs), by_commodity(ports.rate * self.outputs)
        self.makes: Array = self.gives & is_fuel
        self.air, self.stored = (ports.rate * self.to_air).sum(axis=0), (ports.rate * self.to_store).sum(axis=0)
        self.has_port = anywhere(self.to_air)
        self.vents = self.has_port & (self.air >= 0)

    def left(self, content: Array) -> Array:
        """The tonnes in each link's fuel that go to no CO2 bus."""
        return self.taken @ content - self.air.clip(min=0) - self.stored.clip(min=0)

    def passes(self, content: Array) -> Array:
        """Which links put out a fuel that holds some of their inputs' carbon, as a compressor or a refinery does.

        A port that is a little short of the fuel's factor is no sign of that, unless the output is converted again.
        """
        left, brought = self.left(content), self.taken @ content
        evident = ~self.vents | (left > brought / 2) | (self.makes & self.takes.any(axis=0)).any(axis=1)
        return self.makes.any(axis=1) & (left > 1e-9 * brought) & evident

    def all_have_ports(self, fuels: Array) -> Array:
        """Which of the `fuels` are converted only by links with a port to a CO2 bus, or into such fuels in turn."""
        fuels = fuels & self.takes.any(axis=0) & self.has_port.any()
        for _ in fuels:
            hands_on = self.gives.any(axis=1) & ~(self.gives & ~fuels).any(axis=1)
            fuels = fuels & ~self.takes[~(self.has_port | anywhere(self.to_store) | hands_on)].any(axis=0)
        return fuels

    def contents(self, declared: Array) -> Array:
        """The t/MWh in each fuel: as `declared`, or else as links pass them on, but no more than its burners emit."""
        burners = self.vents & ~self.makes.any(axis=1)
        emit = (ratio((self.air + self.stored)[:, None], self.taken) * self.takes)[burners].max(axis=0, initial=0.0)
        content = declared
        while True:
            per_mwh = ratio(self.left(content) * self.passes(content), (self.given * self.makes).sum(axis=1))
            passed = (per_mwh[:, None] * self.makes).max(axis=0, initial=0.0)
            if not (new := (content <= 0) & (passed > 0)).any():
                return content
            content = np.where(new, np.minimum(passed, np.where(emit > 0, emit, np.inf)), content)


def fuels_of(tables: Tables) -> Fuels:
    """Settle, for each fuel, between its supplies' factors and its users' ports.

    Where every use has a port, the ports count and the supplies carry nothing, unless the two cannot
    differ. Where only some have, all the fuel carries the largest factor of any supply.
    """
    commodity, names = pd.factorize(carriers.commodities(tables))
    is_fuel = carriers.can_hold_carbon(names) & (np.bincount(commodity, ~carries_energy(tables), len(names)) == 0)
    least, most = np.full(len(names), np.inf), np.zeros(len(names))
    for component in _SUPPLIES if is_fuel.any() else ():
        own, at = own_factors(tables, component), commodity[tables.bus_of(component)]
        supplies = supplying(tables, component)
        np.minimum.at(least, at[supplies], own.min(axis=0)[supplies])
        np.maximum.at(most, at[supplies], own.max(axis=0)[supplies])

    def at_any(buses: Array) -> Array:
        return np.isin(np.arange(len(names)), commodity[buses])

    uses = _Uses(tables, commodity, is_fuel)
    content = uses.contents(most * is_fuel)
    passes, consumed = uses.passes(content), at_any(tables.bus_of("Load")[anywhere(demand_of(tables) > 0)])
    burns = uses.vents & ~passes

    # A link's port does not count what the link passes on. That is counted if all that it makes has ports in turn.
    ported = is_fuel & ~consumed & uses.takes.any(axis=0)
    rest = np.where(uses.has_port[:, None], uses.makes, uses.gives)
    for _ in names:
        counted = (uses.has_port & ~passes) | (rest.any(axis=1) & ~(rest & ~ported).any(axis=1))
        brings_carbon = passes & (uses.takes & ~ported & (content > 0)).any(axis=1)
        ported = ported & ~uses.takes[~counted].any(axis=0) & ~uses.makes[brings_carbon].any(axis=0)
    uniform = ported | (is_fuel & uses.takes[burns].any(axis=0))
    for _ in names:
        uniform = uniform | (is_fuel & uses.takes[passes & (uses.makes & uniform).any(axis=1)].any(axis=0))

    stored = at_any(np.concatenate([tables.bus_of("Store"), tables.bus_of("StorageUnit")]))
    alike = (least == most) & ~(uses.gives.any(axis=0) | uses.leaky | stored | uses.takes[~burns].any(axis=0))
    declared = content * (~ported | alike)
    air_has_loads = carriers.is_atmosphere(tables)[tables.bus_of("Load")].any()  # which stand for the other loads' fuel
    at_ports = ported | uses.all_have_ports(is_fuel & (~consumed | air_has_loads))
    emitted = _emitted(uses, declared, uniform, passes)
    return Fuels(declared[commodity], uniform[commodity], at_ports[commodity], emitted)


def _emitted(uses: _Uses, declared: Array, uniform: Array, passes: Array) -> Array:
    """A link's own emission is counted in one of two ways, and in the larger where both make sense.

    By its port: what goes to the air and what its outputs hold, in place of what its inputs held.
    By its inputs: their carbon goes on, less what is stored or taken from the air.
    """
    brought = uses.taken @ declared
    binds_co2 = (uses.air < 0) | (uses.stored < 0)
    holds = declared * (uniform | (passes | binds_co2)[:, None])
    held = (uses.given * holds).sum(axis=1)
    captures = (brought > 0) & (uses.vents | ~uses.has_port)
    by_port = uses.air + held - brought >= uses.air.clip(max=0) - uses.stored * captures
    by_port = (uses.vents & ~(passes & (brought > 0))) | (by_port & (held > 0))

    links = np.arange(len(brought))
    contents = declared[uses.commodity] * uses.inputs + holds[links, uses.commodity] * uses.outputs
    return np.where(by_port, uses.to_air + contents, 1.0 * (uses.to_air & ~uses.vents) - (uses.to_store & captures))


def own_factors(tables: Tables, component: str) -> Array:
    """Each asset's own t/MWh when it supplies, over (step, asset)."""
    if component == "Generator":
        return carriers.generator_factors(tables)
    if component in ("Store", "StorageUnit"):
        return tables.of_carrier(component, "co2_emissions")
    return tables.values(component, "co2_factor", 0.0)


def supplying(tables: Tables, component: str) -> Array:
    """Which assets can bring fuel from outside. Storage does if its carrier declares a factor."""
    if component == "Generator":
        return anywhere(gives_and_takes(tables)[0]) & ~sheds_load(tables)
    if component == "Load":
        return anywhere(demand_of(tables) < 0)
    return anywhere((own_factors(tables, component) != 0) & has_capacity(tables, component))


def set_aside(tables: Tables) -> list[str]:
    """The supplies that do not carry their own factor, in words."""
    fuels, found = fuels_of(tables), []
    for component in _SUPPLIES if fuels.uniform.any() else ():
        own = own_factors(tables, component)
        changed = (fuels.factors(tables.bus_of(component), own) != own).any(axis=0) & supplying(tables, component)
        found += [f"{component} {name!r}" for name in tables.names(component)[changed]]
    return found
